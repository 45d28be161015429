//! What the core needs from storage.

use crate::ids::{Index, Tip};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Says what failed, in which file, in words for an operator.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

/// One entry of the log, and the history that ends with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    pub tip: Tip,
    pub bytes: Bytes,
}

/// The result of asking to speak for the whole host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Another holder on this host serves or speaks for it.
    Busy,
    /// This copy is the host's newest.
    Kept,
    /// Another copy was newer, and this one now equals it.
    Replaced,
    /// The host may have acknowledged more than can be read, so it must not vote.
    Unfit { is_changed: bool },
}

/// Why a host may lack calls that it has acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lapse {
    /// It is new, or its disk is.
    Empty,
    /// Its history dies with its processes, and it has not served without a break.
    InMemory,
    /// Its files are not the ones that it wrote, and may be older.
    Restored,
    /// It went down with writes that may not have reached the device.
    PowerCut,
    /// A copy is gone, or has lost its end.
    Incomplete,
    /// It runs on the local engine with files from a service of several hosts.
    LeftOthers,
}

/// Whether a host may vote. It may by default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub lapse: Option<Lapse>,
    /// The hosts among which it last served, if the file lists others now.
    pub former_hosts: Vec<String>,
}

impl Standing {
    pub fn may_vote(&self) -> bool {
        *self == Self::default()
    }
}

impl From<Lapse> for Standing {
    fn from(lapse: Lapse) -> Self {
        Self { lapse: Some(lapse), ..Self::default() }
    }
}

/// One holder's copy of a service's history: a chain of checkpoints, and the log after them.
pub trait Store {
    /// Adds the next entry. It need not be safe before `commit`.
    fn append(&mut self, entry: Stored);

    /// Makes every appended entry as durable as the service asks.
    fn commit(&mut self) -> Result<(), StoreError>;

    /// Finishes whatever `commit` has put off to spare a reply the wait.
    fn flush(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Entries from `from` on, of about `budget` bytes and at least one, unless the log ends before.
    fn read(&mut self, from: Index, budget: usize) -> Result<Vec<Stored>, StoreError>;

    /// The checkpoints that lead from `tip` to the last one: the updates after `tip` if the chain has a checkpoint
    /// there, else the whole chain.
    fn checkpoints_after(&mut self, tip: Tip) -> Result<Vec<Bytes>, StoreError>;

    /// Stores a checkpoint, and may drop the entries up to it. If the log ends before `at`, it goes on from there.
    fn save_checkpoint(&mut self, at: Tip, checkpoint: Bytes, full: bool) -> Result<(), StoreError>;

    /// Bytes of log.
    fn size(&self) -> u64;

    /// The highest ballot that any holder on this host has promised.
    fn promised(&mut self) -> Result<u64, StoreError>;

    fn promise(&mut self, ballot: u64) -> Result<(), StoreError>;

    /// Becomes the only holder on this host that may serve or vote, with the newest history that the host has.
    fn claim(&mut self) -> Result<Claim, StoreError>;

    /// Whether the history that `claim` has found is known to hold all that the host has acknowledged.
    fn standing(&mut self) -> Result<Standing, StoreError>;

    /// Becomes one of the holders that serve on this host. False while another has it claimed.
    fn share(&mut self) -> Result<bool, StoreError>;

    /// Ends a claim or a share.
    fn release(&mut self);

    /// Begins an empty copy. Until `settle`, the old one still counts as the host's.
    fn start_over(&mut self) -> Result<(), StoreError>;

    /// This copy is up to date, so the host may vote again, and a copy that this one superseded no longer counts.
    fn settle(&mut self) -> Result<(), StoreError>;
}
