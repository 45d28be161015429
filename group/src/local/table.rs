//! The table that all members share: their slots, and the ring that puts everything in one order.
//!
//! Every change takes effect by one compare-and-swap on the ring. A join or leave must then be applied to its slot,
//! which is called completing it. Each writer completes the previous entry before it appends, so the slots are exact
//! for the position that it wins, even if that entry's author has died.

use super::liveness::Liveness;
use super::mapping::Shared;
use crate::{MemberId, MemberKind};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Release, Ordering::SeqCst};

pub const READERS: usize = 32;
pub const SLOTS: usize = 1 << SLOT_BITS;
const ENTRIES: u64 = 1 << 15;
/// How far records and joins may run ahead of a reader. The rest of the ring is for leaves, which never wait.
pub const WINDOW: u64 = ENTRIES - 2 * SLOTS as u64;

const VALUE_BITS: u32 = 24;
const SLOT_BITS: u32 = 12;
const KIND_SHIFT: u32 = VALUE_BITS + SLOT_BITS;
const LAP_SHIFT: u32 = KIND_SHIFT + 2;
const VALUE_MASK: u32 = (1 << VALUE_BITS) - 1;
const LAP_MASK: u64 = u64::MAX >> LAP_SHIFT;

pub fn slots_for(member_kind: MemberKind) -> Range<usize> {
    match member_kind {
        MemberKind::Reader => 0..READERS,
        MemberKind::Caller => READERS..SLOTS,
    }
}

/// One membership: a slot, and the odd value that the slot's term has while it lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub slot: usize,
    pub term: u32,
}

impl Member {
    pub fn id(self) -> MemberId {
        MemberId((self.slot as u64) << 32 | u64::from(self.term))
    }

