//! A server's calls to plain peers go as they do without MEAD, also when they fail or take a detour.

use system_tests::{Lab, Manner, Mode, Peer, Service, wait_until};

/// What the counter returns for a call that has raised an exception, and for a oneway that has not.
const RAISED: i64 = -1;
const SENT: i64 = 0;

/// A counter that calls the object at `next`.
fn caller<'lab>(lab: &'lab Lab, next: &str, options: &[&str]) -> Service<'lab> {
    lab.counter("caller", &[&["--next", next], options].concat(), "replicas = 2")
}

fn corbaloc(servers: &[&Service]) -> String {
    let addresses: Vec<_> = servers.iter().map(|server| format!(":1.2@{}", server.socket_address())).collect();
    format!("corbaloc:{}/Counter", addresses.join(","))
}

#[track_caller]
fn await_total(counter: &Service, total: i64) {
    wait_until("the oneways to arrive", || counter.wire().get("total") >= total);
    assert_eq!(counter.wire().get("total"), total);
}

fn text_arrives_unchanged_after_a_failover(mode: Mode) {
    const UTF_8: [&str; 2] = ["-ORBnativeCharCodeSet", "UTF-8"];
    let lab = Lab::new();
    let peer = lab.unlisted_counter(&UTF_8);
    peer.start(Mode::Plain);
    // Only a full reference names the code sets, which the first request on a connection then chooses from.
    let caller = caller(&lab, &peer.call(&["twin"]), &UTF_8);
    let trial = caller.start(mode);
    let send_both = || ["send_text", "send_wide_text"].map(|operation| caller.wire().get(operation));
    assert_eq!(send_both(), [1, 1]);
    trial.replace_all();
    assert_eq!(send_both(), [1, 1]);
}
with_control!(text_arrives_unchanged_after_a_failover);

fn oneways_follow_a_forwarded_reference(mode: Mode) {
    let lab = Lab::new();
    let target = lab.plain_counter();
    let repository = Peer::new(&lab, Manner::Forward(target.call(&["twin"])));
    let caller = caller(&lab, &repository.corbaloc(), &[]);
    let trial = caller.start(mode);
    assert_eq!([(); 5].map(|()| caller.wire().get("bump_next")), [SENT; 5]);
    await_total(&target, 5);
    trial.replace_all();
    assert_eq!(caller.wire().get("bump_next"), SENT);
    await_total(&target, 6);
}
with_control!(oneways_follow_a_forwarded_reference);

fn a_oneway_that_failed_before_its_peer_was_up_fails_in_a_replay_too(mode: Mode) {
    let lab = Lab::new();
    let peer = lab.unlisted_counter(&[]);
    let caller = caller(&lab, &corbaloc(&[&peer]), &[]);
    let trial = caller.start(mode);
    assert_eq!(caller.wire().get("bump_next"), RAISED);
    peer.start(Mode::Plain);
    assert_eq!(caller.wire().get("bump_next"), SENT);
    await_total(&peer, 1);
    trial.replace_all();
    assert_eq!(caller.wire().get("total_of_next"), 1);
}
with_control!(a_oneway_that_failed_before_its_peer_was_up_fails_in_a_replay_too);

fn calls_go_to_the_second_address_of_a_reference_once_the_first_is_dead(mode: Mode) {
    let lab = Lab::new();
    let (first, second) = (lab.unlisted_counter(&[]), lab.plain_counter());
    let doomed = first.start(Mode::Plain);
    assert_eq!((first.wire().call("add", 1), second.wire().call("add", 2)), (1, 2));
    let caller = caller(&lab, &corbaloc(&[&first, &second]), &[]);
    let trial = caller.start(mode);
    let ask = || caller.wire().get("total_of_next");
    assert_eq!(ask(), 1);
    doomed.kill();
    assert!([RAISED, 2].contains(&ask()), "one call may find the connection broken");
    assert_eq!([ask(), ask(), ask()], [2; 3]);
    trial.replace_all();
    assert_eq!(ask(), 2);
}
with_control!(calls_go_to_the_second_address_of_a_reference_once_the_first_is_dead);

fn oneways_to_a_peer_that_has_died_soon_raise(mode: Mode) {
    let lab = Lab::new();
    let subscriber = lab.unlisted_counter(&[]);
    let doomed = subscriber.start(Mode::Plain);
    let caller = caller(&lab, &corbaloc(&[&subscriber]), &[]);
    let trial = caller.start(mode);
    let mut wire = caller.wire();
    assert_eq!(wire.get("bump_next"), SENT);
    await_total(&subscriber, 1);
    doomed.kill();
    wait_until("a oneway to raise", || wire.get("bump_next") == RAISED);
    assert_eq!([(); 3].map(|()| wire.get("bump_next")), [RAISED; 3]);
    trial.replace_all();
    assert_eq!(wire.get("bump_next"), RAISED);
}
with_control!(oneways_to_a_peer_that_has_died_soon_raise);

