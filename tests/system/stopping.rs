//! Servers that end politely: at SIGTERM, or when a client asks them to.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use system_tests::wire::REPLY;
use system_tests::{Crowd, Lab, Manner, Mode, Peer, Service, Signal, is_alive, signal, wait_until};

/// Sends SIGTERM to a replica, and waits until it has ended and been replaced.
#[track_caller]
fn terminate(service: &Service, pid: u32) {
    signal(pid, Signal::SIGTERM);
    wait_until("the replica to end", || !is_alive(pid));
    service.await_strength();
}

#[test]
fn a_service_that_is_stopped_under_load_starts_again_with_every_acknowledged_call() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &["--polite"], "");
    let trial = counter.start(Mode::Replicated);
    let (mut wire, acknowledged) = (counter.wire(), std::sync::Arc::new(AtomicI64::new(0)));
    let seen = acknowledged.clone();
    // It goes on through refusals, until it has lost its connection.
    let client = std::thread::spawn(move || {
        loop {
            match wire.try_call("add", Some(1)) {
                Ok(total) => assert_eq!(total, seen.fetch_add(1, Relaxed) + 1),
                Err(name) if ["OBJECT_NOT_EXIST", "OBJ_ADAPTER", "TRANSIENT"].contains(&name.as_str()) => {}
                Err(_) => return,
            }
        }
    });
    wait_until("some calls", || acknowledged.load(Relaxed) > 50);
    trial.stop();
    wait_until("the client to lose its connection", || client.is_finished());
    client.join().unwrap();

    counter.start(Mode::Replicated);
    let (total, acknowledged) = (counter.wire().get("total"), acknowledged.load(Relaxed));
    // The call that lost its connection may have run.
    assert!([acknowledged, acknowledged + 1].contains(&total), "the total is {total} after {acknowledged} calls");
}

fn a_replica_that_gives_up_its_object_at_sigterm_no_longer_speaks_for_the_service(style: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &["--polite"], &format!("style = '{style}'"));
    let trial = counter.start(Mode::Replicated);
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);
    terminate(&counter, counter.await_strength().answering().pid);
    crowd.advance();
    let total = crowd.finish();
    trial.replace_all();
    assert_eq!(counter.wire().get("total"), total as i64);
}
for_each!(a_replica_that_gives_up_its_object_at_sigterm_no_longer_speaks_for_the_service:
    active("active"), warm_passive("warm-passive"));

#[test]
fn a_request_after_which_the_server_exits_is_answered_named_and_never_replayed() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let trial = counter.start(Mode::Replicated);
    let mut wire = counter.wire();
    assert_eq!(wire.call("add", 3), 3);
    wire.send("shutdown", None);
    let reply = wire.receive();
    assert_eq!((reply.kind, reply.status), (REPLY, 0));
    wait_until("an event that names the operation", || lab.mead(&["events"]).stdout.contains("shutdown"));
    counter.await_strength();
    assert_eq!(counter.wire().get("total"), 3);

    trial.stop();
    let trial = counter.start(Mode::Replicated);
    assert_eq!(counter.wire().call("add", 1), 4);
    trial.replace_all();
    assert_eq!(counter.wire().get("total"), 4);
}

fn a_clean_stop_is_no_fault(options: &[&str]) {
    let lab = Lab::new();
    let counter = lab.counter("counter", options, "");
    let trial = counter.start(Mode::Replicated);
    assert_eq!(counter.wire().call("add", 1), 1);
    trial.stop();
    assert_eq!(counter.events("join").len(), 3, "the events outlast the service");
    assert_eq!(counter.events("fault"), [""; 0]);
    counter.start(Mode::Replicated);
    assert_eq!(counter.events("fault"), [""; 0]);
}
for_each!(a_clean_stop_is_no_fault: of_a_server_that_dies_at_sigterm(&[]), of_a_polite_server(&["--polite"]));

