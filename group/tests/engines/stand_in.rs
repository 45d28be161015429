//! The `spread` engine against a daemon that is absent, dies, lies or is in a hurry.

use crate::bed::{Bed, WaitCell};
use crate::member::{LIMIT, Member, until};
use group::frame::{Codec, Item};
use group::{Delivery, Error, Hint, Kind, MemberId, MemberKind, Options};
use spread_client::{Connection, Data, Message, Service};
use spread_stand_in::Daemon;
use std::io::{Read, Write};

/// The Spread group that all of a MEAD group's members join.
pub fn spread_group(bed: &Bed) -> String {
    format!("mead.{:.7}.{:016x}", bed.options.group, digest(&bed.options.group))
}

pub fn digest(name: &str) -> u64 {
    u64::from_le_bytes(blake3::hash(name.as_bytes()).as_bytes()[..8].try_into().unwrap())
}

/// A plain Spread client of the bed's stand-in, which has joined these groups.
pub fn client(bed: &Bed, name: &str, groups: &[&str]) -> Connection {
    let WaitCell::StandIn(daemon) = &bed.cell else { unreachable!() };
    let mut client =
        Connection::connect(&daemon.address().parse().unwrap(), &spread_client::Options::named(name)).unwrap();
    client.stream().set_read_timeout(Some(LIMIT)).unwrap();
    for group in groups {
        client.join(group).unwrap();
        while !matches!(client.receive().unwrap(), Message::View(view) if view.group == *group) {}
    }
    client
}

pub fn next_data(client: &mut Connection) -> Data {
    loop {
        if let Message::Data(data) = client.receive().unwrap() {
            return data;
        }
    }
}

fn at(address: &str) -> Options {
    let kind = Kind::Spread { address: address.into(), delivery: Delivery::Agreed };
    Options { group: "bank".into(), member_kind: MemberKind::Reader, kind, key: None }
}

#[test]
fn a_lost_daemon_is_named_and_rejoined_when_it_returns() {
    let daemon = Daemon::start().unwrap();
    let (port, address) = (daemon.port(), daemon.address());
    let mut member = Member::open(&at(&address));
    until([&mut member], |[member]| member.view.is_some());
    let old_id = member.id();
    drop(daemon);
    until([&mut member], |[member]| member.losses().iter().any(|reason| reason.contains("cannot connect")));
    assert!(member.losses().iter().all(|reason| reason.contains(&address)));
    member.publish(0, 10);

    let mut daemon = None;
    until([&mut member], |[member]| {
        daemon = daemon.take().or_else(|| Daemon::start_on(port).ok());
        member.view.is_some()
    });
    member.publish(1, 10);
    until([&mut member], |[member]| !member.records.is_empty());
    assert_eq!(member.records, [(member.id(), 1)]);
    assert_ne!(member.id(), old_id);
}

#[test]
fn an_absent_daemon_is_a_loss_but_a_wrong_address_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("4803").display().to_string();
    let mut member = Member::open(&at(&path));
    until([&mut member], |[member]| !member.losses().is_empty());
    assert!(member.losses()[0].starts_with(&format!("the Spread daemon at {path}: cannot connect")));
    assert!(matches!(group::open(&at("host:4803")), Err(Error::Address(_))));
}

#[test]
fn a_refusal_and_a_broken_frame_are_reported_and_retried() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut member = Member::open(&at(&format!("{}@127.0.0.1", listener.local_addr().unwrap().port())));
    let broken = [&b"\x05NULL \x01\x05\x00\x01\x05#a#d1"[..], &[0x7f; 48]].concat();
    for (answer, reason) in [(&b"\xfd"[..], "too many connections"), (&broken, "a frame that claims")] {
        let (mut socket, _) = listener.accept().unwrap();
        socket.read_exact(&mut [0; 15]).unwrap();
        socket.write_all(answer).unwrap();
        until([&mut member], |[member]| member.losses().iter().any(|loss| loss.contains(reason)));
    }
}

