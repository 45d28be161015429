//! The stand-in daemon answers as the real ones did.

mod recording;

use spread_stand_in::Daemon;
use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

fn replay(name: &str, version: &str) {
    let daemon = Daemon::start().unwrap();
    let mut sockets = HashMap::new();
    for (index, mut event) in recording::load(name, version).into_iter().enumerate() {
        let context = format!("event {index} of {name}-{version}");
        let socket = sockets
            .entry(event.client.clone())
            .or_insert_with(|| TcpStream::connect(("127.0.0.1", daemon.port())).unwrap());
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        match event.op.as_str() {
            "open" => socket.set_nodelay(true).unwrap(),
            "send" => socket.write_all(&event.bytes).unwrap(),
            "close" => socket.shutdown(Shutdown::Both).unwrap(),
            "eof" => assert_eq!(socket.read(&mut [0]).unwrap(), 0, "{context}"),
            _ => {
                // A daemon's version, its choice of name and the first two words of a view's id are its own affair.
                let own_affair = match event.meaning["members"].as_array() {
                    Some(members) => 48 + 32 * members.len()..56 + 32 * members.len(),
                    None if event.meaning["accept"] == 1 => 1..4,
                    None => 0..0,
                };
                if event.client == "anon" && event.meaning["accept"] == 1 {
                    event.bytes.truncate(4);
                }
                let mut answer = vec![0; event.bytes.len()];
                socket.read_exact(&mut answer).expect(&context);
                answer[own_affair.clone()].copy_from_slice(&event.bytes[own_affair]);
                assert_eq!(answer, event.bytes, "{context}");
            }
        }
    }
}

#[test]
fn handshakes_match_the_recordings() {
    recording::VERSIONS.into_iter().for_each(|version| replay("connect", version));
}

#[test]
fn groups_and_messages_match_the_recordings() {
    recording::VERSIONS.into_iter().for_each(|version| replay("group", version));
}
