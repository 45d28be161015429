//! Requests and replies: the messages on every call's path, behind fixed headers.

use super::{Contexts, HELD, Packet, REPLY, REQUEST, VERSION, WireError, malformed, take};
use crate::ids::{CallId, ConnId};
use bytes::{Buf, BufMut, Bytes};
use giop::{Kind, Message};
use serde::{Deserialize, Serialize};

/// A caller has given the reply to this request to its client, so replicas may forget it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    pub number: u64,
    /// Of what the client saw; 0 if there is nothing to compare.
    pub digest: u64,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub id: CallId,
    /// False for a request that changes no state.
    pub logged: bool,
    /// The connection's last logged request before this one. A gap shows that one was lost.
    pub previous: u64,
    /// The wall clock that the server is to see.
    pub time: u64,
    /// Replies to earlier requests that were, like this one, logged or not.
    pub seen: Vec<Seen>,
    pub contexts: Contexts,
    pub message: Message,
}

fn put_call(head: &mut Vec<u8>, id: CallId) {
    head.put_u64_le(id.conn.0);
    head.put_u64_le(id.number);
}

fn get_call(bytes: &mut Bytes) -> Result<CallId, WireError> {
    Ok(CallId { conn: ConnId(bytes.try_get_u64_le()?), number: bytes.try_get_u64_le()? })
}

impl Request {
    pub fn encode(&self) -> Packet {
        let mut head = Vec::with_capacity(43 + 16 * self.seen.len() + self.contexts.0.len());
        head.extend_from_slice(&[VERSION, REQUEST, self.logged.into()]);
        put_call(&mut head, self.id);
        head.put_u64_le(self.previous);
        head.put_u64_le(self.time);
        head.put_u32_le(self.seen.len() as u32);
        head.put_u32_le(self.contexts.0.len() as u32);
        for seen in &self.seen {
            head.put_u64_le(seen.number);
            head.put_u64_le(seen.digest);
        }
        head.extend_from_slice(&self.contexts.0);
        Packet { head, body: self.message.bytes().clone() }
    }

    pub(super) fn decode(mut bytes: Bytes) -> Result<Self, WireError> {
        let logged = bytes.try_get_u8()? != 0;
        let id = get_call(&mut bytes)?;
        let (previous, time) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let (count, contexts) = (bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        let mut seen = Vec::new();
        for _ in 0..count {
            seen.push(Seen { number: bytes.try_get_u64_le()?, digest: bytes.try_get_u64_le()? });
        }
        let contexts = Contexts(take(&mut bytes, contexts as usize)?);
        let message = Message::parse(bytes).map_err(malformed)?;
        if !matches!(message.kind(), Kind::Request | Kind::LocateRequest) || id.number <= previous {
            return Err(malformed("it holds no request"));
        }
        Ok(Self { id, logged, previous, time, seen, contexts, message })
    }
}

/// One host's word that it holds a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub id: CallId,
    /// The hash of the history that holds it. Only hosts with the same history count together.
    pub stamp: u64,
    /// The position in `hosts`.
    pub host: u8,
    /// How many hosts must say so.
    pub quorum: u8,
}

impl Held {
    fn head(&self, tag: u8) -> Vec<u8> {
        let mut head = Vec::with_capacity(40);
        head.extend_from_slice(&[VERSION, tag, self.host, self.quorum]);
        put_call(&mut head, self.id);
        head.put_u64_le(self.stamp);
        head
    }

    pub fn encode(&self) -> Packet {
        Packet { head: self.head(HELD), body: Bytes::new() }
    }

    pub(super) fn decode(bytes: &mut Bytes) -> Result<Self, WireError> {
        let (host, quorum) = (bytes.try_get_u8()?, bytes.try_get_u8()?);
        Ok(Self { host, quorum, id: get_call(bytes)?, stamp: bytes.try_get_u64_le()? })
    }
}

/// Why a request was not given to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    /// It reads or sets the server's whole state, which only MEAD may do.
    Reserved,
    LogFull,
    /// It crashes the server.
    SetAside,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The ORB's GIOP reply.
    Answer(Bytes),
    /// There is nothing to tell the client: a oneway has run, or a connection is open.
    Done,
    /// The ORB dropped the connection in place of a reply.
    Dropped,
    Refused(Refusal),
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub held: Held,
    /// How many replicas there are to vote; 1 unless the style is `voting`.
    pub voters: u8,
    pub digest: u64,
    pub outcome: Outcome,
}

impl Reply {
    pub fn encode(self) -> Packet {
        let mut head = self.held.head(REPLY);
        head.put_u64_le(self.digest);
        let (kind, body) = match self.outcome {
            Outcome::Answer(body) => (0, body),
            Outcome::Done => (1, Bytes::new()),
            Outcome::Dropped => (2, Bytes::new()),
            Outcome::Refused(Refusal::Reserved) => (3, Bytes::new()),
            Outcome::Refused(Refusal::LogFull) => (4, Bytes::new()),
            Outcome::Refused(Refusal::SetAside) => (5, Bytes::new()),
        };
        head.extend_from_slice(&[self.voters, kind]);
        Packet { head, body }
    }

    pub(super) fn decode(mut bytes: Bytes) -> Result<Self, WireError> {
        let held = Held::decode(&mut bytes)?;
        let (digest, voters) = (bytes.try_get_u64_le()?, bytes.try_get_u8()?);
        let outcome = match bytes.try_get_u8()? {
            0 => Outcome::Answer(bytes),
            1 => Outcome::Done,
            2 => Outcome::Dropped,
            3 => Outcome::Refused(Refusal::Reserved),
            4 => Outcome::Refused(Refusal::LogFull),
            5 => Outcome::Refused(Refusal::SetAside),
            kind => return Err(malformed(format_args!("{kind} is no kind of reply"))),
        };
        Ok(Self { held, voters, digest, outcome })
    }
}