#[test]
fn a_reader_whose_program_is_busy_or_briefly_stopped_is_not_cut_off() {
    let bed = Bed::stand_in();
    let [mut sender, mut busy] = bed.readers();
    let mut child = bed.spawn("serve", MemberKind::Reader);
    let stopped = child.id();
    // The sender waits only for readers whose hello it has heard, so the test waits for one too.
    until([&mut sender], |[sender]| sender.members().contains(&stopped));
    let mut listener = client(&bed, "tap", &[&spread_group(&bed)]);
    let _prompts_hellos = bed.join(MemberKind::Caller);
    while MemberId(digest(&next_data(&mut listener).sender)) != stopped {}
    sender.publish(0, 0);
    until([&mut sender], |[sender]| sender.records.len() == 1);

    sender.engine.set_patience(LIMIT);
    child.stop();
    (1..4000).for_each(|number| sender.publish(number, 4000));
    assert!(sender.engine.backlog() > 0);
    child.signal(libc::SIGCONT);
    until([&mut sender], |[sender]| sender.records.len() == 4000);
    until([&mut busy], |[busy]| busy.records.len() == 4000);
    assert!(busy.losses().is_empty() && busy.members().contains(&stopped));
}

#[test]
fn many_busy_senders_do_not_overrun_the_daemons_queue_for_a_stopped_reader() {
    const RECORDS: u64 = 120;
    let bed = Bed::stand_in();
    let [mut reader] = bed.readers();
    let mut senders: Vec<_> = (0..30).map(|_| bed.join(MemberKind::Caller)).collect();
    let mut listener = client(&bed, "tap", &[&spread_group(&bed)]);
    let mut child = bed.spawn("serve", MemberKind::Reader);
    let stopped = child.id();
    // A sender waits only for readers whose hello it has heard. The daemon puts this message behind that hello.
    while MemberId(digest(&next_data(&mut listener).sender)) != stopped {}
    drop(listener);
    until([&mut reader], |[reader]| reader.members().contains(&stopped));
    for sender in &mut senders {
        reader.send(sender.id(), 0, 0, None);
        until([&mut *sender], |[sender]| !sender.directs.is_empty());
        sender.engine.set_patience(LIMIT);
    }

    child.stop();
    for number in 0..RECORDS {
        senders.iter_mut().for_each(|sender| sender.publish(number, 10_000));
    }
    // Once the running reader has a record that was sent after all those, the daemon has queued or dropped them.
    reader.publish(0, 0);
    until([&mut reader], |[reader]| !reader.numbers_from(reader.id()).is_empty());
    child.signal(libc::SIGCONT);
    until([&mut reader], |[reader]| reader.records.len() > senders.len() * RECORDS as usize);
    assert!(reader.members().contains(&stopped));
}

#[test]
fn queued_records_share_a_frame_and_only_hinted_ones_use_the_weaker_service() {
    let cases = [
        (Delivery::Safe, vec![(Service::Safe, 3)]),
        (Delivery::Agreed, vec![(Service::Agreed, 3)]),
        (Delivery::Fifo, vec![(Service::Fifo, 2), (Service::Agreed, 1)]),
        (Delivery::Reliable, vec![(Service::Reliable, 2), (Service::Agreed, 1)]),
    ];
    for (wanted, expected) in cases {
        let mut bed = Bed::stand_in();
        let Kind::Spread { delivery, .. } = &mut bed.options.kind else { unreachable!() };
        *delivery = wanted;
        let mut tap = client(&bed, "tap", &[&format!("{}.r", spread_group(&bed))]);
        let [mut reader] = bed.readers();
        let (head, body) = crate::member::message(1, 10);
        let hint = Some(Hint { channel: 1, serial: 1 });
        let services: Vec<_> = expected.iter().flat_map(|&(service, records)| vec![service; records]).collect();
        // A worker that happens to be awake takes records before the flush, so not every round shares frames.
        let shares = |round: usize| {
            [hint, hint, None].into_iter().for_each(|hint| reader.engine.publish(&head, &body, hint));
            reader.engine.flush();
            let (mut frames, mut used) = (0, Vec::new());
            while used.len() < services.len() {
                let data = next_data(&mut tap);
                let frame = Codec::new("", None).decode(reader.id(), data.data.into()).unwrap();
                used.extend(frame.items.iter().filter(|item| matches!(item, Item::Whole { .. })).map(|_| data.service));
                frames += 1;
            }
            assert_eq!(used, services);
            until([&mut reader], |[reader]| reader.records.len() == round * services.len());
            frames == expected.len()
        };
        assert!((1..=20).any(shares), "the records never shared frames under {wanted:?}");
    }
}