#[test]
fn the_farewell_call_of_one_replica_reaches_nobody_while_the_service_lives_on() {
    let lab = Lab::new();
    let registry = Peer::new(&lab, Manner::Echo);
    let server = lab.bare("threaded_server", &["--registry", &registry.address], "");
    server.start(Mode::Replicated);
    for pid in server.await_strength().ready() {
        terminate(&server, pid);
    }
    assert_eq!(registry.operations(), ["register"]);
}

fn a_server_that_unregisters_when_it_stops_is_registered_after_a_new_start(mode: Mode) {
    let lab = Lab::new();
    let registry = Peer::new(&lab, Manner::Echo);
    let server = lab.bare("threaded_server", &["--registry", &registry.address], "");
    server.start(mode).stop();
    server.start(mode);
    assert_eq!(server.wire().call("add", 1), 1);
    let calls = registry.operations();
    assert_eq!(calls.last().unwrap(), "register", "the registry has seen {calls:?}");
}
with_control!(a_server_that_unregisters_when_it_stops_is_registered_after_a_new_start);

#[test]
fn a_server_that_unregisters_after_a_request_to_quit_is_registered_again() {
    let lab = Lab::new();
    let registry = Peer::new(&lab, Manner::Echo);
    let server = lab.bare("threaded_server", &["--registry", &registry.address], "replicas = 1");
    server.start(Mode::Replicated);
    assert_eq!((server.wire().call("add", 2), server.wire().get("quit")), (2, 0));
    server.await_event("note", "exits after a call of 'quit'");
    server.await_strength();
    assert_eq!(server.wire().get("total"), 2);
    wait_until("a second registration", || registry.operations().iter().filter(|it| *it == "register").count() == 2);
    assert_eq!(registry.operations().last().unwrap(), "register");
}

#[test]
fn a_server_that_ends_by_a_timer_of_its_own_loses_no_call() {
    let lab = Lab::new();
    lab.write("lifetime", "60");
    let server = lab.bare("threaded_server", &[], "replicas = 1");
    server.start(Mode::Replicated);
    let mut wire = server.wire();
    assert_eq!([1, 2].map(|amount| wire.call("add", amount)), [1, 3]);
    // Each replay meets the timer again, so there is time for a wrong verdict.
    wait_until("several exits", || server.events("leave").len() >= 5);
    std::fs::remove_file(lab.path("lifetime")).unwrap();
    wait_until("the service", || server.status().is_ready(1) && server.wire().try_call("total", None).is_ok());
    assert_eq!(server.events("note").iter().filter(|it| it.contains("left out")).count(), 0);
    assert_eq!(server.wire().get("total"), 3);
}

#[test]
fn a_server_that_exits_because_its_registration_has_failed_tries_again_at_its_next_start() {
    let lab = Lab::new();
    let registry = Peer::new(&lab, Manner::Hold);
    let server = lab.bare("threaded_server", &["--registry", &registry.address], "replicas = 1");
    lab.up();
    registry.refuse(0);
    registry.answer(1, 0);
    server.await_strength();
    server.replace_all(|| ());
    assert_eq!(server.wire().call("add", 1), 1);
    assert_eq!(registry.operations(), ["register"; 2]);
}

fn only_a_signal_from_another_process_is_a_request_to_stop(way: &str) {
    let lab = Lab::new();
    let server = lab.bare("signal_server", &[way], "replicas = 2");
    let replicas = server.start_replicas(2);
    let mut wire = server.wire();
    assert_eq!([(); 2].map(|()| wire.get("interrupt")), [3, 6]);
    assert_eq!(server.await_applied(2).ready().len(), 2);

    replicas[1].signal(Signal::SIGINT);
    server.await_status("the replica to leave", |status| status.ready() == [replicas[0].pid]);
}
for_each!(only_a_signal_from_another_process_is_a_request_to_stop: handler("handler"), sigwait("sigwait"),
    sigwaitinfo("sigwaitinfo"), sigtimedwait("sigtimedwait"), signalfd("signalfd"));
