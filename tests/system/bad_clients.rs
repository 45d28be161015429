//! A client that misbehaves harms only itself.

use std::io::Write;
use std::net::Shutdown;
use system_tests::wire::{Dialect, REQUEST, Wire};
use system_tests::{Crowd, Lab, Process, Service, private_memory, wait_until};

/// Runs `misbehave` against a gateway while good clients call, and checks that neither they nor a replica suffered.
fn among_good_clients(settings: &str, misbehave: impl FnOnce(&Service, &Process)) {
    let lab = Lab::capped(512);
    let counter = lab.counter("counter", &[], settings);
    let replicas = counter.start_replicas(2);
    let gateway = counter.start_gateway();
    let crowd = Crowd::of(&counter, 2, &["--rate", "200"]);
    misbehave(&counter, &gateway);
    crowd.advance();
    let total = crowd.finish();
    assert_eq!(counter.try_call(system_tests::Route::Library, &["total"]).success(), total.to_string());
    assert!(replicas.iter().chain([&gateway]).all(|process| process.exit_code().is_none()));
}

#[test]
fn bytes_that_are_not_giop_close_that_connection() {
    among_good_clients("", |counter, _| {
        let header = |kind, length| Dialect::USUAL.header(kind, length);
        let unknown_version = Dialect { minor: 9, little_endian: true }.header(REQUEST, 0);
        let bad_request = [header(REQUEST, 16), vec![0xff; 16]].concat();
        for bytes in [vec![0; 64], unknown_version, header(99, 0), header(REQUEST, u32::MAX), bad_request] {
            let mut wire = counter.wire();
            assert!(wire.get("total") > 0);
            wire.write(&bytes);
            wire.await_close();
        }
    });
}

#[test]
fn tls_and_http_are_refused_by_name() {
    among_good_clients("", |counter, gateway| {
        let hello = [&[0x16, 3, 1, 0, 60, 1, 0, 0, 56, 3, 3][..], &[7; 54]].concat();
        for (bytes, name) in [(&hello[..], "TLS"), (b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n", "HTTP")] {
            // Complaints are rationed, so one may go unsaid.
            wait_until(name, || {
                let mut wire = counter.wire();
                wire.write(bytes);
                wire.await_close();
                gateway.output().contains(name)
            });
        }
    });
}

#[test]
fn half_a_message_is_left_waiting_and_never_takes_effect() {
    among_good_clients("", |counter, _| {
        let (mut slow, mut quitter) = (counter.wire(), counter.wire());
        let (read, write) = (slow.request("total", None).bytes(), quitter.request("add", Some(1000)).bytes());
        slow.write(&read[..20]);
        quitter.write(&write[..write.len() - 1]);
        assert!(counter.wire().get("total") > 0);

        quitter.stream.shutdown(Shutdown::Write).unwrap();
        quitter.await_close();
        slow.write(&read[20..]);
        assert!(slow.receive().result().is_ok());
    });
}

#[test]
fn nothing_is_allocated_on_the_word_of_a_length_field() {
    among_good_clients("", |counter, gateway| {
        let mapped = || {
            let sizes = std::fs::read_to_string(format!("/proc/{}/statm", gateway.pid)).unwrap();
            sizes.split(' ').next().unwrap().parse::<u64>().unwrap() * 4096
        };
        let before = mapped();
        let mut wires: Vec<_> = (0..20).map(|_| counter.wire()).collect();
        wires.iter_mut().for_each(|wire| wire.write(&Dialect::USUAL.header(REQUEST, 200_000_000)));
        assert!(counter.wire().get("total") > 0);
        assert!(mapped() < before + 200_000_000, "the gateway grew from {before} to {} bytes", mapped());
    });
}

#[test]
fn a_client_that_stops_reading_holds_up_nobody_and_fills_no_memory() {
    among_good_clients("", |counter, gateway| {
        let mut wire = counter.wire();
        let requests: Vec<_> = (0..2000).flat_map(|_| wire.request("blob", Some(200_000)).bytes()).collect();
        wire.write(&requests);
        // Each of these calls queues behind whatever the service has taken of the flood.
        let mut other = counter.wire();
        (0..200).for_each(|_| assert!(other.get("total") > 0));
        let memory = private_memory(gateway.pid);
        assert!(memory < 200_000_000, "the gateway holds {memory} bytes of 400 MB that were asked for");
    });
}

#[test]
fn a_message_over_max_message_is_refused_at_its_header() {
    among_good_clients("max_message = '64KiB'", |counter, gateway| {
        let mut wire = counter.wire();
        wire.write(&Dialect::USUAL.header(REQUEST, 70_000));
        wire.await_close();
        gateway.await_output("max_message");
    });
}

#[test]
fn unfinished_messages_over_max_unfinished_are_cut_off() {
    among_good_clients("max_message = '1MiB'\nmax_unfinished = '2MiB'", |counter, gateway| {
        let most_of_a_message = [Dialect::USUAL.header(REQUEST, 1_000_000), vec![0; 900_000]].concat();
        let mut wires: Vec<_> = (0..6).map(|_| counter.wire()).collect();
        wires.iter_mut().for_each(|wire| _ = wire.stream.write_all(&most_of_a_message));
        gateway.await_output("max_unfinished");
    });
}

#[test]
fn connections_over_max_connections_are_refused_until_there_is_room() {
    among_good_clients("max_connections = 10", |counter, gateway| {
        let admitted = || {
            let mut wire = Wire::try_connect(counter.socket_address(), "Counter").ok()?;
            wire.try_call("total", None).ok().map(|_| wire)
        };
        let wires: Vec<_> = std::iter::from_fn(admitted).take(11).collect();
        assert_eq!(wires.len(), 9, "a good client has the tenth");
        gateway.await_output("max_connections");
        drop(wires);
        wait_until("room", || admitted().is_some());
    });
}
