//! The client on real sockets.

use spread_client::{Address, Cause, Connection, Error, Message, Multicast, Options, Service, wire};
use spread_stand_in::Daemon;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixListener;
use std::time::Duration;

fn connect(daemon: &Daemon, name: &str) -> Connection {
    Connection::connect(&daemon.address().parse().unwrap(), &Options::named(name)).unwrap()
}

/// Connects through a Unix socket to a daemon that accepts, sends `then`, and closes.
fn scripted(then: Vec<u8>) -> Connection {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("4803");
    let listener = UnixListener::bind(&path).unwrap();
    let daemon = std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.read_exact(&mut [0; 6]).unwrap();
        socket.write_all(b"\x09PWORD IP ").unwrap();
        let mut choice = [0; 90];
        socket.read_exact(&mut choice).unwrap();
        assert!(choice.starts_with(b"IP\0"));
        socket.write_all(&[b"\x01\x04\x04\x00\x05#a#d1", &then[..]].concat()).unwrap();
    });
    let client = Connection::connect(&Address::Unix(path), &Options::named("a")).unwrap();
    daemon.join().unwrap();
    client
}

fn header(kind: u32, count: u32, length: u32) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &[0; 32], &count.to_be_bytes(), &[0; 4], &length.to_be_bytes()].concat()
}

#[test]
fn all_six_services_arrive() {
    let daemon = Daemon::start().unwrap();
    let (mut alice, mut bob) = (connect(&daemon, "alice"), connect(&daemon, "bob"));
    for service in Service::ALL {
        alice.multicast(&Multicast::new(service, &[bob.private_group()], b"x")).unwrap();
        assert!(matches!(bob.receive().unwrap(), Message::Data(data) if data.service == service));
    }
}

#[test]
fn the_largest_message_arrives_and_a_larger_one_never_reaches_the_daemon() {
    let daemon = Daemon::start().unwrap();
    let mut alice = connect(&daemon, "alice");
    let data = vec![7; 143_121];
    let refused = alice.multicast(&Multicast::new(Service::Agreed, &["#alice#d1"], &data));
    assert!(matches!(refused, Err(Error::TooLarge { size: 143_121, limit: 143_120 })));
    let refused = alice.multicast(&Multicast::new(Service::Agreed, &["g"; 44], b""));
    assert!(matches!(refused, Err(Error::TooManyGroups(44))));
    assert!(matches!(alice.join("#bob#d1"), Err(Error::Name { .. })));

    alice.multicast(&Multicast::new(Service::Agreed, &["#alice#d1"], &data[1..])).unwrap();
    assert!(matches!(alice.receive().unwrap(), Message::Data(message) if message.data == data[1..]));
    assert!(!daemon.has_aborted());
}

#[test]
fn a_non_blocking_client_keeps_what_the_socket_does_not_take() {
    let daemon = Daemon::start().unwrap();
    let mut alice = connect(&daemon, "alice");
    alice.stream().set_nonblocking(true).unwrap();
    for fill in 0..100 {
        alice.multicast(&Multicast::new(Service::Fifo, &["#alice#d1"], &[fill; wire::max_data(1)])).unwrap();
    }
    let mut next = 0;
    while next < 100 {
        alice.flush().unwrap();
        if let Some(Message::Data(message)) = alice.try_receive().unwrap() {
            assert!(message.data == [next; wire::max_data(1)]);
            next += 1;
        }
    }
    assert_eq!(alice.unsent(), 0);
}

#[test]
fn a_client_that_does_not_read_is_disconnected() {
    let daemon = Daemon::start().unwrap();
    let (mut idle, mut busy) = (connect(&daemon, "idle"), connect(&daemon, "busy"));
    idle.join("g").unwrap();
    idle.receive().unwrap();
    busy.join("g").unwrap();
    busy.receive().unwrap();
    for _ in 0..3000 {
        busy.multicast(&Multicast::new(Service::Agreed, &["#idle#d1"], &[0; 10_000])).unwrap();
    }
    assert!(
        matches!(busy.receive().unwrap(), Message::View(view) if view.cause == Cause::Disconnect("#idle#d1".into()))
    );
}

#[test]
fn a_closed_connection_is_an_error_for_reads_and_writes() {
    let mut client = scripted(header(0x10, 0, 100));
    assert!(matches!(client.receive(), Err(Error::Closed)));
    assert!(matches!(client.join("g"), Err(Error::Closed)));
}

#[test]
fn broken_frames_are_errors() {
    for frame in [header(0x10, 0, u32::MAX), header(0x10, u32::MAX, 0), header(0x30, 0, 0), header(0x1100, 0, 0)] {
        assert!(matches!(scripted(frame).receive(), Err(Error::Protocol(_))));
    }
}

#[test]
fn a_rejection_gives_back_the_request() {
    let names = [[b'g'; 1].as_slice(), &[0; 31], b"#a#d1", &[0; 27]].concat();
    let frame = [header(0x40_0000, 2, 2), vec![0, 0, 0, 0x10], names, b"hi".into()].concat();
    assert_eq!(scripted(frame).receive().unwrap(), Message::Rejected { groups: vec!["g".into()], data: b"hi".into() });
}

#[test]
fn a_silent_daemon_times_out() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = Address::Tcp { host: "127.0.0.1".into(), port: listener.local_addr().unwrap().port() };
    let outcome = Connection::connect(&address, &Options { timeout: Duration::from_millis(50), ..Options::default() });
    assert!(matches!(outcome, Err(Error::Io(error)) if error.kind() == ErrorKind::TimedOut));
}
