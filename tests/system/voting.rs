//! Replicas that answer wrongly.

use system_tests::{Crowd, Lab, is_alive, wait_until};

#[test]
fn no_client_sees_the_totals_of_a_replica_that_turns_wrong_and_it_is_replaced() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "style = 'voting'");
    lab.up();
    let replicas = counter.await_ready(3).ready();
    let crowd = Crowd::of(&counter, 3, &["--rate", "1000"]);
    counter.inject(Some(replicas[0]), "wrong");
    wait_until("the wrong replica to be ended", || !is_alive(replicas[0]));
    let status = counter.await_ready(3);
    crowd.advance();
    crowd.finish();
    assert!(status.has(replicas[1]) && status.has(replicas[2]));
    counter.await_event("fault", "'add'");
}

fn no_healthy_replica_is_evicted_over_strings_and_nested_structs(settings: &str) {
    let rounds = if std::env::var_os("MEAD_TEST_LONG").is_some() { 100_000 } else { 1500 };
    let lab = Lab::new();
    let bank = lab.bank(&format!("style = 'voting'\n{settings}"));
    lab.up();
    let replicas = bank.await_ready(3).ready();
    let crowd = Crowd::of(&bank, 3, &["--wide", "--statements"]);
    while crowd.rounds() < rounds {
        crowd.advance();
    }
    crowd.finish();
    assert_eq!(bank.status().ready(), replicas);
    assert_eq!(bank.events("fault"), [""; 0]);
}
for_each!(no_healthy_replica_is_evicted_over_strings_and_nested_structs: with_idl(""), without_idl("idl = []"));

#[test]
fn without_a_majority_the_client_gets_an_exception_and_no_guess() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "style = 'voting'");
    lab.up();
    counter.await_ready(3);
    let mut wire = counter.wire();
    assert_eq!(wire.try_call("real_process_id", None), Err("INTERNAL".into()));
    assert_eq!(wire.call("add", 1), 1);
}
