//! Calls that a replicated process makes.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use system_tests::paths::{program, text};
use system_tests::wire::{Dialect, LOCATE_REPLY, LOCATE_REQUEST, REPLY};
use system_tests::{Crowd, Lab, Load, Route, kill, wait_until};

fn a_call_to_a_plain_server_is_made_once_and_never_again_by_a_replay(style: &str) {
    let lab = Lab::new();
    let plain = lab.plain_counter();
    let front = lab.counter("front", &["--next", &plain.address()], &format!("style = '{style}'"));
    lab.up();
    front.await_strength();
    let (mut wire, mut total) = (front.wire(), 0);
    let mut relay = || {
        for _ in 0..20 {
            total += 1;
            assert_eq!(wire.call("relay", 1), total);
        }
    };
    relay();
    front.replace_all(&mut relay);
    assert_eq!((front.wire().get("total"), plain.wire().get("total")), (total, total));
}
in_every_style!(a_call_to_a_plain_server_is_made_once_and_never_again_by_a_replay);

#[test]
fn a_crash_in_the_middle_of_a_call_to_a_plain_server_gives_comm_failure_and_no_second_call() {
    let lab = Lab::new();
    let plain = lab.plain_counter();
    let front = lab.counter("front", &["--next", &plain.address(), "--relay-by-gate"], "style = 'warm-passive'");
    lab.up();
    let primary = front.await_ready(3).answering().pid;
    let client = lab.spawn(&mut front.client(Route::Port, &["relay", "1"]));
    wait_until("the call to arrive", || lab.read("trace").contains("pass_gate"));
    kill(primary);
    client.wait().fails(1, &["COMM_FAILURE", "COMPLETED_MAYBE"]);
    front.await_ready(3);
    assert_eq!(lab.read("trace"), "pass_gate\n");
}

#[test]
fn a_reply_beyond_max_message_gives_comm_failure_and_the_status_says_why() {
    let lab = Lab::capped(256);
    let plain = lab.listener();
    let next = format!("corbaloc::1.2@{}/Counter", plain.local_addr().unwrap());
    let front = lab.counter("front", &["--next", &next], "max_message = '1MiB'");
    front.start_replicas(1);
    front.start_gateway();
    let mut wire = front.wire();
    wire.send("relay", Some(1));
    // The server's own attempt to connect is given up unused.
    let carries_request = |stream: &TcpStream| stream.peek(&mut [0]).is_ok_and(|count| count > 0);
    let mut stream = plain.incoming().flatten().find(carries_request).unwrap();
    let mut locate = [0; 256];
    assert!(stream.read(&mut locate).unwrap() >= 16 && locate[7] == LOCATE_REQUEST);
    let object_here = [&Dialect::USUAL.header(LOCATE_REPLY, 8), &locate[12..16], &1u32.to_le_bytes()].concat();
    stream.write_all(&object_here).unwrap();
    assert!(carries_request(&stream));
    stream.write_all(&Dialect::USUAL.header(REPLY, 1 << 20)).unwrap();
    assert!(wire.receive().result().unwrap_err().contains("COMM_FAILURE"));
    front.await_status("the cause", |status| status.has_note("raise max_message"));
}

fn a_call_to_another_service_is_exactly_once_while_both_lose_replicas(style: &str) {
    let lab = Lab::new();
    let settings = format!("style = '{style}'\nreplicas = 2\nstate = 'checkpointable'\ncheckpoint.interval = '200ms'");
    let back = lab.counter("back", &[], &settings);
    let front = lab.counter("front", &["--next", &back.address()], &settings);
    lab.up();
    back.await_ready(2);
    let crowd = Crowd::of(&front, 2, &["--relay"]);
    front.replace_all(|| {
        back.replace(back.await_strength().answering().pid);
        crowd.advance();
    });
    let total = crowd.finish() as i64;
    assert_eq!((front.wire().get("total"), back.wire().get("total")), (total, total));
}
for_each!(a_call_to_another_service_is_exactly_once_while_both_lose_replicas:
    active("active"), warm_passive("warm-passive"));

#[test]
fn a_chain_of_front_back_and_plain_server_counts_every_call_once() {
    let lab = Lab::new();
    let plain = lab.plain_counter();
    let back = lab.counter("back", &["--next", &plain.address()], "replicas = 2\nstyle = 'semi-active'");
    let front = lab.counter("front", &["--next", &back.address(), "--relay-on"], "replicas = 2");
    lab.up();
    back.await_ready(2);
    let mut total = 0;
    for _ in 0..2 {
        let crowd = Crowd::of(&front, 2, &["--relay", "--rate", "300"]);
        front.replace(front.await_strength().answering().pid);
        back.replace(back.await_strength().spare());
        crowd.advance();
        total = crowd.finish_from(total);
        // The replica that calls the plain server dies between calls: in one, the outcome is rightly unknown.
        back.replace(back.await_strength().answering().pid);
    }
    assert_eq!([&front, &back, &plain].map(|it| it.wire().get("total")), [total as i64; 3]);
}

