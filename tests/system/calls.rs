//! Kinds of call: large, oneway, read-only, concurrent, and those that differ between replicas.

use system_tests::{Lab, Route, assert_contains, wait_until};

fn twenty_megabytes_arrive_intact(route: Route) {
    let lab = Lab::new();
    let bank = lab.bank("");
    lab.up();
    bank.await_ready(3);
    assert_eq!(bank.try_call(route, &["echo", "20000000"]).success(), "20000000");
}
for_each!(twenty_megabytes_arrive_intact: by_library(Route::Library), by_port(Route::Port));

fn a_call_after_500_oneways_sees_them_all(route: Route) {
    let lab = Lab::new();
    let bank = lab.bank("read_only = ['ticks']");
    lab.up();
    bank.await_ready(3);
    assert_eq!(bank.try_call(route, &["ticks", "500"]).success(), "500");
    bank.replace_all(|| ());
    assert_eq!(bank.try_call(route, &["ticks", "500"]).success(), "1000");
}
for_each!(a_call_after_500_oneways_sees_them_all: by_library(Route::Library), by_port(Route::Port));

#[test]
fn read_only_calls_see_the_last_write_and_are_not_logged() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "read_only = ['tot*']\nmonitor_interval = '1h'");
    lab.up();
    counter.await_ready(3);
    let (mut writer, mut reader) = (counter.wire(), counter.wire());
    for total in 1..=5 {
        assert_eq!(writer.call("add", 1), total);
        (0..200).for_each(|_| assert_eq!(reader.get("total"), total));
    }
    writer.call("add", 1);
    let status = counter.await_status("the calls to be counted", |status| status.requests >= 6);
    assert!(status.position < 200, "1000 reads and 6 writes made {} entries", status.position);
}

#[test]
fn a_server_that_is_not_deterministic_is_refused_at_the_request_that_differs() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let first = counter.start_replicas(1)[0].pid;
    let mut wire = counter.wire();
    wire.call("add", 1);
    wire.call("add", 1);
    assert_eq!(wire.get("real_process_id"), i64::from(first));
    wire.call("add", 1);

    counter.start_replica().wait().fails(78, &["request 3", "real_process_id", "deterministic"]);
    assert_eq!(counter.await_ready(1).ready(), [first]);
    assert_eq!(wire.call("add", 1), 4);
}

#[test]
fn an_unchecked_operation_may_differ() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "unchecked = ['real_*']");
    counter.start_replicas(1);
    let mut wire = counter.wire();
    wire.get("real_process_id");
    wire.call("add", 1);
    counter.start_replicas(1);
    assert_eq!(wire.call("add", 1), 2);
    counter.await_ready(2);
}

#[test]
fn the_history_does_not_pile_up_in_memory() {
    let lab = Lab::new();
    let bank = lab.bank("");
    let replica = bank.start_replicas(1)[0].pid;
    for _ in 0..40 {
        bank.try_call(Route::Library, &["echo", "2000000"]).success();
    }
    let memory = system_tests::private_memory(replica);
    assert!(memory < 40_000_000, "the replica holds {memory} bytes after 80 MB of requests");
}

fn a_call_may_wait_for_a_later_one(settings: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], settings);
    lab.up();
    counter.await_strength();
    let (mut waiter, mut other) = (counter.wire(), counter.wire());
    waiter.send("await_total", Some(5));
    wait_until("the call to begin", || lab.read("trace").contains("await_total"));
    other.call("add", 5);
    assert_eq!(waiter.receive().result(), Ok(5));
    counter.replace_all(|| ());
    assert!(other.call("add", 5) >= 5);
}
for_each!(a_call_may_wait_for_a_later_one:
    if_it_is_concurrent("concurrent = ['await_*']"),
    if_it_is_concurrent_and_passive("concurrent = ['await_*']\nstyle = 'warm-passive'"),
    if_there_is_no_state("state = 'none'\nreplicas = 1"));

#[test]
fn a_call_that_stalls_the_queue_is_named_with_the_remedy() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "fault_timeout = '300ms'");
    counter.start_replicas(1);
    let (mut blocker, mut other) = (counter.wire(), counter.wire());
    blocker.send("pass_gate", None);
    wait_until("the call to begin", || lab.read("trace").contains("pass_gate"));
    other.send("add", Some(10));
    let status = counter.await_status("a note", |status| status.has_note("pass_gate"));
    assert_contains(&status.notes.concat(), "concurrent");

    lab.write("gate", "");
    assert_eq!((blocker.receive().result(), other.receive().result()), (Ok(1), Ok(11)));
}

fn a_waiting_concurrent_call_outlasts_every_replica(style: &str) {
    let lab = Lab::new();
    let settings = "concurrent = ['await_total']\nstate = 'checkpointable'\ncheckpoint.interval = '50ms'";
    let counter = lab.counter("counter", &[], &format!("style = '{style}'\n{settings}"));
    lab.up();
    counter.await_strength();
    let (mut waiter, mut other) = (counter.wire(), counter.wire());
    waiter.send("await_total", Some(1000));
    wait_until("the call to begin", || lab.read("trace").contains("await_total"));
    let mut total = 0;
    counter.replace_all(|| {
        total += 1;
        assert_eq!(other.call("add", 1), total);
    });
    assert_eq!(other.call("add", 1000), total + 1000);
    assert_eq!(waiter.receive().result(), Ok(1000));
}
in_every_style!(a_waiting_concurrent_call_outlasts_every_replica);
