//! The limits of docs/limits.md that apply to a running service: each is met, and then passed, under caps.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::io::Write;
use system_tests::paths::{program, text};
use system_tests::wire::{Dialect, REQUEST, Request, Wire};
use system_tests::{Lab, Process, Service, Signal, signal, wait_until};

const MEBIBYTE: usize = 1 << 20;
const MESSAGE_ERROR: u8 = 6;

/// A server with no limits of its own, which ignores object keys.
fn adder<'lab>(lab: &'lab Lab, settings: &str) -> Service<'lab> {
    lab.service("adder", &[&text(program("reactor_server")), "epoll", "{port}"], settings)
}

/// Starts one replica, and returns its gateway.
fn serve(service: &Service) -> Process {
    service.start_replicas(1);
    service.start_gateway()
}

/// An `add` of 1 whose object key makes it this long, which must be a multiple of 8.
fn request_of_size(wire: &mut Wire, size: usize) -> Request {
    let mut request = Request { key: Vec::new(), ..wire.request("add", Some(1)) };
    request.key = vec![b'k'; size - request.bytes().len()];
    request
}

fn a_message_may_have(size: usize, settings: &str, cap: u64) {
    let lab = Lab::capped(cap);
    let adder = adder(&lab, settings);
    let gateway = serve(&adder);
    let mut wire = adder.wire();
    let request = request_of_size(&mut wire, size);
    assert_eq!(wire.exchange(&request), Ok(1));

    wire.write(&Dialect::USUAL.header(REQUEST, size as u32 - 12 + 1));
    assert_eq!(wire.receive().kind, MESSAGE_ERROR);
    wire.await_close();
    gateway.await_output("max_message");
    assert_eq!(adder.wire().get("total"), 1);
}

#[test]
fn a_message_may_have_exactly_max_message() {
    a_message_may_have(MEBIBYTE, "max_message = '1MiB'", 128);
}

#[test]
#[ignore = "needs gibibytes of memory"]
fn a_message_may_have_256_mebibytes_by_default() {
    a_message_may_have(256 * MEBIBYTE, "", 2048);
}

#[test]
#[ignore = "needs more than a gibibyte"]
fn the_largest_unfinished_message_is_dropped_beyond_a_gibibyte() {
    let lab = Lab::capped(2048);
    let adder = adder(&lab, "");
    let gateway = serve(&adder);
    let begin = |mebibytes| {
        let mut wire = adder.wire();
        wire.write(&Dialect::USUAL.header(REQUEST, 255 << 20));
        (0..mebibytes).for_each(|_| wire.write(&vec![0; MEBIBYTE]));
        wire
    };
    let mut wires = [250, 200, 200, 200, 173].map(begin);
    assert_eq!((adder.wire().get("total"), gateway.output().contains("max_unfinished")), (0, false));
    let _last = begin(2);
    assert_eq!(wires[0].receive().kind, MESSAGE_ERROR);
    gateway.await_output("max_unfinished");
    assert_eq!(adder.wire().get("total"), 0);
}

#[test]
fn a_connection_may_interleave_4096_messages() {
    let lab = Lab::capped(128);
    let adder = adder(&lab, "");
    let gateway = serve(&adder);
    let mut wire = adder.wire();
    let mut begin =
        |count| -> Vec<_> { (0..count).flat_map(|_| wire.request("add", Some(1)).fragments()[0].clone()).collect() };
    let (allowed, one_more) = (begin(4096), begin(1));
    wire.write(&allowed);
    assert_eq!(wire.get("total"), 0);
    wire.write(&one_more);
    assert_eq!(wire.receive().kind, MESSAGE_ERROR);
    gateway.await_output("4096");
}

/// While the server is held up, `sent` requests come on one connection, of which the service must take `taken`.
fn a_connection_is_not_read_while_too_much_is_unanswered(size: usize, sent: u64, taken: u64) {
    let lab = Lab::capped(256);
    let counter = lab.counter("counter", &[], "monitor_interval = '20ms'");
    serve(&counter);
    let (mut holder, mut flooder) = (counter.wire(), counter.wire());
    holder.send("pass_gate", None);
    wait_until("the call to begin", || lab.read("trace").contains("pass_gate"));
    let flood: Vec<_> = (0..sent).map(|_| request_of_size(&mut flooder, size).bytes()).collect();
    let mut stream = flooder.stream.try_clone().unwrap();
    let writer = std::thread::spawn(move || stream.write_all(&flood.concat()));

    counter.await_status("the flood to be logged", |status| status.requests > taken);
    // This is logged after whatever the gateway has taken so far.
    holder.send("add", Some(0));
    let status = counter.await_status("one more to be logged", |status| status.requests > taken + 1);
    assert_eq!(status.requests, taken + 2);

    lab.write("gate", "");
    (1..=sent).for_each(|number| assert_eq!(u64::from(flooder.receive().id), 2 * number));
    writer.join().unwrap().unwrap();
}
for_each!(a_connection_is_not_read_while_too_much_is_unanswered:
    by_count(64, 1000, 256), by_size(MEBIBYTE, 40, 32));

