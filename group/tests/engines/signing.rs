//! Who may take part: a plain client of the stand-in daemon plays a member whose frames the test chooses.

use crate::bed::Bed;
use crate::member::{Member, assert_one_stream, message, until};
use crate::stand_in::{client, digest, next_data, spread_group};
use group::frame::{Codec, Frame, Item, Route};
use group::{MemberId, MemberKind, Options};
use spread_client::{Connection, Multicast, Service};

struct Puppet {
    client: Connection,
    group: String,
    codec: Codec,
    id: MemberId,
    sequence: u64,
    /// All that it has sent.
    tape: Vec<Vec<u8>>,
}

fn record(number: u64) -> Item {
    let (head, body) = message(number, 10);
    Item::Whole { hint: None, bytes: [&head[..], &body].concat().into() }
}

impl Puppet {
    fn join(bed: &Bed, name: &str) -> Self {
        let group = spread_group(bed);
        let client = client(bed, name, &[&group]);
        let (id, codec) =
            (MemberId(digest(client.private_group())), Codec::new(&bed.options.group, bed.options.key.as_deref()));
        Self { client, group, codec, id, sequence: 0, tape: Vec::new() }
    }

    fn play(&mut self, frame: &[u8]) {
        self.client.multicast(&Multicast::new(Service::Agreed, &[&self.group], frame)).unwrap();
        self.tape.push(frame.into());
    }

    fn say(&mut self, route: Route, item: Item) {
        self.sequence += 1;
        self.play(
            &self.codec.encode(self.id, &Frame { route, session: 42, sequence: self.sequence, items: vec![item] }),
        );
    }

    /// Answers one reader's challenge, as a caller with the key does.
    fn prove(&mut self, reader: MemberId) {
        self.say(Route::Everyone, Item::Hello { is_reader: false, challenge: 1 });
        let challenge = loop {
            let data = next_data(&mut self.client);
            let frame = self.codec.decode(reader, data.data.into());
            if let Some(&Item::Hello { challenge, .. }) = frame.as_ref().ok().and_then(|frame| frame.items.last()) {
                break challenge;
            }
        };
        self.say(Route::Everyone, Item::Echo(challenge));
    }
}

/// A session in which a genuine caller published record 1, and then left.
fn recorded_session(bed: &Bed, reader: &mut Member) -> Vec<Vec<u8>> {
    let mut genuine = Puppet::join(bed, "caller");
    genuine.prove(reader.id());
    genuine.say(Route::Readers, record(1));
    genuine.client.disconnect().unwrap();
    until([reader], |[reader]| reader.records.len() == 1 && reader.members().len() == 1);
    genuine.tape
}

#[test]
fn hosts_whose_keys_differ_say_so_and_take_nothing_from_each_other() {
    let bed = Bed::stand_in().signed();
    let [mut reader] = bed.readers();
    let [mut other, mut keyless] =
        [Some(b"other".to_vec()), None].map(|key| Member::open(&Options { key, ..bed.options.clone() }));
    until([&mut other, &mut keyless], |members| members.iter().all(|member| member.members().len() == 3));
    for (number, member) in [&mut reader, &mut other, &mut keyless].into_iter().enumerate() {
        member.publish(number as u64, 10);
    }
    until([&mut reader, &mut other, &mut keyless], |[reader, other, keyless]| {
        [reader, other, keyless].iter().all(|member| !member.records.is_empty())
            && reader.has_ignored("keys differ")
            && reader.has_ignored("unsigned")
            && other.has_ignored("keys differ")
            && keyless.has_ignored("has no key")
    });
    assert_eq!(
        [&reader, &other, &keyless].map(|member| member.records.clone()),
        [[(reader.id(), 0)], [(other.id(), 1)], [(keyless.id(), 2)]]
    );
}

