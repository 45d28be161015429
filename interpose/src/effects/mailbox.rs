//! Where a replica's children leave the names of the programs that they run.
//!
//! Between `fork` and `exec` a child may not allocate, and has often closed every descriptor. So this is memory that it
//! shares with the replica.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};

const SLOTS: usize = 32;
const LONGEST_NAME: usize = 512;
const EMPTY: usize = 0;
const BEING_FILLED: usize = usize::MAX;

struct Slot {
    /// Of the name, or one of the two values above.
    length: AtomicUsize,
    name: [AtomicU8; LONGEST_NAME],
}

impl Slot {
    fn name(&self) -> Option<impl Iterator<Item = u8>> {
        let name = self.name.get(..self.length.load(Acquire)).filter(|name| !name.is_empty())?;
        Some(name.iter().map(|byte| byte.load(Relaxed)))
    }
}

pub struct Mailbox([Slot; SLOTS]);

impl Mailbox {
    pub fn new() -> std::io::Result<&'static Self> {
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: the kernel picks the address and fills the memory with zeroes, which is a valid `Mailbox`. It is never
        // unmapped.
        unsafe {
            let address = libc::mmap(std::ptr::null_mut(), size_of::<Self>(), access, kind, -1, 0);
            if address == libc::MAP_FAILED { Err(std::io::Error::last_os_error()) } else { Ok(&*address.cast()) }
        }
    }

    /// If the mailbox is full, the replica has plenty to report already.
    pub fn put(&self, name: &[u8]) {
        let name = &name[..name.len().min(LONGEST_NAME)];
        // A program that may be repeated and often is must not crowd out the rest.
        if self.0.iter().filter_map(Slot::name).any(|known| known.eq(name.iter().copied())) {
            return;
        }
        let claim = |slot: &&Slot| slot.length.compare_exchange(EMPTY, BEING_FILLED, Acquire, Relaxed).is_ok();
        if let Some(slot) = self.0.iter().find(claim) {
            slot.name.iter().zip(name).for_each(|(room, byte)| room.store(*byte, Relaxed));
            slot.length.store(name.len(), Release);
        }
    }

    /// For one thread only.
    pub fn take_all(&self) -> impl Iterator<Item = Vec<u8>> {
        self.0.iter().filter_map(|slot| {
            let name = slot.name()?.collect();
            slot.length.store(EMPTY, Release);
            Some(name)
        })
    }
}
