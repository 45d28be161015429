//! Replicas that are stopped, stuck or slow.

use system_tests::{Crowd, Lab, Load, Route, Signal, is_alive, wait_until};

const WATCHFUL: &str = "fault_timeout = '1s'";

fn a_primary_that_is_stopped_and_continued_costs_no_error_and_no_duplicate(style: &str) {
    let lab = Lab::new();
    let bank = lab.bank(&format!("{WATCHFUL}\nstyle = '{style}'\nstate = 'checkpointable'"));
    let replicas = bank.start_replicas(3);
    bank.start_gateway();
    let crowd = Crowd::of(&bank, 3, &["--rate", "500"]);
    let primary = bank.status().answering().pid;
    let primary = replicas.iter().find(|replica| replica.pid == primary).unwrap();

    primary.signal(Signal::SIGSTOP);
    bank.await_status("its removal", |status| !status.has(primary.pid));
    crowd.advance();
    primary.signal(Signal::SIGCONT);
    assert_eq!(primary.wait().code, 75, "it asks to be rebuilt");
    crowd.advance();
    let total = crowd.finish();
    assert_eq!(bank.call(&["balance", "shared"]), total.to_string());
}
for_each!(a_primary_that_is_stopped_and_continued_costs_no_error_and_no_duplicate:
    warm_passive("warm-passive"), semi_active("semi-active"), active("active"));

fn mead_up_replaces_a_replica(style: &str, fault: &str) {
    let lab = Lab::new();
    let counter =
        lab.counter("counter", &[], &format!("{WATCHFUL}\nstyle = '{style}'\nmonitor.object_key = 'Counter'"));
    lab.up();
    counter.await_strength();
    let crowd = Crowd::of(&counter, 2, &["--rate", "200"]);
    let victim = counter.await_strength().answering().pid;
    match fault {
        "stop" => system_tests::signal(victim, Signal::SIGSTOP),
        fault => drop(counter.inject(Some(victim), fault)),
    }
    wait_until("the replica to be ended", || !is_alive(victim));
    counter.await_strength();
    crowd.advance();
    let total = crowd.finish();
    assert_eq!(counter.wire().get("total"), total as i64);
    assert!(!counter.events("fault").is_empty());
}
for_each!(mead_up_replaces_a_replica:
    that_is_stopped("active", "stop"),
    that_is_stopped_and_the_only_one("cold-passive", "stop"),
    that_is_deadlocked("active", "deadlock"),
    that_is_deadlocked_and_leads("semi-active", "deadlock"),
    that_says_it_is_not_alive("warm-passive", "sick"));

#[test]
fn a_stopped_client_stalls_nobody_and_goes_on_when_it_is_continued() {
    let lab = Lab::new();
    let bank = lab.bank(WATCHFUL);
    bank.start_replicas(2);
    let sleeper = Load::start(&bank, &mut bank.client(Route::Library, &["load", "sleeper"]));
    sleeper.process.signal(Signal::SIGSTOP);
    // More than the channel can keep for a reader.
    for _ in 0..4 {
        bank.try_call(Route::Library, &["echo", "10000000"]).success();
    }
    sleeper.process.signal(Signal::SIGCONT);
    sleeper.advance();
    let rounds = sleeper.finish();
    assert_eq!(bank.try_call(Route::Library, &["balance", "sleeper"]).success(), rounds.to_string());
}

#[test]
fn a_missed_deadline_gives_timeout_and_counts_against_the_contract() {
    let lab = Lab::new();
    let settings = "replicas = 2\nmonitor_interval = '100ms'\ndeadline = { pass_gate = '200ms' }";
    let counter = lab.counter("counter", &[], settings);
    lab.up();
    counter.await_ready(2);
    let mut wire = counter.wire();
    assert_eq!(wire.call("nap", 300), 1, "other operations have no deadline");
    assert_eq!(wire.try_call("pass_gate", None), Err("TIMEOUT".into()));
    counter.await_event("contract", "deadline");

    lab.write("gate", "");
    assert_eq!(wire.call("add", 10), 12, "the call ran once, and its late reply was dropped");
}
