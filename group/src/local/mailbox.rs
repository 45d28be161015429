//! A member's own file: how to wake it, the records that it published, and the direct messages for it.

use super::chunk::Ring;
use super::mapping::{Mapping, Shared};
use super::table::{CacheLine, READERS};
use crate::bell::WaitTable;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

pub const OUTBOX: usize = 512 * 1024;
pub const LANE: usize = 256 * 1024;

/// The write and read positions of the lane from one reader slot. They outlast the sender, so that the slot's next
/// owner continues from them.
#[repr(C)]
pub struct LaneEnds {
    pub written: AtomicU64,
    /// The sender waits for room.
    pub blocked: AtomicU32,
    pub read: CacheLine<AtomicU64>,
}

#[repr(C)]
pub struct Mailbox {
    /// A bit for each lane that has been allocated. The others are holes in the file and must not be touched.
    pub open_lanes: AtomicU32,
    /// `cleared` counts how often the owner has drained its FIFO. A sender that rings sets `rung` to `cleared + 1`,
    /// which tells later senders that the FIFO is still readable.
    cleared: AtomicU64,
    rung: AtomicU64,
    pub ends: [LaneEnds; READERS],
    pub waiters: WaitTable,
    pub outbox: Ring<OUTBOX>,
    pub lanes: [Ring<LANE>; READERS],
}

// SAFETY: it consists of atomic integers and of bytes in cells.
unsafe impl Shared for Mailbox {}

impl AsRef<WaitTable> for Mapping<Mailbox> {
    fn as_ref(&self) -> &WaitTable {
        &self.waiters
    }
}

impl Mailbox {
    pub const fn lane_offset(lane: usize) -> usize {
        offset_of!(Self, lanes) + lane * LANE
    }

    /// Runs `write` unless the descriptor is readable already. `rung` is set only after the write: if it came first and
    /// the sender died in between, nobody would ever wake the owner.
    pub fn ring_once(&self, write: impl FnOnce() -> bool) -> bool {
        let round = self.cleared.load(SeqCst).wrapping_add(1);
        if self.rung.load(SeqCst) != round {
            if !write() {
                return false;
            }
            self.rung.store(round, SeqCst);
        }
        true
    }

    /// Call after draining the descriptor.
    pub fn note_cleared(&self) {
        self.cleared.fetch_add(1, SeqCst);
    }
}
