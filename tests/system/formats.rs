//! What earlier versions stored still opens. Each folder that is used here is the `data_dir` of stopped services.

use std::net::{SocketAddr, UdpSocket};
use system_tests::{Lab, Manner, Peer, paths, wait_for};

fn restore(lab: &Lab, folder: &str) {
    let stored = paths::source(&format!("tests/stored/{folder}"));
    lab.run(lab.command("cp").arg("-R").arg(stored).arg(lab.path("data"))).success();
}

fn stored_state_opens(folder: &str, settings: &str) {
    let lab = Lab::new();
    let bank = lab.bank(settings);
    restore(&lab, folder);
    bank.start_replicas(2);
    assert_eq!(bank.call(&["balance", "savings"]), "60");
    assert_eq!(bank.call(&["balance", "travel"]), "7");
}
for_each!(stored_state_opens:
    a_log_of_version_1("1-log", ""),
    a_checkpoint_an_update_and_a_log_of_version_1("1-checkpoint", "state = 'checkpointable'\ncheckpoint.style = 'incremental'"));

/// The peer that the logs in `1-calls` name. Tests take turns at its port by the claim that `Lab::port` uses.
fn logged_peer() -> (Peer, UdpSocket) {
    let address = SocketAddr::from(([127, 0, 0, 1], 19100));
    let claim = wait_for("the logged peer's port", || UdpSocket::bind(address).ok());
    (Peer::at(address, Manner::Echo), claim)
}

/// Commit c61c309 wrote this log and gave this digest, after `read_clock`, `draw`, `tell_tcp 20`, `tell_unix 30`,
/// `tell_both 40`, `read_clock`, `draw` and `tell_both 50`.
#[test]
fn a_log_of_version_1_replays_clocks_random_bytes_and_calls_over_tcp_and_a_unix_socket() {
    let lab = Lab::new();
    let (tcp, _claim) = &logged_peer();
    let unix = Peer::at_path(&lab.path("peer.socket"), Manner::Echo);
    let server = lab.bare("witness_server", &[&tcp.address, &unix.address], "replicas = 2");
    restore(&lab, "1-calls");
    lab.up();
    server.await_strength();
    assert_eq!(server.wire().get("digest"), -2538681043808250733);

    // The log now goes on by the present rules, and new replicas replay both parts.
    let digest = server.wire().call("tell_both", 60);
    server.replace_all(|| assert_eq!(server.wire().get("digest"), digest));
    assert_eq!(tcp.arguments(), [61]);
    // Version 1 logged no call over a Unix socket, so each replay makes those again.
    let is_new = |number: &i64| ![10, 30, 40, 50].contains(number);
    assert_eq!(unix.arguments().into_iter().filter(is_new).collect::<Vec<_>>(), [60]);
}

/// The same commit gave this total after `clock`, `random_number`, `timed_wait 20`, `remember`, `relay 60` and
/// `relay 70`. Unlike the bare server, omniORB sends a `LocateRequest` first, and keeps its connection.
#[test]
fn a_log_of_version_1_replays_the_calls_of_an_orb() {
    const TOTAL: i64 = -4041620249445432496;
    let lab = Lab::new();
    let (peer, _claim) = &logged_peer();
    let front = lab.counter("front", &["--next", &peer.corbaloc()], "replicas = 2");
    restore(&lab, "1-calls");
    lab.up();
    front.await_strength();
    assert_eq!(front.wire().get("total"), TOTAL);

    assert_eq!(front.wire().call("relay", 80), 80);
    front.replace_all(|| assert_eq!(front.wire().get("total"), TOTAL + 80));
    assert_eq!(peer.arguments(), [80]);
}