#[test]
fn a_server_binds_its_name_once_at_start_up() {
    let lab = Lab::new();
    let names = lab.names("replicas = 1");
    let reference = format!("NameService=corbaname::127.0.0.1:{}", names.port);
    let counter = lab.counter("counter", &["--register", "till", "-ORBInitRef", &reference], "");
    lab.spawn_mead(&["up", "names"]);
    names.await_ready(1);
    lab.spawn_mead(&["up", "counter"]);
    counter.await_ready(3);
    counter.replace_all(|| ());
    let by_name = format!("corbaname::127.0.0.1:{}#till", names.port);
    assert_eq!(lab.run(lab.command(&counter.client).args([&by_name, "add", "4"])).success(), "4");
}

const ACCEPT_BIDIRECTIONAL: [&str; 4] = ["-ORBacceptBiDirectionalGIOP", "1", "-ORBserverTransportRule", "* tcp,bidir"];

/// The client names a port on which nothing listens, so only its own connection leads to it.
fn offer_bidirectional(lab: &Lab, client: &mut Command) {
    client.args(["-ORBofferBiDirectionalGIOP", "1", "-ORBclientTransportRule", "* tcp,bidir"]);
    client.args(["-ORBendPointPublish", &format!("giop:tcp:127.0.0.1:{}", lab.port())]);
}

fn each_callback_reaches_the_client_once(route: Route, is_bidirectional: bool) {
    let lab = Lab::new();
    let options: &[&str] = if is_bidirectional { &ACCEPT_BIDIRECTIONAL } else { &[] };
    let counter = lab.counter("counter", options, "replicas = 2\nstyle = 'semi-active'");
    lab.up();
    counter.await_ready(2);
    let mut client = counter.client(route, &["load", "a", "--call-back", "-ORBendPoint", "giop:tcp:127.0.0.1:"]);
    if is_bidirectional {
        offer_bidirectional(&lab, &mut client);
    }
    let load = Load::start(&counter, client.args(["--rate", "200"]));
    counter.replace(counter.await_strength().spare());
    load.advance();
    let rounds = load.finish();
    // The client has gone, so a replay that called it would fail.
    counter.replace_all(|| ());
    assert_eq!(counter.wire().get("total"), rounds as i64);
}
for_each!(each_callback_reaches_the_client_once:
    by_library(Route::Library, false), by_port(Route::Port, false),
    bidirectional_by_library(Route::Library, true), bidirectional_by_port(Route::Port, true));

fn the_reply_to_a_callback_gets_past_the_requests_before_it(route: Route) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &ACCEPT_BIDIRECTIONAL, "");
    counter.start_replicas(2);
    let mut client = counter.client(route, &["bump_back", "1000", "-ORBendPoint", "giop:tcp:127.0.0.1:"]);
    offer_bidirectional(&lab, client.args(["-ORBoneCallPerConnection", "0"]));
    assert_eq!(lab.run(&mut client).success(), "2000");
}
for_each!(the_reply_to_a_callback_gets_past_the_requests_before_it:
    by_library(Route::Library), by_port(Route::Port));

#[test]
fn a_concurrent_operation_may_call_back_into_its_own_service() {
    let lab = Lab::new();
    let mut counter = lab.counter("counter", &[], "concurrent = ['relay']\nreplicas = 2");
    counter.extend_command(&["--next", &counter.address()]);
    lab.up();
    counter.await_ready(2);
    assert_eq!(counter.wire().call("relay", 1), 2);
    counter.replace_all(|| ());
    assert_eq!(counter.wire().call("relay", 1), 4);
}

#[test]
fn a_replicated_pure_client_makes_each_call_once_although_a_copy_dies() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let client = text(program("counter_client"));
    let teller =
        lab.service("teller", &[&client, &counter.address(), "load", "a", "--calls", "300", "--rate", "150"], "");
    counter.start_replicas(1);
    let start = || {
        let mut command = teller.server();
        Load::start(&teller, command.env("LD_PRELOAD", system_tests::paths::library()).env("MEAD_SERVICE", "teller"))
    };
    let copies = [start(), start()];
    copies[0].process.kill();
    assert_eq!(copies[1].finish(), 300);
    assert_eq!(counter.wire().get("total"), 300);
}
