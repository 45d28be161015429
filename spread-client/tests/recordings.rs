//! The client writes what real daemons were sent, and understands what they answered.

mod recording;

use proptest::test_runner::{Config, RngSeed};
use recording::{Event, VERSIONS};
use serde_json::{Value, json};
use spread_client::{
    ByteOrder, Cause, Connection, Error, Message, Multicast, Options, Refusal, Request, Service, wire,
};
use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Read, Write};
use std::rc::Rc;

/// Plays the daemon's side one byte at a time, and notes each write.
struct Playback {
    answers: VecDeque<u8>,
    writes: Rc<RefCell<Vec<Vec<u8>>>>,
}

impl Read for Playback {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.answers.read(&mut buffer[..1])
    }
}

impl Write for Playback {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writes.borrow_mut().push(bytes.into());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn bytes_of(events: &[&Event], op: &str) -> Vec<Vec<u8>> {
    events.iter().filter(|event| event.op == op).map(|event| event.bytes.clone()).collect()
}

/// Runs one client's part, and gives what it wrote.
fn play(events: &[&Event], version: &str) -> Result<Vec<Vec<u8>>, Error> {
    let writes = Rc::default();
    let playback = Playback { answers: bytes_of(events, "recv").concat().into(), writes: Rc::clone(&writes) };
    let name = events[1].meaning["private_name"].as_str().unwrap();
    let mut client = Connection::over(playback, &Options { byte_order: ByteOrder::Little, ..Options::named(name) })?;
    assert_eq!(client.private_group(), events[4].meaning["private_group"]);
    assert_eq!(client.daemon_version().to_string(), version);

    for Event { op, meaning, .. } in &events[5..] {
        match op.as_str() {
            // A connection keeps one byte order; only the recording changes it on the way.
            "send" if meaning["header_order"] == "big" => with_request(meaning, |request| {
                let mut frame = Vec::new();
                wire::encode(request, client.private_group(), ByteOrder::Big, &mut frame).unwrap();
                writes.borrow_mut().push(frame);
            }),
            "send" => with_request(meaning, |request| client.request(request).unwrap()),
            "recv" => assert_eq!(describe(client.receive()?), *meaning),
            _ => assert!(matches!(client.receive(), Err(Error::Closed))),
        }
    }
    Ok(writes.take())
}

fn service_name(service: Service) -> String {
    format!("{service:?}").to_uppercase()
}

fn with_request(meaning: &Value, send: impl FnOnce(&Request)) {
    let groups: Vec<_> = meaning["groups"].as_array().unwrap().iter().map(|group| group.as_str().unwrap()).collect();
    send(&match meaning["type"].as_str().unwrap() {
        "JOIN" => Request::Join(groups[0]),
        "LEAVE" => Request::Leave(groups[0]),
        "KILL" => Request::Disconnect,
        kind => Request::Multicast(Multicast {
            service: Service::ALL.into_iter().find(|&service| kind.starts_with(&service_name(service))).unwrap(),
            groups: &groups,
            message_type: meaning["mess_type"].as_u64().unwrap() as u16,
            self_discard: kind.ends_with("SELF_DISCARD"),
            data: meaning["data"].as_str().unwrap().as_bytes(),
        }),
    });
}

/// A message in the words of the recordings.
fn describe(message: Message) -> Value {
    match message {
        Message::Data(data) => {
            let kind = service_name(data.service) + if data.self_discard { "|SELF_DISCARD" } else { "" };
            let text = String::from_utf8(data.data).unwrap();
            let mut meaning = json!({
                "type": kind, "name": data.sender, "groups": data.groups, "mess_type": data.message_type, "data": text,
            });
            if data.byte_order == ByteOrder::Big {
                meaning["hint_order"] = "big".into();
            }
            meaning
        }
        Message::View(view) => {
            let (cause, sets, own) = match view.cause {
                Cause::Join(member) => ("JOIN", vec![vec![member]], 0),
                Cause::Leave(member) => ("LEAVE", vec![vec![member]], 0),
                Cause::Disconnect(member) => ("DISCONNECT", vec![vec![member]], 0),
                Cause::Network { sets, own } => ("NETWORK", sets, own),
            };
            let offset: usize = sets[..own].iter().map(|set| 4 + 32 * set.len()).sum();
            json!({
                "type": format!("CAUSED_BY_{cause}|REG_MEMB"), "name": view.group, "group_id": view.id.0,
                "members": view.members, "vs_sets": sets, "own_set_offset": offset,
            })
        }
        Message::Transition { group, id } => json!({"type": "TRANSITION", "name": group, "group_id": id.0}),
        Message::Left { group } => json!({"type": "CAUSED_BY_LEAVE", "name": group}),
        Message::Rejected { .. } => panic!("no recording has a rejection"),
    }
}

fn part_of<'a>(events: &'a [Event], client: &str) -> Vec<&'a Event> {
    events.iter().filter(|event| event.client == client).collect()
}

