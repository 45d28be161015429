//! What members send each other, and what the log stores.
//!
//! Every message starts with a version and a tag. Requests and replies have a fixed little-endian header in front
//! of the untouched GIOP bytes; everything else is MessagePack with named fields, followed by optional raw bytes.

mod call;
mod contexts;
mod control;
mod entry;

pub use call::{Held, Outcome, Refusal, Reply, Request, Seen};
pub use contexts::Contexts;
pub use control::{Beat, Command, Control, Direct, Here, Install, Load, Offer};
pub use entry::{Answer, Entry, OutKey, Target};

use crate::ids::ConnId;
use bytes::{Buf, Bytes};
use serde::{Serialize, de::DeserializeOwned};

pub const VERSION: u8 = 1;
/// Of the rules by which requests are executed. A request is replayed by the rules that it was logged under.
///
/// | Revision | Differs from the one before |
/// |---|---|
/// | 1 | is that of a log which names none |
/// | 2 | in how the held clock moves, how outgoing calls fail, what a digest covers, and which retries run |
pub const REVISION: u8 = 2;

const REQUEST: u8 = 1;
const ENTRY: u8 = 2;
const CONTROL: u8 = 3;
pub(crate) const CHECKPOINT: u8 = 4;
const REPLY: u8 = 5;
const HELD: u8 = 6;
const DIRECT: u8 = 7;
const PART: u8 = 8;

const PART_SIZE: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("a record has format version {0}, but this MEAD speaks version {VERSION}; run one version everywhere")]
    Version(u8),
    #[error("a record is malformed: {0}")]
    Malformed(String),
}

impl From<bytes::TryGetError> for WireError {
    fn from(_: bytes::TryGetError) -> Self {
        malformed("it ends early")
    }
}

fn malformed(why: impl ToString) -> WireError {
    WireError::Malformed(why.to_string())
}

/// A message to send: `head`, then `body`. Large bodies are shared, never copied.
#[derive(Clone, Debug)]
pub struct Packet {
    pub head: Vec<u8>,
    pub body: Bytes,
}

impl Packet {
    pub fn into_bytes(mut self) -> Bytes {
        self.head.extend_from_slice(&self.body);
        self.head.into()
    }

    pub(crate) fn packed(tag: u8, value: &impl Serialize, body: Bytes) -> Self {
        let mut head = vec![VERSION, tag, 0, 0, 0, 0];
        rmp_serde::encode::write_named(&mut head, value).expect("plain data always encodes");
        let length = (head.len() - 6) as u32;
        head[2..6].copy_from_slice(&length.to_le_bytes());
        Self { head, body }
    }
}

fn take(bytes: &mut Bytes, length: usize) -> Result<Bytes, WireError> {
    if length > bytes.len() { Err(malformed("it ends early")) } else { Ok(bytes.split_to(length)) }
}

pub(crate) fn take_tag(bytes: &mut Bytes) -> Result<u8, WireError> {
    match bytes.try_get_u8()? {
        VERSION => Ok(bytes.try_get_u8()?),
        other => Err(WireError::Version(other)),
    }
}

pub(crate) fn unpack<T: DeserializeOwned>(bytes: &mut Bytes) -> Result<T, WireError> {
    let length = bytes.try_get_u32_le()? as usize;
    rmp_serde::from_slice(&take(bytes, length)?).map_err(malformed)
}

/// What the log holds.
#[derive(Clone, Debug)]
pub enum Logged {
    Request(Request),
    Entry(Box<Entry>),
}

/// A piece of a checkpoint. Sent whole, a large one would make its sender look silent for too long.
#[derive(Debug)]
pub struct Part {
    pub offset: usize,
    pub total: usize,
    pub bytes: Bytes,
}

impl Part {
    pub(crate) fn split(Packet { head, body }: Packet) -> Vec<Packet> {
        let (total, mut offset) = (head.len() + body.len(), 0);
        let mut parts = Vec::new();
        for mut rest in [Bytes::from(head), body] {
            while !rest.is_empty() {
                let bytes = rest.split_to(rest.len().min(PART_SIZE));
                let end = offset + bytes.len();
                parts.push(Packet::packed(PART, &(offset, total), bytes));
                offset = end;
            }
        }
        parts
    }
}

