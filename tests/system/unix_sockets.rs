//! GIOP over Unix sockets, to a service and from it.

use system_tests::paths::text;
use system_tests::{Lab, Manner, Mode, Peer};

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
