//! `mead set` while clients call.

use system_tests::{Crowd, Lab, STYLES, kill};

fn forty_switches_that_race_kills_cost_no_call(state: &str) {
    let lab = Lab::new();
    let bank = lab.bank(&format!("state = '{state}'\ncheckpoint.interval = '100ms'"));
    lab.up();
    bank.await_ready(3);
    let crowd = Crowd::of(&bank, 3, &["--wide", "--rate", "150"]);
    // Steps of each size in turn lead from every style to every other.
    let mut place = 0;
    for switch in 0..40 {
        place += 1 + switch / 5 % 4;
        let style = STYLES[place % 5];
        let victim = (switch % 3 == 1).then(|| {
            let status = bank.await_strength();
            let primary = status.answering().pid;
            status.ready().into_iter().find(|pid| *pid != primary && switch % 2 == 0).unwrap_or(primary)
        });
        let set = lab.spawn_mead(&["set", "bank", &format!("style={style}")]);
        if let Some(victim) = victim {
            // Not a wait: it spreads the kills over the steps of a switch.
            std::thread::sleep(std::time::Duration::from_micros(400 * switch as u64));
            kill(victim);
        }
        set.wait().success();
        bank.await_status("the new style", |status| status.style == style);
    }
    crowd.advance();
    let total = crowd.finish();
    assert_eq!(bank.call(&["balance", "shared"]), total.to_string());
}
for_each!(forty_switches_that_race_kills_cost_no_call: replayed("replay"), checkpointed("checkpointable"));

#[test]
fn each_style_gives_the_replicas_their_roles_by_the_time_set_returns() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    lab.up();
    counter.await_ready(3);
    for (style, roles) in [
        ("semi-active", &["follower", "follower", "leader"][..]),
        ("warm-passive", &["backup", "backup", "primary"]),
        ("cold-passive", &["primary"]),
        ("active", &["active"; 3]),
    ] {
        counter.set(&format!("style={style}"));
        assert_eq!(counter.status().style, style);
        let mut found: Vec<_> = counter.await_strength().replicas.into_iter().map(|replica| replica.role).collect();
        found.sort();
        assert_eq!(found, roles);
    }
}

#[test]
fn a_setting_outlives_a_restart_unless_the_file_has_changed() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2");
    let setting = || counter.await_ready(2).rest["setting"].clone();
    let up = lab.up();
    counter.await_ready(2);
    counter.set("style=warm-passive checkpoint.interval=250ms fault_timeout=100s");
    up.stop().success();

    let up = lab.up();
    let kept = setting();
    assert_eq!((counter.status().style.as_str(), &kept["source"]), ("warm-passive", &"manual".into()));
    assert_eq!((kept["checkpoint_interval_s"].as_f64(), kept["fault_timeout_s"].as_f64()), (Some(0.25), Some(100.0)));
    up.stop().success();

    counter.configure("style = 'semi-active'");
    lab.up();
    counter.await_status("the file's style", |status| status.state == "serving" && status.style == "semi-active");
    assert_eq!(setting()["source"], "file");
}

#[test]
fn a_setting_that_cannot_work_is_refused_with_the_reason() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "durability = 'memory'\nreplicas = 2");
    lab.up();
    counter.await_ready(2);
    for (assignment, reason) in [("style=cold-passive", "memory"), ("style=voting", "3"), ("style=actve", "active")] {
        let output = lab.mead(&["set", "counter", assignment]);
        assert!(output.code != 0 && output.stderr.contains(reason), "{assignment}: {output:?}");
    }
    let status = counter.await_ready(2);
    assert_eq!((status.style.as_str(), status.overrides.len()), ("active", 0));
}