    pub fn from_id(id: MemberId) -> Option<Self> {
        let member = Self { slot: (id.0 >> 32) as usize, term: id.0 as u32 };
        (member.slot < SLOTS && member.term % 2 == 1).then_some(member)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OrderEntry {
    /// A chunk at this offset of the slot's outbox.
    Data {
        slot: usize,
        offset: u32,
    },
    Join(Member),
    Leave(Member),
}

impl OrderEntry {
    fn pack(self, position: u64) -> u64 {
        let (kind, slot, value) = match self {
            Self::Data { slot, offset } => (1, slot, offset),
            Self::Join(member) => (2, member.slot, member.term),
            Self::Leave(member) => (3, member.slot, member.term),
        };
        (position / ENTRIES) << LAP_SHIFT | kind << KIND_SHIFT | (slot as u64) << VALUE_BITS | u64::from(value)
    }

    fn unpack(word: u64) -> Option<Self> {
        let (slot, value) = ((word >> VALUE_BITS) as usize % SLOTS, word as u32 & VALUE_MASK);
        match word >> KIND_SHIFT & 3 {
            1 => Some(Self::Data { slot, offset: value }),
            2 => Some(Self::Join(Member { slot, term: value })),
            3 => Some(Self::Leave(Member { slot, term: value })),
            _ => None,
        }
    }
}

/// Shared memory holds something that no member can have written.
#[derive(Clone, Copy, Debug)]
pub struct Damaged;

#[repr(C, align(64))]
pub struct Slot {
    pub liveness: Liveness,
    /// Counts joins and leaves, so it is odd while the slot's owner is a member.
    term: AtomicU32,
    /// The position of the slot's last leave.
    left_at: AtomicU64,
    /// The position that a reader takes next.
    pub cursor: CacheLine<AtomicU64>,
}

/// A cache line of its own, for a value that changes often.
#[repr(C, align(64))]
pub struct CacheLine<T>(pub T);

#[repr(C)]
pub struct Table {
    /// Magic number and layout version, which `Folder` writes and checks.
    stamp: [AtomicU32; 4],
    /// The position of the last completed join or leave.
    last_change: AtomicU64,
    /// No slot from here on has ever been held.
    slots_used: AtomicU32,
    anyone_blocked: AtomicU32,
    /// Where the search for the first free position starts. It may lag behind that position, but is never beyond it.
    tail_hint: CacheLine<AtomicU64>,
    /// A bit for each slot that waits for room.
    blocked: [AtomicU64; SLOTS / 64],
    ring: [AtomicU64; ENTRIES as usize],
    pub slots: [Slot; SLOTS],
}

// SAFETY: it consists of atomic integers.
unsafe impl Shared for Table {}

/// The first free position, and the old entry that an append there replaces.
#[derive(Clone, Copy)]
pub struct Tail {
    pub position: u64,
    replaces: u64,
}

impl Table {
    fn cell(&self, position: u64) -> &AtomicU64 {
        &self.ring[(position % ENTRIES) as usize]
    }

    /// 0 if `word` is from the lap before `position`, 1 if it is that position's entry, more if it is later.
    fn laps_ahead(word: u64, position: u64) -> u64 {
        ((word >> LAP_SHIFT) + 1).wrapping_sub(position / ENTRIES) & LAP_MASK
    }

    /// The entry at a position, or `None` if there is none yet. An overwritten one is an error.
    pub fn entry(&self, position: u64) -> Result<Option<OrderEntry>, Damaged> {
        let word = self.cell(position).load(SeqCst);
        match Self::laps_ahead(word, position) {
            0 => Ok(None),
            1 => OrderEntry::unpack(word).map(Some).ok_or(Damaged),
            _ => Err(Damaged),
        }
    }

    /// Finds the first free position, and completes the entry before it.
    pub fn tail(&self) -> Result<Tail, Damaged> {
        // Positions begin in lap 1, so that a table of zeroes is an empty one.
        let mut position = self.tail_hint.0.load(SeqCst).clamp(ENTRIES, u64::MAX / 4);
        for _ in 0..16 * ENTRIES {
            let word = self.cell(position).load(SeqCst);
            match Self::laps_ahead(word, position) {
                0 => {
                    if let Ok(Some(entry)) = self.entry(position - 1) {
                        self.complete(position - 1, entry);
                    }
                    return Ok(Tail { position, replaces: word });
                }
                laps => position += (laps - 1) * ENTRIES + 1,
            }
        }
        Err(Damaged)
    }

    /// Succeeds only if nothing was appended since `tail`, so whatever was read of the slots in between still holds.
    pub fn append(&self, tail: Tail, entry: OrderEntry) -> bool {
        let word = entry.pack(tail.position);
        let won = self.cell(tail.position).compare_exchange(tail.replaces, word, SeqCst, SeqCst).is_ok();
        if won {
            self.tail_hint.0.store(tail.position + 1, Release);
            self.complete(tail.position, entry);
        }
        won
    }

    /// Applies a join or leave to its slot. Anyone may do so, again and however late.
    pub fn complete(&self, position: u64, entry: OrderEntry) {
        let (slot, before) = match entry {
            OrderEntry::Data { .. } => return,
            OrderEntry::Join(member) => (member.slot, member.term.wrapping_sub(1)),
            OrderEntry::Leave(member) => {
                self.slots[member.slot].left_at.fetch_max(position, SeqCst);
                (member.slot, member.term)
            }
        };
        let _ = self.slots[slot].term.compare_exchange(before, before.wrapping_add(1) & VALUE_MASK, SeqCst, SeqCst);
        self.last_change.fetch_max(position, SeqCst);
    }

    /// Ends a membership, and says whether it was this call that did.
    pub fn remove(&self, member: Member) -> bool {
        while let Ok(tail) = self.tail() {
            if !self.has(member) {
                break;
            }
            if self.append(tail, OrderEntry::Leave(member)) {
                return true;
            }
        }
        false
    }

    pub fn last_change(&self) -> u64 {
        self.last_change.load(SeqCst)
    }

    pub fn has(&self, member: Member) -> bool {
        self.slots[member.slot].term.load(SeqCst) == member.term
    }

    pub fn member(&self, slot: usize) -> Option<Member> {
        let term = self.slots[slot].term.load(SeqCst);
        (term % 2 == 1).then_some(Member { slot, term })
    }

    /// The membership that the slot's owner gets by joining.
    pub fn next_member(&self, slot: usize) -> Member {
        Member { slot, term: self.slots[slot].term.load(SeqCst) & VALUE_MASK | 1 }
    }

    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.used_slots().filter_map(|slot| self.member(slot))
    }

    pub fn readers(&self) -> impl Iterator<Item = Member> {
        (0..READERS).filter_map(|slot| self.member(slot))
    }

    pub fn cursor(&self, slot: usize) -> u64 {
        self.slots[slot].cursor.0.load(SeqCst)
    }

    pub fn used_slots(&self) -> Range<usize> {
        0..SLOTS.min(self.slots_used.load(SeqCst) as usize)
    }

    pub fn note_used(&self, slot: usize) {
        self.slots_used.fetch_max(slot as u32 + 1, SeqCst);
    }

    /// The readers that may still need the slot's file, because they have not passed its last leave.
    pub fn readers_behind(&self, slot: usize) -> impl Iterator<Item = Member> {
        let left_at = self.slots[slot].left_at.load(SeqCst);
        self.readers().filter(move |reader| self.cursor(reader.slot) <= left_at)
    }

    /// Asks readers to ring the slot when they have made room.
    pub fn note_blocked(&self, slot: usize) {
        self.blocked[slot / 64].fetch_or(1 << (slot % 64), SeqCst);
        self.anyone_blocked.store(1, SeqCst);
    }

    pub fn take_blocked(&self, mut each: impl FnMut(usize)) {
        if self.anyone_blocked.load(SeqCst) == 0 {
            return;
        }
        self.anyone_blocked.store(0, SeqCst);
        for (index, word) in self.blocked.iter().enumerate().filter(|(_, word)| word.load(SeqCst) != 0) {
            let bits = word.swap(0, SeqCst);
            (0..64).filter(|bit| bits >> bit & 1 != 0).for_each(|bit| each(index * 64 + bit));
        }
    }
}