#[test]
fn a_frame_counts_once_and_only_from_its_sender_to_its_receiver() {
    let bed = Bed::stand_in().signed();
    let [mut a, mut b] = bed.readers();
    let mut puppet = Puppet::join(&bed, "caller");
    puppet.prove(a.id());
    for route in [Route::Readers, Route::ReadersUnordered, Route::Direct(a.id())] {
        puppet.say(route, record(puppet.sequence));
        puppet.play(&puppet.tape.last().unwrap().clone());
    }
    Puppet::join(&bed, "thief").play(&puppet.tape[2]);
    puppet.say(Route::Readers, record(9));
    until([&mut a, &mut b], |readers| {
        readers.iter().all(|reader| reader.records.len() == 3 && reader.has_ignored("forged"))
    });
    assert!(a.has_ignored("seen before") && b.has_ignored("meant for another"));
    assert_eq!([a.numbers_from(puppet.id), b.numbers_from(puppet.id)], [[2, 3, 9]; 2]);
    assert_eq!((a.directs.len(), b.directs.len()), (1, 0));
}

#[test]
fn a_session_replayed_under_its_old_id_is_ignored() {
    let bed = Bed::stand_in().signed();
    let [mut reader] = bed.readers();
    let tape = recorded_session(&bed, &mut reader);
    let mut successor = Puppet::join(&bed, "caller");
    tape.iter().for_each(|frame| successor.play(frame));
    until([&mut reader], |[reader]| reader.has_ignored("replay"));
    reader.publish(2, 10);
    until([&mut reader], |[reader]| reader.records.len() == 2);
    assert_eq!(reader.numbers_from(successor.id), [1]);
}

#[test]
fn a_replay_fools_no_reader_that_never_saw_the_original() {
    let bed = Bed::stand_in().signed();
    let [mut first] = bed.readers();
    let tape = recorded_session(&bed, &mut first);
    let mut successor = Puppet::join(&bed, "caller");
    drop(first);

    let mut reader = bed.join(MemberKind::Reader);
    tape.iter().for_each(|frame| successor.play(frame));
    until([&mut reader], |[reader]| reader.has_ignored("replay"));
    reader.publish(2, 10);
    until([&mut reader], |[reader]| !reader.records.is_empty());
    assert_eq!(reader.records, [(reader.id(), 2)]);
}

#[test]
fn a_new_reader_takes_the_records_of_a_sender_that_dies_before_answering_it() {
    let bed = Bed::stand_in().signed();
    let [mut old] = bed.readers();
    let mut puppet = Puppet::join(&bed, "caller");
    puppet.prove(old.id());
    puppet.say(Route::Readers, record(0));
    until([&mut old], |[old]| old.records.len() == 1);

    let mut new = bed.join(MemberKind::Reader);
    puppet.say(Route::Readers, record(1));
    puppet.client.disconnect().unwrap();
    until([&mut old, &mut new], |[old, new]| {
        old.records.len() == 2 && old.members().len() == 2 && new.members().len() == 2
    });
    assert_eq!(new.records, [(puppet.id, 1)]);
    assert_one_stream(&[&old, &new]);
}

#[test]
fn a_reader_that_ignored_a_genuine_sender_does_not_carry_on() {
    let bed = Bed::stand_in().signed();
    let [mut reader] = bed.readers();
    let mut slow = Puppet::join(&bed, "caller");
    slow.say(Route::Readers, record(0));
    until([&mut reader], |[reader]| reader.has_ignored("answers no challenge"));
    slow.prove(reader.id());
    until([&mut reader], |[reader]| !reader.losses().is_empty());
    assert!(reader.losses()[0].contains("proved itself"));
}

#[test]
fn strangers_rubbish_and_other_versions_are_ignored_even_without_a_key() {
    let bed = Bed::stand_in();
    let [mut reader] = bed.readers();
    let mut puppet = Puppet::join(&bed, "caller");
    puppet.play(b"rubbish");
    puppet.play(b"MEAD\x07");
    puppet.client.leave(&puppet.group).unwrap();
    puppet.say(Route::Readers, record(0));
    until([&mut reader], |[reader]| {
        ["malformed", "version 7", "not a member"].iter().all(|why| reader.has_ignored(why))
    });
    assert_eq!(reader.records, []);
}