#[test]
#[ignore = "needs about 17,000 descriptors"]
fn a_gateway_holds_16384_connections_by_default() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    assert!(most > 17_000, "this test needs more descriptors than `ulimit -Hn` allows");
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let lab = Lab::capped(256);
    let adder = adder(&lab, "");
    let replica = adder.start_replicas(1).remove(0);
    let gateway = adder.start_gateway();
    let admitted = || {
        let mut wire = Wire::try_connect(adder.socket_address(), "").ok()?;
        wire.try_call("add", Some(1)).ok().map(|_| wire)
    };
    let mut wires: Vec<_> = std::iter::from_fn(admitted).take(16_385).collect();
    assert_eq!((wires.len(), wires[0].get("total")), (16_384, 16_384));
    gateway.await_output("max_connections");
    // Two for each of 4096 connections to the ORB, and a few of its own.
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", replica.pid)).unwrap().count();
    assert!(descriptors < 2 * 4096 + 128, "the replica has {descriptors} descriptors");
}

#[test]
fn connections_wait_while_the_gateway_has_no_descriptor_left() {
    let lab = Lab::capped(128).with_descriptors(200);
    let adder = adder(&lab, "");
    let gateway = serve(&adder);
    // More than the replica has descriptors for, so its ORB's connections are closed and opened again.
    let mut wires: Vec<_> = (0..150).map(|_| adder.wire()).collect();
    for (count, index) in (1..).zip((0..150).chain(0..150)) {
        assert_eq!(wires[index].call("add", 1), count);
    }
    wires.extend((0..60).map(|_| adder.wire()));
    let mut last = adder.wire();
    last.send("add", Some(1));
    gateway.await_output("cannot accept a connection");
    assert_eq!(wires[0].get("total"), 300);
    drop(wires);
    assert_eq!(last.receive().result(), Ok(301));
}

fn retried(wire: &mut Wire, number: u32, operation: &str, argument: i64) -> Request {
    Request { retry: Some(("teller", number)), ..wire.request(operation, Some(argument)) }
}

/// `fill` makes the calls with these retention ids. The reply to call 0 must outlast `room` of them, and not two more.
fn the_oldest_reply_is_dropped_after(room: u32, service: &Service, fill: impl Fn(&mut Wire, &[u32])) {
    serve(service);
    let mut wire = service.wire();
    // In GIOP 1.0 a long reply has no fragments.
    wire.dialect.minor = 0;
    let first_call = |wire: &mut Wire| {
        let request = retried(wire, 0, "add", 1);
        wire.exchange(&request)
    };
    assert_eq!(first_call(&mut wire), Ok(1));
    Vec::from_iter(1..=room).chunks(200).for_each(|numbers| fill(&mut wire, numbers));
    assert_eq!(first_call(&mut wire), Ok(1));

    fill(&mut wire, &[room + 1, room + 2]);
    service.await_status("a note", |status| status.has_note("FT-CORBA retries"));
    assert_eq!(first_call(&mut wire), Ok(2));
}

fn call_each(wire: &mut Wire, numbers: &[u32], operation: &str, argument: i64) {
    let requests: Vec<_> = numbers.iter().map(|number| retried(wire, *number, operation, argument).bytes()).collect();
    wire.write(&requests.concat());
    numbers.iter().for_each(|_| assert_eq!(wire.receive().status, 0));
}

#[test]
fn replies_are_kept_for_65536_retries() {
    let lab = Lab::capped(128);
    the_oldest_reply_is_dropped_after(65_535, &adder(&lab, ""), |wire, numbers| call_each(wire, numbers, "add", 0));
}

#[test]
fn replies_are_kept_for_retries_up_to_64_mebibytes() {
    let lab = Lab::capped(256);
    let counter = lab.counter("counter", &[], "");
    the_oldest_reply_is_dropped_after(63, &counter, |wire, numbers| {
        numbers.chunks(1).for_each(|number| call_each(wire, number, "blob", MEBIBYTE as i64));
    });
}