/// What travels in the one order.
#[derive(Debug)]
pub enum Record {
    Logged(Logged),
    Control(Box<Control>),
    Part(Part),
}

impl Record {
    pub fn decode(mut bytes: Bytes) -> Result<Self, WireError> {
        Ok(match take_tag(&mut bytes)? {
            REQUEST => Self::Logged(Logged::Request(Request::decode(bytes)?)),
            ENTRY => Self::Logged(Logged::Entry(unpack(&mut bytes)?)),
            CONTROL => Self::Control(unpack(&mut bytes)?),
            PART => {
                let (offset, total) = unpack(&mut bytes)?;
                Self::Part(Part { offset, total, bytes })
            }
            tag => return Err(malformed(format_args!("tag {tag} is not that of a record"))),
        })
    }
}

impl Logged {
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        match Record::decode(bytes)? {
            Record::Logged(logged) => Ok(logged),
            _ => Err(malformed("it does not belong in a log")),
        }
    }

    /// The replies that it says a connection's client has seen.
    pub fn seen(&self) -> Option<(ConnId, &[Seen])> {
        match self {
            Self::Request(request) => Some((request.id.conn, &request.seen)),
            Self::Entry(entry) => match &**entry {
                Entry::Seen { conn, seen } | Entry::Close { conn, seen } => Some((*conn, seen)),
                Entry::Refused { id, seen } => Some((id.conn, seen)),
                _ => None,
            },
        }
    }
}

/// What goes straight to one member.
#[derive(Debug)]
pub enum Letter {
    Reply(Reply),
    Held(Held),
    Direct(Box<Direct>),
}

impl Letter {
    pub fn decode(mut bytes: Bytes) -> Result<Self, WireError> {
        Ok(match take_tag(&mut bytes)? {
            REPLY => Self::Reply(Reply::decode(bytes)?),
            HELD => Self::Held(Held::decode(&mut bytes)?),
            DIRECT => Self::Direct(unpack(&mut bytes)?),
            tag => return Err(malformed(format_args!("tag {tag} is not that of a direct message"))),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::CallId;
    use giop::{Message, Version};
    use proptest::prelude::*;

    fn request(seen: Vec<Seen>, body: &[u8]) -> Request {
        let (id, message) =
            (CallId { conn: ConnId(3), number: 9 }, Message::request(Version::V1_2, 1, "Key", "add", Some(body)));
        Request { id, logged: true, previous: 7, time: 5, seen, contexts: Contexts::default(), message }
    }

    #[test]
    fn a_record_of_another_version_is_refused_with_both_versions() {
        let mut packet = request(Vec::new(), b"").encode();
        packet.head[0] = VERSION + 1;
        let error = Record::decode(packet.into_bytes()).unwrap_err().to_string();
        assert!(error.contains("format version 2, but this MEAD speaks version 1"), "{error}");
    }

    #[test]
    fn a_beat_that_names_no_brake_asks_for_none() {
        #[derive(Default, serde::Serialize)]
        struct Plain {
            finished: crate::ids::Index,
            requests: u64,
            tip: crate::ids::Tip,
            longest: std::time::Duration,
            load: Load,
        }
        let bytes = rmp_serde::to_vec_named(&Plain { requests: 7, ..Plain::default() }).unwrap();
        let beat: Beat = rmp_serde::from_slice(&bytes).unwrap();
        assert_eq!((beat.requests, beat.brake), (7, 0));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_request_arrives_as_it_was_sent_and_no_part_of_one_does(seen: Vec<(u64, u64)>, body: Vec<u8>, cut: prop::sample::Index) {
            let sent = request(seen.into_iter().map(|(number, digest)| Seen { number, digest }).collect(), &body);
            let bytes = sent.encode().into_bytes();
            let Ok(Logged::Request(got)) = Logged::decode(bytes.clone()) else { panic!("it did not decode") };
            prop_assert_eq!((got.id, got.previous, got.time, got.seen, got.message), (sent.id, 7, 5, sent.seen, sent.message));
            prop_assert!(Record::decode(bytes.slice(..cut.index(bytes.len()))).is_err());
        }
    }
}
