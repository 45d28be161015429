//! Everything that the log holds besides requests.

use super::{ENTRY, Packet, Seen};
use crate::ids::{CallId, Cause, ConnId, Identity, Token};
use bytes::Bytes;
use knobs::{Overrides, Policy, Setting};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

/// Names an outgoing call alike in every replica and every replay.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OutKey {
    pub cause: Cause,
    /// Counted by operation, because ORBs slip in calls of their own, such as `_is_a`, when they see fit.
    pub operation: Bytes,
    pub count: u64,
}

/// Where an outgoing call goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Plain(SocketAddr),
    /// Another MEAD service, which can drop a repeated call.
    Service(SocketAddr),
    /// The client at the other end of a bidirectional connection.
    Client(ConnId),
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
    /// The reply to an outgoing call, empty for a oneway. The first answer counts.
    Answer {
        key: OutKey,
        reply: Bytes,
    },
    Drain {
        host: String,
        drained: bool,
    },
}

impl Entry {
    pub fn encode(&self) -> Packet {
        Packet::packed(ENTRY, self, Bytes::new())
    }
}