fn a_peer_calls_back_over_the_connection_that_the_server_opened(mode: Mode) {
    const BIDIRECTIONAL: [[&str; 2]; 4] = [
        ["-ORBofferBiDirectionalGIOP", "1"],
        ["-ORBacceptBiDirectionalGIOP", "1"],
        ["-ORBclientTransportRule", "* tcp,bidir"],
        ["-ORBserverTransportRule", "* tcp,bidir"],
    ];
    let lab = Lab::new();
    let peer = lab.unlisted_counter(BIDIRECTIONAL.as_flattened());
    peer.start(Mode::Plain);
    let caller = caller(&lab, &peer.call(&["twin"]), BIDIRECTIONAL.as_flattened());
    caller.configure("concurrent = ['be_called_back']");
    let trial = caller.start(mode);
    assert_eq!(caller.wire().call("be_called_back", 4), 4);
    trial.replace_all();
    assert_eq!([&caller, &peer].map(|it| it.wire().get("total")), [4; 2]);
}
with_control!(a_peer_calls_back_over_the_connection_that_the_server_opened);

/// A reactor, and a peer for it that answers only when the test says so.
fn reactor<'lab>(lab: &'lab Lab, settings: &str) -> (Service<'lab>, Peer) {
    let peer = Peer::new(lab, Manner::Hold);
    (lab.bare("habit_server", &["simple", &peer.address], &format!("replicas = 2\n{settings}")), peer)
}

fn a_reply_wakes_a_thread_that_was_in_select_before_the_call_was_written(mode: Mode) {
    let lab = Lab::new();
    let (server, peer) = reactor(&lab, "");
    let trial = server.start(mode);
    let mut wire = server.wire();
    wire.send("call_behind_leader", None);
    peer.answer(0, 7);
    assert_eq!(wire.receive().result(), Ok(7));
    trial.replace_all();
    assert_eq!(peer.operations(), ["ask"]);
}
with_control!(a_reply_wakes_a_thread_that_was_in_select_before_the_call_was_written);

fn a_call_that_timed_out_times_out_in_a_replay_although_its_reply_came_later(mode: Mode) {
    let lab = Lab::new();
    let (server, peer) = reactor(&lab, "");
    let trial = server.start(mode);
    assert_eq!(server.wire().get("call_with_time_out"), 0);
    peer.answer(0, 7);
    assert_eq!(server.wire().get("steps_back"), 0, "it goes on serving");
    trial.replace_all();
    assert_eq!(peer.operations(), ["ask"]);
}
with_control!(a_call_that_timed_out_times_out_in_a_replay_although_its_reply_came_later);

fn a_call_after_a_nested_upcall_still_belongs_to_the_outer_request(mode: Mode) {
    let lab = Lab::new();
    let (server, peer) = reactor(&lab, "concurrent = ['call_twice_while_serving']");
    let trial = server.start(mode);
    let mut wire = server.wire();
    wire.send("call_twice_while_serving", None);
    peer.await_calls(1);
    assert_eq!(server.wire().get("steps_back"), 0, "the waiting thread serves another request");
    peer.answer(0, 3);
    peer.answer(1, 4);
    assert_eq!(wire.receive().result(), Ok(7));
    assert_eq!(peer.operations(), ["first", "second"]);
    trial.replace_all();
    assert_eq!(peer.operations(), ["first", "second"]);
}
with_control!(a_call_after_a_nested_upcall_still_belongs_to_the_outer_request);

fn two_calls_are_under_way_on_one_connection_at_once(mode: Mode) {
    let lab = Lab::new();
    let (server, peer) = reactor(&lab, "");
    let trial = server.start(mode);
    let mut wire = server.wire();
    wire.send("call_twice_at_once", None);
    peer.answer(1, 4);
    peer.answer(0, 3);
    assert_eq!(wire.receive().result(), Ok(7));
    trial.replace_all();
    let mut calls = peer.operations();
    calls.sort();
    assert_eq!(calls, ["first", "second"]);
}
with_control!(two_calls_are_under_way_on_one_connection_at_once);

fn a_connect_that_does_not_block_is_given_up_when_the_server_says(mode: Mode) {
    const TIMED_OUT: i64 = -1;
    let lab = Lab::new();
    // With its queue full, a listener answers no further attempt.
    let deaf = lab.listener();
    nix::sys::socket::listen(&deaf, nix::sys::socket::Backlog::new(0).unwrap()).unwrap();
    let address = deaf.local_addr().unwrap();
    let _queued = std::net::TcpStream::connect(address).unwrap();
    let server = lab.bare("threaded_server", &["--peer", &address.port().to_string()], "replicas = 2");
    let trial = server.start(mode);
    assert_eq!(server.wire().call("reach_peer", 50), TIMED_OUT);
    trial.replace_all();
    assert_eq!(server.wire().call("add", 1), 1);
}
with_control!(a_connect_that_does_not_block_is_given_up_when_the_server_says);
