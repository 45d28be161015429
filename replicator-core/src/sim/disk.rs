//! One host's copies of the history. What a process has not committed dies with it, and what the host has not synced
//! may die with a power cut.

use crate::ids::{Index, Tip};
use crate::memory::MemoryStore;
use crate::replica::Flaw;
use crate::store::{Claim, Lapse, Standing, Store, StoreError, Stored};
use bytes::Bytes;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone, Copy, Default, PartialEq)]
enum Hold {
    #[default]
    None,
    Shared,
    Alone,
}

#[derive(Default)]
struct Copy {
    content: MemoryStore,
    synced: MemoryStore,
    is_taken: bool,
    hold: Hold,
}

pub struct Disk {
    copies: Vec<Copy>,
    promised: u64,
    lapse: Option<Lapse>,
}

impl Default for Disk {
    fn default() -> Self {
        Self { copies: Vec::new(), promised: 0, lapse: Some(Lapse::Empty) }
    }
}

impl Disk {
    pub fn has_lapsed(&self) -> bool {
        self.lapse.is_some()
    }

    pub fn sync(&mut self) {
        self.copies.iter_mut().for_each(|copy| copy.synced = copy.content.clone());
    }

    /// Call once its holders are gone.
    pub fn cut_power(&mut self, random: &mut fastrand::Rng) {
        for copy in self.copies.iter_mut().filter(|_| random.u8(..4) != 0) {
            copy.content = copy.synced.clone();
        }
        self.sync();
        self.promised *= u64::from(random.bool());
        self.lapse.get_or_insert(Lapse::PowerCut);
    }
}

pub struct SimStore {
    disk: Rc<RefCell<Disk>>,
    place: usize,
    superseded: Option<usize>,
    pending: Vec<Stored>,
    is_scratch: bool,
    flaw: Option<Flaw>,
}

impl SimStore {
    pub fn open(disk: &Rc<RefCell<Disk>>, is_scratch: bool, flaw: Option<Flaw>) -> Self {
        let copies = &mut disk.borrow_mut().copies;
        let place = copies.iter().position(|copy| !copy.is_taken).unwrap_or(copies.len());
        copies.resize_with(copies.len().max(place + 1), Copy::default);
        copies[place].is_taken = true;
        Self { disk: disk.clone(), place, superseded: None, pending: Vec::new(), is_scratch, flaw }
    }

    fn own<T>(&mut self, work: impl FnOnce(&mut MemoryStore) -> T) -> T {
        let content = &mut self.disk.borrow_mut().copies[self.place].content;
        self.pending.drain(..).for_each(|entry| content.append(entry));
        work(content)
    }

    fn sync(&mut self) {
        let copy = &mut self.disk.borrow_mut().copies[self.place];
        copy.synced = copy.content.clone();
    }

    fn hold(&mut self, hold: Hold) -> bool {
        let copies = &mut self.disk.borrow_mut().copies;
        let conflicts = |other: Hold| other == Hold::Alone || other == Hold::Shared && hold == Hold::Alone;
        let is_free =
            hold == Hold::None || !copies.iter().enumerate().any(|(at, it)| at != self.place && conflicts(it.hold));
        if is_free {
            copies[self.place].hold = hold;
        }
        is_free
    }
}

impl Drop for SimStore {
    fn drop(&mut self) {
        for place in self.superseded.into_iter().chain([self.place]) {
            let copy = &mut self.disk.borrow_mut().copies[place];
            let kept = if self.is_scratch { Copy::default() } else { std::mem::take(copy) };
            *copy = Copy { is_taken: false, hold: Hold::None, ..kept };
        }
    }
}

impl Store for SimStore {
    fn append(&mut self, entry: Stored) {
        self.pending.push(entry);
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        self.own(MemoryStore::commit)
    }

    fn read(&mut self, from: Index, budget: usize) -> Result<Vec<Stored>, StoreError> {
        // Small pieces, so that a transfer takes many steps.
        self.own(|own| own.read(from, budget.min(3000)))
    }

    fn checkpoints_after(&mut self, tip: Tip) -> Result<Vec<Bytes>, StoreError> {
        self.own(|own| own.checkpoints_after(tip))
    }

    fn save_checkpoint(&mut self, at: Tip, checkpoint: Bytes, full: bool) -> Result<(), StoreError> {
        if full && self.flaw == Some(Flaw::CheckpointIsNotSynced) {
            // The old files are gone from the device before the new one is on it.
            self.disk.borrow_mut().copies[self.place].synced = MemoryStore::default();
        }
        self.own(|own| own.save_checkpoint(at, checkpoint, full))
    }

    fn size(&self) -> u64 {
        self.disk.borrow().copies[self.place].content.size()
    }

    fn promised(&mut self) -> Result<u64, StoreError> {
        Ok(self.disk.borrow().promised)
    }

    fn promise(&mut self, ballot: u64) -> Result<(), StoreError> {
        let promised = &mut self.disk.borrow_mut().promised;
        *promised = ballot.max(*promised);
        Ok(())
    }

    fn claim(&mut self) -> Result<Claim, StoreError> {
        if !self.hold(Hold::Alone) {
            return Ok(Claim::Busy);
        }
        let own = self.own(|own| own.tip());
        let copies = &mut self.disk.borrow_mut().copies;
        let newest = copies.iter().map(|copy| &copy.content).max_by_key(|content| content.tip());
        let Some(newest) = newest.filter(|newest| newest.tip() > own && !self.is_scratch).cloned() else {
            return Ok(Claim::Kept);
        };
        copies[self.place].content = newest;
        Ok(Claim::Replaced)
    }

    fn standing(&mut self) -> Result<Standing, StoreError> {
        Ok(Standing { lapse: self.disk.borrow().lapse, ..Standing::default() })
    }

    fn share(&mut self) -> Result<bool, StoreError> {
        Ok(self.hold(Hold::Shared))
    }

    fn release(&mut self) {
        self.hold(Hold::None);
    }

    fn start_over(&mut self) -> Result<(), StoreError> {
        self.commit()?;
        let copies = &mut self.disk.borrow_mut().copies;
        let hold = std::mem::take(&mut copies[self.place].hold);
        copies.push(Copy { hold, is_taken: true, ..Copy::default() });
        if let Some(older) = self.superseded.replace(std::mem::replace(&mut self.place, copies.len() - 1)) {
            copies[older].is_taken = false;
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<(), StoreError> {
        self.disk.borrow_mut().lapse = None;
        if let Some(place) = self.superseded.take() {
            self.sync();
            self.disk.borrow_mut().copies[place] = Copy::default();
        }
        Ok(())
    }
}
