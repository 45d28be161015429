//! A member's own file: how to wake it, the records that it published, and the direct messages for it.

use super::chunk::Ring;
use super::mapping::{Mapping, Shared};
use super::table::{CacheLine, READERS};
use crate::bell::WaitTable;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

pub const OUTBOX: usize = 512 * 1024;
pub const LANE: usize = 256 * 1024;

/// The positions in one reader slot's lane. They outlast a sender, so that the slot's next holder carries on.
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
    /// How often the descriptor has been cleared, and one more than that count when it was last rung.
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

    /// Runs `write` unless the descriptor is readable already. The note comes after the write, so that a sender who
    /// dies in between does not silence the others.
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
