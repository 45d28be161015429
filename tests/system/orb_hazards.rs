//! What real ORBs do to an interposer, one test for each habit.

use system_tests::wire::{Dialect, LOCATE_REPLY};
use system_tests::{Crowd, Lab, Load, Route, Service, assert_contains, wait_until};

/// Two replicas of the counter under `mead up`.
fn running<'lab>(lab: &'lab Lab, options: &[&str], settings: &str) -> Service<'lab> {
    let counter = lab.counter("counter", options, &format!("replicas = 2\n{settings}"));
    lab.up();
    counter.await_ready(2);
    counter
}

#[test]
fn transient_keys_with_time_and_process_id_fit_every_replica() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let twin = counter.call(&["twin"]);
    counter.replace_all(|| ());
    assert_eq!(counter.call(&["twin"]), twin);
    assert_eq!(lab.run(lab.command(&counter.client).args([&twin, "add", "3"])).success(), "3");
}

#[test]
fn every_thread_sees_one_process_id_which_kill_understands() {
    let lab = Lab::new();
    let counter = running(&lab, &["--pid-file", "counter.pid"], "");
    let (mut one, mut other) = (counter.wire(), counter.wire());
    let pid = one.get("process_id");
    let pid_max: i64 = std::fs::read_to_string("/proc/sys/kernel/pid_max").unwrap().trim().parse().unwrap();
    assert!(pid >= pid_max, "{pid} could name another process");
    assert_eq!(other.get("process_id"), pid);
    assert_eq!(lab.read("counter.pid").trim(), pid.to_string(), "the main thread sees the same");
    assert_eq!(one.get("signal_self"), 0);
}

#[test]
fn a_replay_sees_the_clock_and_random_bytes_of_the_original() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let mut wire = counter.wire();
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_micros() as i64;
    let (before, seen, after) = (now(), wire.get("clock"), now());
    assert!((before - 100_000..after + 100_000).contains(&seen), "{seen} is not from {before} to {after}");
    assert_ne!(wire.get("random_number"), wire.get("random_number"));
    let mix = wire.get("remember");
    counter.replace_all(|| ());
    assert_eq!(wire.get("total"), mix);
}

#[test]
fn deadlines_do_not_expire_inside_a_long_reply_that_is_replayed_late() {
    let lab = Lab::new();
    let options = ["-ORBserverCallTimeOutPeriod", "2000"];
    let counter = lab.counter("counter", &options, "");
    let first = &counter.start_replicas(1)[0];
    assert_eq!(counter.call(&["blob", "5000000"]), "5000000");
    // The request is now older than the ORB's time-out.
    counter.wire().call("nap", 2100);
    counter.start_replicas(1);
    first.kill();
    assert_eq!(counter.try_call(Route::Library, &["blob", "5000000"]).success(), "5000000");
}

#[test]
fn a_timed_wait_on_a_held_clock_ends_and_sees_time_pass() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let (mut wire, start) = (counter.wire(), std::time::Instant::now());
    let seen = wire.call("timed_wait", 200);
    assert!(seen >= 200 && start.elapsed().as_millis() >= 200, "it saw {seen} ms pass in {:?}", start.elapsed());
    counter.replace_all(|| ());
    assert_eq!(wire.call("add", 1), 1);
}

#[test]
fn without_idl_replies_are_compared_by_shape_and_nobody_is_evicted_on_bytes() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "style = 'voting'\nidl = []");
    lab.up();
    let replicas = counter.await_ready(3).ready();
    let mut wire = counter.wire();
    (0..20).for_each(|_| assert!(replicas.contains(&(wire.get("real_process_id") as u32))));
    let status = counter.await_status("what is not checked", |it| it.rest["compared_by_shape"][0] == "real_process_id");
    assert_eq!(status.ready(), replicas);
}