#[test]
fn every_accepted_conversation_is_repeated_byte_for_byte() {
    let mut conversations = 0;
    for version in VERSIONS {
        for events in ["connect", "group", "partition"].map(|name| recording::load(name, version)) {
            let accepted = events.iter().filter(|event| event.meaning["accept"] == 1);
            for client in accepted.map(|event| &event.client).collect::<BTreeSet<_>>() {
                let part = part_of(&events, client);
                let (mut expected, written) = (bytes_of(&part, "send"), play(&part, version).unwrap());
                // This client always announces itself as 5.0.1, which both daemons accept.
                expected[0][..3].copy_from_slice(&[5, 0, 1]);
                assert_eq!(written, expected, "{client} with {version}");
                conversations += 1;
            }
        }
    }
    assert_eq!(conversations, 18);
}

#[test]
fn refusals_become_typed_errors() {
    let cases = [
        ("dup", Refusal::NameInUse),
        ("badchar", Refusal::IllegalName),
        ("old", Refusal::Version),
        ("eve", Refusal::Authentication),
    ];
    for version in VERSIONS {
        let events = recording::load("connect", version);
        for (client, expected) in cases {
            let answers = bytes_of(&part_of(&events, client), "recv").concat().into();
            let outcome = Connection::over(Playback { answers, writes: Rc::default() }, &Options::named("x"));
            assert!(matches!(outcome, Err(Error::Refused(refusal)) if refusal == expected), "{client}");
        }
    }
}

#[test]
fn names_that_daemons_refuse_are_not_sent() {
    let events = recording::load("connect", "5.0.1");
    for client in ["badchar", "long"] {
        assert!(matches!(play(&part_of(&events, client), "5.0.1"), Err(Error::Name { .. })));
    }
}

#[test]
fn a_big_endian_daemons_view_reads_the_same() {
    let events = recording::load("group", "5.0.1");
    let little = &events.iter().find(|event| event.meaning["group_id"][2] == 1).unwrap().bytes;
    let mut big = little.clone();
    for at in [0, 36, 40, 44, 80, 84, 88, 92, 96, 100] {
        big[at..at + 4].reverse();
    }
    for marker in [0, 3, 40, 43] {
        big[marker] &= 0x7f;
    }
    assert_eq!(wire::decode(&big).unwrap().unwrap(), wire::decode(little).unwrap().unwrap());
}

proptest::proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_damaged_frame_never_panics_the_decoder(pick: usize, damage: [(usize, u8); 3]) {
        thread_local!(static EVENTS: Vec<Event> = recording::load("partition", "5.0.1"));
        let mut frame = EVENTS.with(|events| events[pick % events.len()].bytes.clone());
        frame.resize(frame.len().max(48), 0);
        for (at, byte) in damage {
            let at = at % frame.len();
            frame[at] = byte;
        }
        if let Ok(Some((_, used))) = wire::decode(&frame) {
            assert!((48..=frame.len()).contains(&used));
        }
    }
}
