//! A daemon that is absent, refuses, dies or talks nonsense.

use crate::clients::Clients;
use crate::cluster::{Cluster, await_strength};
use crate::network::Network;
use spread_stand_in::Daemon;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use system_tests::{Lab, wait_for};

/// What a daemon that has no room for another session answers in the handshake.
const REJECT_QUOTA: i8 = -3;
/// A whole handshake: the one method of authentication, acceptance, version 5.0.1 and the private group.
const WELCOME: &[u8] = b"\x05NULL \x01\x05\x00\x01\x05#x#d1";

test_on!(an_absent_daemon_is_named_and_awaited: corosync, spread);
fn an_absent_daemon_is_named_and_awaited(network: Network) {
    let cluster = Cluster::new(network, &[]);
    let [early, second, third] = cluster.all();
    cluster.found();
    cluster.network.hosts("kill", &[early.number]);
    let [supervisor, ..] = cluster.all().map(|host| host.up());
    supervisor.await_output(cluster.network.daemon_name());
    assert_eq!(early.await_note(cluster.network.daemon_name()).state, "no-quorum");
    await_strength(&[second, third]);

    cluster.network.hosts("restart", &[early.number]);
    cluster.await_whole();
    assert_eq!(early.call(&["deposit", "savings", "1"]), "1");
}

/// A child that another test is just starting holds the old listener until it calls `exec`.
fn start_again(port: u16) -> Daemon {
    wait_for("the daemon's port to come free", || Daemon::start_on(port).ok())
}

#[test]
fn calls_wait_while_the_daemon_of_all_hosts_is_dead() {
    let claims = Lab::new();
    let port = claims.port();
    let (cluster, daemon) = (Cluster::new(Network::Port(port), &[]), Daemon::start_on(port).unwrap());
    cluster.up();
    let clients = Clients::on(&cluster.all());

    drop(daemon);
    for host in cluster.all() {
        host.await_note(&format!("the Spread daemon at {port}@127.0.0.1"));
        host.await_state("no-quorum");
    }
    let _daemon = start_again(port);
    cluster.await_whole();
    clients.advance();
    clients.finish();
}

fn accept_and_say(listener: &TcpListener, answer: &[u8]) -> TcpStream {
    let (mut socket, _) = wait_for("MEAD to try the daemon", || listener.accept().ok());
    assert_ne!(socket.read(&mut [0; 64]).unwrap(), 0, "the client opens the handshake");
    socket.write_all(answer).unwrap();
    socket
}

/// Gives every attempt this answer until the status has `words`, and then lets a sound daemon take the port.
fn outlives_a_daemon_that_says(answer: &[u8], words: &str) {
    let claims = Lab::new();
    let listener = claims.listener();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    let cluster = Cluster::new(Network::Port(port), &[]);
    let [first, second, third] = cluster.all();
    first.up();
    let mut sockets = Vec::new();
    first.await_status("a note that names the daemon and the cause", |status| {
        sockets.push(accept_and_say(&listener, answer));
        status.notes.iter().any(|note| note.contains(&format!("daemon at {port}@")) && note.contains(words))
    });

    drop((listener, sockets));
    let _daemon = start_again(port);
    second.up();
    third.up();
    cluster.await_whole();
    assert_eq!(first.call(&["deposit", "savings", "1"]), "1");
}

#[test]
fn a_daemon_that_refuses_is_named_and_tried_again() {
    outlives_a_daemon_that_says(&REJECT_QUOTA.to_le_bytes(), "too many connections");
}

#[test]
fn a_daemon_that_sends_a_broken_frame_is_named_and_tried_again() {
    outlives_a_daemon_that_says(&[WELCOME, &[0x7f; 48]].concat(), "the daemon sent");
}