#[test]
fn a_replica_that_joins_from_a_checkpoint_is_given_the_code_sets_of_open_connections() {
    let lab = Lab::new();
    let bank = lab.bank("state = 'checkpointable'\nreplicas = 1\ncheckpoint.every = 5");
    lab.up();
    let crowd = Crowd::of(&bank, 2, &["--wide", "--rate", "100"]);
    let opened = bank.await_status("the first requests", |status| status.requests > 30).position;
    bank.await_status("their log to be deleted", |status| status.checkpoint > opened);
    bank.replace_all(|| crowd.advance());
    crowd.finish();
}

#[test]
fn every_version_and_byte_order_is_carried() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let mut total = 0;
    for (minor, little_endian) in (0..=2).flat_map(|minor| [(minor, false), (minor, true)]) {
        let mut wire = counter.wire();
        wire.dialect = Dialect { minor, little_endian };
        for (key, status) in [("Counter", 1), ("Nobody", 0)] {
            wire.write(&wire.dialect.locate(1000, key.as_bytes()));
            let reply = wire.receive();
            assert_eq!((reply.kind, reply.id, reply.status), (LOCATE_REPLY, 1000, status), "{:?}", wire.dialect);
        }
        total += 1;
        assert_eq!(wire.call("add", 1), total, "{:?}", wire.dialect);
        assert_eq!(wire.try_call("no_such_operation", None), Err("BAD_OPERATION".into()));
    }
    counter.replace_all(|| ());
    assert_eq!(counter.wire().get("total"), total);
}

#[test]
fn interleaved_fragments_are_put_together() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let mut wire = counter.wire();
    let (first, second) = (wire.request("add", Some(1)), wire.request("add", Some(10)));
    let ([first_head, first_tail], [second_head, second_tail]) = (first.fragments(), second.fragments());
    for (bytes, id, total) in
        [([first_head, second_head, second_tail].concat(), second.id, 10), (first_tail, first.id, 11)]
    {
        wire.write(&bytes);
        let reply = wire.receive();
        assert_eq!((reply.id, reply.result()), (id, Ok(total)));
    }
}

#[test]
fn a_message_far_above_the_default_limit_is_carried_in_every_version() {
    let lab = Lab::new();
    let bank = lab.bank("");
    bank.start_replicas(2);
    for version in ["1.0", "1.1", "1.2"] {
        let address = bank.address().replace("::", &format!("::{version}@"));
        assert_eq!(lab.run(lab.command(&bank.client).args([&address, "echo", "5000000"])).success(), "5000000");
    }
}

#[test]
fn a_oneway_ends_before_the_next_request_begins_and_gets_no_reply() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let mut wire = counter.wire();
    for digit in 1..=5 {
        let mut request = wire.request("append", Some(digit));
        request.is_oneway = true;
        wire.write(&request.bytes());
    }
    assert_eq!(wire.get("total"), 12345);
}

fn closing_idle_connections_after_one_second_costs_no_call(style: &str) {
    let lab = Lab::new();
    let mut bank = lab.bank(&format!("style = '{style}'\nreplicas = 2"));
    bank.extend_command(&["-ORBinConScanPeriod", "1", "-ORBscanGranularity", "1", "-ORBtraceLevel", "20"]);
    let replicas = bank.start_replicas(2);
    let closes = || replicas.iter().map(|it| it.stderr().matches("close connection from").count()).max().unwrap();
    let closed = closes();

    // This client has no ORB that would retry, so a close that reached it would be an error.
    let mut wire = bank.wire();
    assert_eq!(wire.get("ticks"), 0);
    let loads = [Route::Library, Route::Port]
        .map(|route| Load::start(&bank, &mut bank.client(route, &["load", &format!("{route:?}"), "--wide"])));
    loads.iter().for_each(|load| load.process.signal(system_tests::Signal::SIGSTOP));
    wait_until("the ORB to close three idle connections", || closes() >= closed + 3);
    loads.iter().for_each(|load| load.process.signal(system_tests::Signal::SIGCONT));

    assert_eq!(wire.get("ticks"), 0);
    loads.iter().for_each(Load::advance);
    let rounds: u64 = loads.iter().map(Load::finish).sum();
    assert_eq!(bank.call(&["balance", "shared"]), rounds.to_string());
    bank.await_ready(2);
}
for_each!(closing_idle_connections_after_one_second_costs_no_call: active("active"), warm_passive("warm-passive"));

