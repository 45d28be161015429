//! Rules, knobs and contracts in a running service.

use system_tests::{Crowd, Lab, Load, Route, Service, assert_contains, wait_until};

const ALERT: &str = "monitor_interval = '100ms'\nknobs.hold = '200ms'";
const RATE_RULE: &str = "style = 'warm-passive'\n\
    rule = [{ metric = 'request_rate', above = 30, hold = '200ms', set = { style = 'active' } }]";

fn await_decision(service: &Service, change: &str, reason: &str) {
    service.await_status(change, |status| {
        status.decisions.iter().any(|decision| decision.change.contains(change) && decision.reason.contains(reason))
    });
}

#[test]
fn rising_and_falling_load_moves_replicas_started_by_hand_to_active_and_back() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("monitor_interval = '100ms'\n{RATE_RULE}"));
    counter.start_replicas(3);
    assert_eq!(counter.status().style, "warm-passive");
    let crowd = Crowd::of(&counter, 2, &["--rate", "500"]);
    await_decision(&counter, "warm-passive -> active", "request_rate");
    crowd.advance();
    let total = crowd.finish();
    await_decision(&counter, "active -> warm-passive", "request_rate");
    counter.await_status("the first style", |status| status.style == "warm-passive");
    assert_eq!(counter.wire().get("total"), total as i64);
}

#[test]
fn a_rising_number_of_clients_moves_a_service_through_its_profile() {
    let lab = Lab::new();
    // The limits are so wide that only the profile, never the measured latency, strikes a row out.
    let rows = "clients,style,replicas,latency_us,bandwidth_mb_s\n\
        1,active,3,1000000,100\n1,warm-passive,3,4000000,90\n1,warm-passive,2,4000000,80\n\
        2,active,3,1500000,400\n2,warm-passive,3,5000000,200\n2,warm-passive,2,4500000,150\n\
        3,active,3,2000000,600\n3,warm-passive,3,8000000,350\n3,warm-passive,2,6000000,250\n";
    lab.write("counter.csv", rows);
    let knob = "knobs.scalability = { max_latency = '7s', max_bandwidth = '300MB/s', profile = 'counter.csv' }";
    let counter = lab.counter("counter", &[], &format!("{ALERT}\n{knob}\nstyle = 'semi-active'\nreplicas = 1"));
    let plan: serde_json::Value = lab.mead(&["plan", "counter", "--json"]).success().parse().unwrap();
    lab.up();
    counter.await_status("the service", |status| status.state == "serving");

    let mut loads = Vec::new();
    for (step, (style, replicas)) in [("active", 3), ("warm-passive", 3), ("warm-passive", 2)].into_iter().enumerate() {
        assert_eq!((&plan[step]["style"], &plan[step]["replicas"]), (&style.into(), &replicas.into()));
        loads.push(Load::start(&counter, &mut counter.client(Route::Library, &["load", "a", "--rate", "200"])));
        let status = counter.await_status(style, |status| status.style == style && status.is_ready(replicas));
        let decision = status.decisions.iter().rfind(|decision| !decision.change.starts_with("contract")).unwrap();
        assert_contains(&decision.reason, "client");
    }
    let rounds: u64 = loads.iter().map(Load::finish).sum();
    assert_eq!(counter.wire().get("total"), rounds as i64);
}

#[test]
fn a_contract_falls_back_breaks_and_returns_and_each_step_is_notified() {
    let lab = Lab::new();
    lab.write("page.sh", r#"echo "$#|$1|$2|$3|$4" >>pages"#);
    let settings = r#"
        knobs.faults.crash = 2
        fallback = [{ name = "minimal", faults = { crash = 1 } }]
        notify.command = ["sh", "page.sh", "{service}", "{contract}", "$(id); *", "{reason}"]
    "#;
    let counter = lab.counter("counter", &[], &format!("{ALERT}\n{settings}"));
    let replicas = counter.start_replicas(3);
    let await_contract = |contract: &str| {
        let page = format!("4|counter|{contract}|$(id); *|");
        wait_until(&page, || lab.read("pages").lines().any(|line| line.starts_with(&page) && line != page));
        counter.await_status(contract, |status| status.contract == contract)
    };
    counter.await_status("the contract", |status| status.contract == "met");

    replicas[0].kill();
    assert_eq!(await_contract("degraded").rest["fallback"], "minimal");
    counter.await_status("advice to start a replica", |status| status.rest["advice"].is_string());
    replicas[1].kill();
    await_contract("broken");
    assert_eq!(counter.try_call(Route::Library, &["add", "1"]).success(), "1", "it keeps serving");
    lab.write("pages", "");
    counter.start_replicas(2);
    await_contract("met");
}

#[test]
fn apply_changes_the_policy_without_a_restart_and_a_bad_file_changes_nothing() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("{ALERT}\nreplicas = 2"));
    lab.up();
    let replicas = counter.await_ready(2).ready();
    let crowd = Crowd::of(&counter, 2, &["--rate", "200"]);
    counter.configure("knobs.faults.value = 1");
    lab.mead(&["apply"]).success();
    let status = counter.await_status("voting", |status| status.style == "voting" && status.is_ready(3));
    assert!(replicas.iter().all(|pid| status.has(*pid)));

    let good = lab.read("mead.toml");
    for bad in ["knobs.faults.value = 'many'", "knobs.faults.value = 0\ndurability = 'memory'"] {
        counter.configure(bad);
        assert_ne!(lab.mead(&["apply"]).code, 0, "{bad}");
    }
    lab.write("mead.toml", good);
    crowd.advance();
    assert_eq!(counter.await_ready(3).style, "voting");
    crowd.finish();
}

#[test]
fn a_manual_setting_overrides_the_policy_until_it_is_released() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("monitor_interval = '100ms'\n{RATE_RULE}"));
    counter.start_replicas(2);
    counter.set("style=semi-active");
    let crowd = Crowd::of(&counter, 2, &["--rate", "500"]);
    let measured = |status: &system_tests::Status, key: &str| status.rest["measurements"][key].as_f64().unwrap();
    let since = measured(&counter.await_status("load", |it| measured(it, "request_rate") > 30.0), "time");
    let status = counter.await_status("the rule's hold to pass", |it| measured(it, "time") > since + 0.6);
    assert_eq!((status.style.as_str(), &status.overrides[..]), ("semi-active", &["style=semi-active".to_owned()][..]));

    counter.set("style=auto");
    counter.await_status("the rule's style", |status| status.style == "active" && status.overrides.is_empty());
    crowd.finish();
}
