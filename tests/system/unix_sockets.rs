//! GIOP over Unix sockets, to a service and from it, and other protocols on a server's Unix sockets.

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use std::io::{IoSlice, Read, Write, read_to_string};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use system_tests::paths::text;
use system_tests::{Lab, Manner, Mode, PATIENCE, Peer, Service, wait_for, wait_until};

fn calls_through_a_reference_with_a_unix_address_are_replicated(mode: Mode) {
    let lab = Lab::new();
    let mut names = lab.names("replicas = 2");
    names.extend_command(&["-ORBendPoint", "giop:unix:", "-ORBunixTransportDirectory", &text(lab.path("sockets"))]);
    let trial = names.start(mode);
    // A client on the same host prefers the Unix address in a reference.
    let shelf = names.nameclt(&["bind_new_context", "shelf"]);
    names.nameclt(&["-ior", &shelf, "bind_new_context", "book"]);
    assert_eq!(names.nameclt(&["-ior", &shelf, "list"]), "book/");
    trial.replace_all();
    assert_eq!(names.nameclt(&["list", "shelf"]), "book/");
    assert_eq!(names.nameclt(&["resolve", "shelf"]), shelf);
    assert_eq!(names.nameclt(&["-ior", &shelf, "list"]), "book/");
}
with_control!(calls_through_a_reference_with_a_unix_address_are_replicated);

fn a_call_to_a_peer_on_a_unix_socket_is_made_once(mode: Mode) {
    let lab = Lab::new();
    let peer = Peer::at_path(&lab.path("peer.socket"), Manner::Echo);
    let server = lab.bare("threaded_server", &["--peer", &peer.address], "replicas = 2");
    let trial = server.start(mode);
    for number in [1, 2] {
        assert_eq!(server.wire().call("tell_peer", number), number);
        trial.replace_all();
    }
    assert_eq!(peer.arguments(), [1, 2]);
}
with_control!(a_call_to_a_peer_on_a_unix_socket_is_made_once);

fn admin_server(lab: &Lab) -> Service<'_> {
    lab.bare("admin_server", &[&text(lab.path("."))], "replicas = 2")
}

#[track_caller]
fn connect(lab: &Lab, name: &str) -> UnixStream {
    let stream = wait_for("the socket to open", || UnixStream::connect(lab.path(name)).ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn a_server_that_speaks_first_sees_its_clients_credentials_and_no_other_connection(mode: Mode) {
    let lab = Lab::new();
    let server = admin_server(&lab);
    server.start(mode);
    let greeting = |count| format!("{} 2 {} {count}", std::process::id(), text(lab.path("./greeter.socket")));
    assert_eq!(read_to_string(connect(&lab, "greeter.socket")).unwrap(), greeting(1));

    let listener_only = connect(&lab, "greeter.socket");
    listener_only.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_to_string(listener_only).unwrap(), greeting(2));
}
with_control!(a_server_that_speaks_first_sees_its_clients_credentials_and_no_other_connection);

fn a_descriptor_and_credentials_that_a_client_sends_reach_the_server(mode: Mode) {
    let lab = Lab::new();
    let server = admin_server(&lab);
    server.start(mode);
    let (client, (kept, passed)) = (connect(&lab, "writer.socket"), UnixStream::pair().unwrap());
    let rights = ControlMessage::ScmRights(&[passed.as_raw_fd()]);
    sendmsg::<()>(client.as_raw_fd(), &[IoSlice::new(b"x")], &[rights], MsgFlags::empty(), None).unwrap();
    drop(passed);
    kept.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(read_to_string(kept).unwrap(), std::process::id().to_string());
}
with_control!(a_descriptor_and_credentials_that_a_client_sends_reach_the_server);

#[test]
fn giop_from_a_client_that_was_silent_at_first_is_replicated() {
    let lab = Lab::new();
    let server = admin_server(&lab);
    let replicas = server.start_replicas(2);
    let mut client = connect(&lab, "giop.socket");
    wait_until("a replica to be handed the connection", || {
        replicas.iter().any(|replica| replica.stderr().contains("giop.socket has a connection"))
    });
    client.write_all(&server.wire().request("add", Some(5)).bytes()).unwrap();
    client.read_exact(&mut [0; 12]).unwrap();
    assert_eq!(server.await_applied(1).contract, "met");
    assert_eq!(server.wire().call("add", 1), 6);
}
