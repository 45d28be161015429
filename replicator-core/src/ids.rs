//! Names and positions.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The engine's name for one membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Member(pub u64);

/// A random name for one caller or replica. Unlike a [`Member`], it outlives a lost membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Token(pub u64);

/// One client connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ConnId(pub u64);

impl ConnId {
    /// A replica's own connection to its ORB, for checkpoints and health checks.
    pub const CONTROL: Self = Self(0);
}

/// One request. Number 0 is the opening of the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId {
    pub conn: ConnId,
    pub number: u64,
}

/// What a replica was doing when it made a call of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    StartUp,
    Logged(CallId),
    Unlogged(CallId),
}

/// A position in the log. The first entry has index 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Index(pub u64);

impl Index {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// How many entries lie after `earlier`, up to and with this one.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// The end of a history. Equal tips mean equal histories, and a greater tip is a newer history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tip {
    pub epoch: u64,
    pub index: Index,
    /// Chained over every entry so far.
    pub hash: u64,
}

/// What makes separate processes look like one.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub pid: i32,
    /// Nanoseconds since the Unix epoch.
    pub birth: u64,
    pub seed: [u8; 32],
}

// The seed is a secret, so it stays out of logs.
impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Identity").field("pid", &self.pid).field("birth", &self.birth).finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Since any fixed moment; never goes back.
    pub steady: Duration,
    /// Nanoseconds since the Unix epoch.
    pub wall: u64,
}

impl Now {
    pub fn since(self, earlier: Duration) -> Duration {
        self.steady.saturating_sub(earlier)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    pub me: Member,
    /// In ascending order.
    pub members: Vec<Member>,
    /// Hosts were lost or found, so members may have seen different records.
    pub network: bool,
}

impl View {
    pub fn contains(&self, member: Member) -> bool {
        self.members.binary_search(&member).is_ok()
    }
}