fn a_request_is_set_aside_after_so_many_deaths(operation: &str, deaths: usize) {
    let lab = Lab::capped(256);
    let counter = lab.counter("counter", &[], "recovery_timeout = '2min'");
    let mut replica = counter.start_replicas(1).remove(0);
    counter.start_gateway();
    let mut wire = counter.wire();
    wire.send(operation, None);
    for death in 1..=deaths {
        if operation == "crash" {
            replica.wait();
        } else {
            wait_until("the call to begin", || lab.read("trace").lines().count() == death);
            replica.kill();
        }
        replica = counter.start_replica();
    }
    assert_eq!(wire.receive().result(), Err("INTERNAL".into()));
    counter.await_status("the request to be shown", |status| status.set_aside == [operation]);
    assert_eq!((wire.get("total"), replica.exit_code()), (0, None));
}
for_each!(a_request_is_set_aside_after_so_many_deaths: crashes("crash", 2), kills("pass_gate", 6));

#[test]
fn sixteen_replicas_serve_and_a_seventeenth_is_not_granted() {
    let lab = Lab::capped(256);
    let adder = adder(&lab, "replicas = 16");
    lab.up();
    adder.await_ready(16);
    lab.mead(&["set", "adder", "replicas=17"]).fails(2, &["16"]);
    assert_eq!(adder.wire().call("add", 1), 1);
}

#[test]
fn the_status_has_the_last_32_decisions_and_the_events_have_the_rest() {
    let lab = Lab::capped(128);
    let adder = adder(&lab, "");
    adder.start_replicas(1);
    (101..=140).for_each(|seconds| adder.set(&format!("checkpoint.every={seconds}")));
    let is_last = |it: &system_tests::Decision| it.change.contains("140");
    let status = adder.await_status("the last decision", |status| status.decisions.iter().any(is_last));
    assert_eq!(status.decisions.len(), 32);
    assert!(!status.decisions.iter().any(|it| it.change.contains("101")));
    adder.await_event("switch", "101");
}

#[test]
fn events_are_kept_in_two_files_of_a_mebibyte() {
    let lab = Lab::capped(128);
    let adder = adder(&lab, "");
    adder.start_replicas(1);
    let set = |every: u32| {
        adder.set(&format!("checkpoint.every={every}"));
        adder.await_event("switch", &format!("every={every}"));
    };
    // Copies of a real event stand in for months of them.
    let fill = || {
        let line = format!("{}\n", lab.read("run/adder.events").lines().last().unwrap());
        let mut file = std::fs::File::options().append(true).open(lab.path("run/adder.events")).unwrap();
        file.write_all(line.repeat(MEBIBYTE / line.len() + 1).as_bytes()).unwrap();
    };
    let has_first = || adder.events("switch").iter().any(|text| text.contains("every=111"));
    set(111);
    fill();
    set(222);
    set(333);
    assert!(has_first());
    fill();
    set(444);
    assert!(lab.read("run/adder.events.old").len() < 2 * MEBIBYTE && lab.read("run/adder.events").len() < 4096);
    assert!(!has_first());
}

#[test]
fn a_client_that_hangs_up_with_requests_held_back_fills_no_replicas_memory() {
    let lab = Lab::capped(200);
    let counter = lab.counter("counter", &[], "recovery_timeout = '5s'");
    let replica = counter.start_replicas(1).remove(0);
    counter.start_gateway();
    let (mut wire, mut other) = (counter.wire(), counter.wire());
    let requests: Vec<_> = (0..2000).flat_map(|_| wire.request("blob", Some(200_000)).bytes()).collect();
    wire.write(&requests);
    (0..200).for_each(|_| assert_eq!(other.get("total"), 0));
    drop(wire);
    (0..200).for_each(|_| assert_eq!(other.get("total"), 0));
    assert_eq!(replica.exit_code(), None);
}

#[test]
fn requests_beyond_the_64_mebibytes_that_may_wait_for_the_engine_are_all_answered() {
    let lab = Lab::capped(512);
    let adder = adder(&lab, "");
    let replica = adder.start_replicas(1).remove(0);
    adder.start_gateway();
    let mut wires: Vec<_> = (0..6).map(|_| adder.wire()).collect();
    wires.iter_mut().for_each(|wire| assert_eq!(wire.get("total"), 0));
    signal(replica.pid, Signal::SIGSTOP);
    for (count, wire) in wires.iter_mut().enumerate() {
        // The fifth has passed the limit, so nothing more is read until the replica goes on.
        if count == 5 {
            signal(replica.pid, Signal::SIGCONT);
        }
        let request = request_of_size(wire, 16 * MEBIBYTE);
        wire.write(&request.bytes());
    }
    let mut totals: Vec<_> = wires.iter_mut().map(|wire| wire.receive().result().unwrap()).collect();
    totals.sort();
    assert_eq!(totals, Vec::from_iter(1..=6));
}