fn a_long_call_is_no_fault(style: &str) {
    let lab = Lab::new();
    let settings = format!("style = '{style}'\nfault_timeout = '1500ms'\nrecovery_timeout = '2s'");
    let counter = running(&lab, &[], &format!("{settings}\nmonitor.object_key = 'Counter'"));
    let replicas = counter.status().ready();
    assert_eq!(counter.wire().call("nap", 4000), 1);
    assert_eq!(counter.status().ready(), replicas);
    assert_eq!(counter.events("fault"), [""; 0]);
}
for_each!(a_long_call_is_no_fault: active("active"), warm_passive("warm-passive"));

fn the_late_reply_to_a_client_that_timed_out_is_not_taken_for_the_next(route: Route) {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let total = counter.try_call(route, &["impatient"]).success();
    // A starved client may time out before it has sent the call.
    assert_eq!(total, if lab.read("trace").contains("pass_gate") { "11" } else { "10" });
}
for_each!(the_late_reply_to_a_client_that_timed_out_is_not_taken_for_the_next:
    by_library(Route::Library), by_port(Route::Port));

#[test]
fn location_forward_leads_the_client_to_the_other_server() {
    let lab = Lab::new();
    let plain = lab.plain_counter();
    let counter = running(&lab, &["--next", &plain.address()], "");
    assert_eq!(counter.try_call(Route::Library, &["forward", "1"]).success(), "1");
    assert_eq!(counter.try_call(Route::Port, &["forward", "1"]).success(), "2");
    assert_eq!((counter.wire().get("total"), plain.wire().get("total")), (0, 2));
}

#[test]
fn cancel_request_disturbs_no_other_call() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let mut wire = counter.wire();
    let cancelled = wire.send("pass_gate", None);
    wait_until("the call to begin", || lab.read("trace").contains("pass_gate"));
    wire.write(&[wire.dialect.cancel(cancelled), wire.dialect.cancel(9998)].concat());
    let next = wire.send("add", Some(10));
    lab.write("gate", "");
    // GIOP lets a server answer a cancelled request.
    let reply = std::iter::repeat_with(|| wire.receive()).find(|reply| reply.id != cancelled).unwrap();
    assert_eq!((reply.id, reply.result()), (next, Ok(11)));
    counter.replace_all(|| ());
    assert_eq!(wire.get("total"), 11);
}

#[test]
fn a_oneway_that_waits_for_the_server_gets_its_reply() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "");
    let mut wire = counter.wire();
    let request = wire.request("append", Some(7));
    let mut bytes = request.bytes();
    // The response flags: SYNC_WITH_SERVER.
    bytes[16] = 1;
    wire.write(&bytes);
    let reply = wire.receive();
    assert_eq!((reply.id, reply.status), (request.id, 0));
    assert_eq!(wire.get("total"), 7);
}

#[test]
fn the_ft_request_context_drops_duplicates_across_connections_and_replicas() {
    let lab = Lab::new();
    let counter = running(&lab, &[], "state = 'checkpointable'\ncheckpoint.every = 1");
    let add = |retry| {
        let mut wire = counter.wire();
        let mut request = wire.request("add", Some(1));
        request.retry = Some(retry);
        wire.exchange(&request).unwrap()
    };
    assert_eq!([add(("a", 1)), add(("a", 1)), add(("b", 1)), add(("a", 2))], [1, 1, 2, 3]);
    counter.replace_all(|| ());
    assert_eq!([add(("b", 1)), add(("a", 2)), add(("a", 3))], [2, 3, 4]);
}

#[test]
fn keys_that_differ_between_replicas_are_detected_and_explained() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "identity = 'own'");
    counter.start_replicas(1);
    let twin = counter.call(&["twin"]);
    lab.run(lab.command(&counter.client).args([&twin, "add", "1"])).success();
    counter.call(&["total"]);
    let output = counter.start_replica().wait();
    assert_eq!(output.code, 78);
    assert_contains(&output.stderr, "persistent");
}
