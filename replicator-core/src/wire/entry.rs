//! Everything that the log holds besides requests.

use super::{ENTRY, Packet, Seen};
use crate::ids::{CallId, Cause, ConnId, Identity, Index, Token};
use crate::inquiry::Finding;
use bytes::Bytes;
use knobs::{Overrides, Policy, Setting};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::time::Duration;

/// Names an outgoing call alike in every replica and every replay.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OutKey {
    pub cause: Cause,
    /// Counted by operation, because ORBs slip in calls of their own, such as `_is_a`, when they see fit.
    pub operation: Bytes,
    pub count: u64,
}

/// Where an outgoing call goes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    Plain(SocketAddr),
    /// The path of a Unix socket. An abstract name begins with NUL.
    Unix(Bytes),
    /// Another MEAD service, which can drop a repeated call.
    Service(SocketAddr),
    /// The client at the other end of a bidirectional connection.
    Client(ConnId),
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Plain(address) | Self::Service(address) => address.fmt(f),
            Self::Unix(path) => f.write_str(&String::from_utf8_lossy(path).replace('\0', "@")),
            Self::Client(_) => f.write_str("its client"),
        }
    }
}

/// What came of an outgoing call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// Empty for a oneway.
    pub reply: Bytes,
    /// The peer could not be reached, or its connection broke. Then the reply is an exception of MEAD's making.
    pub is_broken: bool,
    /// A timed wait of the caller's ran out before this came, so a replay must not get it any sooner.
    pub delay: Option<Duration>,
}

impl Answer {
    pub fn entry(self, key: OutKey) -> Entry {
        Entry::Answer { key, reply: self.reply, is_broken: self.is_broken, delay: self.delay }
    }
}

impl From<Bytes> for Answer {
    fn from(reply: Bytes) -> Self {
        Self { reply, ..Self::default() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Entry {
    /// A majority of hosts chose the history so far, and goes on from it.
    Epoch {
        ballot: u64,
        by: Token,
    },
    Birth(Identity),
    Policy(Box<Policy>),
    Overrides(Overrides),
    Setting {
        setting: Setting,
        reason: String,
        time: u64,
    },
    /// A change that is recorded with its reason but alters no setting.
    Remark {
        change: String,
        reason: String,
        time: u64,
    },
    Open {
        conn: ConnId,
        caller: Token,
        peer: SocketAddr,
        local: SocketAddr,
    },
    Seen {
        conn: ConnId,
        seen: Vec<Seen>,
    },
    Close {
        conn: ConnId,
        seen: Vec<Seen>,
    },
    /// Stands in for a request that came while the log was full.
    Refused {
        id: CallId,
        seen: Vec<Seen>,
    },
    Full(bool),
    SetAside {
        id: CallId,
        logged: bool,
        operation: String,
    },
    /// One replica undertakes an outgoing call. The first claim counts.
    Claim {
        key: OutKey,
        by: Token,
        target: Target,
        time: u64,
    },
    /// The fields of an [`Answer`]. The first for a key counts.
    Answer {
        key: OutKey,
        reply: Bytes,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_broken: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        delay: Option<Duration>,
    },
    Drain {
        host: String,
        drained: bool,
    },
    /// Later requests are executed by this [`super::REVISION`] of the rules.
    Revision(u8),
    /// The clock that the service follows was set back to this time.
    ClockSetBack(u64),
    /// What a replica has learnt about which request makes the server exit.
    Finding(Finding),
    /// After this request the server exits. Replays leave it out, and its caller gets the reply that it had.
    Fatal {
        id: CallId,
        index: Index,
        operation: String,
        reply: Option<Bytes>,
    },
    /// A server that was shutting down turned these away, as their clients were told. Replays leave them out.
    Rejected(Vec<CallId>),
    /// The last call of start-up has failed, and no server has got past it. It is made again, under another key.
    Retract(OutKey),
    /// A server has got through its start-up although the last call failed, so that answer stands.
    Started,
}

impl Entry {
    pub fn encode(&self) -> Packet {
        Packet::packed(ENTRY, self, Bytes::new())
    }
}
