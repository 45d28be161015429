//! The server's state and the replicator's, at one position.

use crate::ids::{Index, Tip};
use crate::ledger::Ledger;
use crate::replica::{Peers, Replies};
use crate::wire::{self, CHECKPOINT, Packet, WireError};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub tip: Tip,
    /// For an update, the checkpoint that it follows.
    pub base: Option<Index>,
    pub ledger: Ledger,
    pub replies: Replies,
    /// The latest time that a request has seen on its clock.
    #[serde(default)]
    pub latest_time: u64,
    #[serde(default)]
    pub peers: Peers,
    /// The hashes of the last entries up to `tip`, for elections between hosts.
    pub recent: Vec<u64>,
    /// What `get_state` or `get_update` returned. It follows the metadata as raw bytes.
    #[serde(skip)]
    pub state: Bytes,
}

impl Checkpoint {
    pub fn encode(&self) -> Packet {
        Packet::packed(CHECKPOINT, self, self.state.clone())
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self, WireError> {
        if wire::take_tag(&mut bytes)? != CHECKPOINT {
            return Err(WireError::Malformed("it is not a checkpoint".into()));
        }
        let metadata: Self = wire::unpack(&mut bytes)?;
        Ok(Self { state: bytes, ..metadata })
    }
}
