//! Messages that steer the group and are not logged.

use super::{CONTROL, DIRECT, OutKey, Packet};
use crate::effect::Effect;
use crate::ids::{CallId, ConnId, Identity, Index, Member, Tip, Token};
use crate::report::State;
use crate::roster::{Roster, Seat};
use crate::store::{Standing, Stored};
use bytes::Bytes;
use knobs::{Deadlines, Histogram, Measurement, Patterns, Policy};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A holder's promise to serve no ballot below this one, and the history that it brings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub ballot: u64,
    /// Names the view that it was sent in; an engine may deliver it in a later one.
    pub view: u64,
    pub terms: String,
    pub seat: Seat,
    /// The place that it had among those serving, if it has served without a break.
    pub rank: Option<u32>,
    pub tip: Tip,
    /// The hashes of the last entries, oldest first. Sent only between hosts.
    pub recent: Vec<u64>,
    /// False if the host may have acknowledged requests that it no longer has.
    pub remembers: bool,
    /// Why it does not remember.
    #[serde(default)]
    pub standing: Standing,
    /// What it has heard each host hold.
    #[serde(default)]
    pub heard: Vec<(u8, Tip)>,
}

/// Ends an election: service resumes from `tip`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Install {
    pub ballot: u64,
    pub tip: Tip,
    pub by: Token,
    pub time: u64,
    pub roster: Roster,
    pub birth: Option<Identity>,
    pub policy: Option<Policy>,
}

/// What a process costs its host.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Load {
    pub cpu: f64,
    pub memory: u64,
    pub host_load: f64,
    /// Whether `mead up` runs on its host.
    pub supervised: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Beat {
    /// Every entry up to here has been executed to its end.
    pub finished: Index,
    pub requests: u64,
    /// What its log holds.
    pub tip: Tip,
    /// The longest that one of its recent requests took.
    pub longest: Duration,
    pub load: Load,
    /// How often a joiner asks the service to halve its pace.
    #[serde(default)]
    pub brake: u8,
    /// The service's time, as its sender knows it.
    #[serde(default)]
    pub clock: u64,
}

/// What an operator asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Each is `KEY=VALUE`.
    Set(Vec<String>),
    Apply(Box<Policy>),
    Drain {
        host: String,
        drained: bool,
    },
    /// Removes the replica with this number and process id, unless it is the last that is up to date.
    Retire {
        id: u32,
        pid: u32,
        reason: String,
    },
    /// Has supervisors replace every replica that runs now.
    Restart,
    CancelRestart,
    /// Serves without a majority of hosts.
    Force,
    /// These processes of this host are about to be stopped, and leave the service first.
    Leave {
        host: String,
        pids: Vec<u32>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Control {
    /// Asks who serves. Repeated during a transfer, it also holds checkpoints off.
    Hello {
        terms: String,
    },
    Offer(Offer),
    Install(Box<Install>),
    /// A joiner that has nearly caught up takes its seat at this position.
    Mark {
        nonce: u64,
        seat: Seat,
        donor: Member,
        promised: u64,
    },
    /// A replica has caught up, and these many entries took it so long.
    Ready {
        replayed: u64,
        took: Duration,
    },
    Beat(Beat),
    /// Backups may execute up to here.
    Batch(Index),
    /// Removes a member that is silent or wrong.
    Evict {
        member: Member,
        reason: String,
    },
    /// Its sender's server is shutting down, as it was told to or by itself.
    Leave {
        reason: String,
        was_told: bool,
    },
    /// The service's time, between two beats.
    Clock(u64),
    /// Its sender's server has done something that replication repeats or gets wrong.
    Effect(Effect),
    /// A caller asks whether the service lives.
    Probe {
        caller: Token,
    },
    /// A caller saw this replica's reply lose the vote.
    Outvoted {
        member: Member,
        id: CallId,
        operation: String,
    },
    /// What a caller's clients have experienced since its last report.
    Latency {
        latency: Histogram,
        deadlines_missed: u32,
    },
    Measure(Box<Measurement>),
    /// Something that operators on every host should see.
    Note(String),
    Command {
        id: u64,
        time: u64,
        command: Command,
    },
}

impl Control {
    pub fn encode(&self) -> Packet {
        Packet::packed(CONTROL, self, Bytes::new())
    }
}

/// What callers need to know of a service.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Here {
    /// Changes whenever a request or a reply may have been lost.
    pub term: (u64, u64),
    pub state: State,
    pub stateless: bool,
    pub read_only: Patterns,
    pub deadlines: Deadlines,
    pub recovery_timeout: Duration,
    pub monitor_interval: Duration,
    /// The service's time, by which callers stamp their requests.
    #[serde(default)]
    pub clock: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Direct {
    Here(Here),
    /// The service does not know this connection.
    Gone(ConnId),
    /// The server has closed the connection as part of this request.
    HungUp(CallId),
    /// The server calls its client over the client's own connection.
    Callback {
        conn: ConnId,
        key: OutKey,
        request: Bytes,
    },
    /// Answers `Hello`: fetch the history from me.
    Serving,
    Disagree {
        terms: String,
    },
    /// Asks for the entries after `tip`, or first for any checkpoint after its own last.
    Fetch {
        tip: Tip,
        checkpoint: Index,
        until: Option<Index>,
    },
    Entries {
        after: Tip,
        entries: Vec<Stored>,
        end: bool,
    },
    /// These replace the start of the history.
    Checkpoints {
        after: Tip,
        chain: Vec<Bytes>,
    },
    /// `after` is no part of the history.
    Diverged {
        after: Tip,
    },
    /// The group as it stood at the joiner's `Mark`.
    Welcome {
        nonce: u64,
        tip: Tip,
        roster: Box<Roster>,
    },
    /// This host has the history up to here.
    Holds {
        host: u8,
        tip: Tip,
    },
    /// Answers a command, with the reason if it was refused.
    Done {
        id: u64,
        refused: Option<String>,
    },
}

impl Direct {
    pub fn encode(&self) -> Packet {
        Packet::packed(DIRECT, self, Bytes::new())
    }
}
