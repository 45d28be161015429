//! A copy of the history that lives in memory.

use crate::ids::{Index, Tip};
use crate::store::{Claim, Standing, Store, StoreError, Stored};
use bytes::Bytes;
use std::collections::VecDeque;

/// A store that dies with its process.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore {
    log: VecDeque<Stored>,
    chain: Vec<(Tip, Bytes)>,
    tip: Tip,
    size: u64,
    promised: u64,
    is_guest: bool,
}

impl MemoryStore {
    /// One whose host another holder speaks for, so that it can only join.
    pub fn guest() -> Self {
        Self { is_guest: true, ..Self::default() }
    }

    pub fn tip(&self) -> Tip {
        self.tip
    }
}

impl Store for MemoryStore {
    fn append(&mut self, entry: Stored) {
        self.tip = entry.tip;
        self.size += entry.bytes.len() as u64;
        self.log.push_back(entry);
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn read(&mut self, from: Index, budget: usize) -> Result<Vec<Stored>, StoreError> {
        let start = self.log.partition_point(|entry| entry.tip.index < from);
        let mut taken = 0;
        let fits = |entry: &&Stored| {
            let fits = taken <= budget;
            taken += entry.bytes.len();
            fits
        };
        Ok(self.log.range(start..).take_while(fits).cloned().collect())
    }

    fn checkpoints_after(&mut self, tip: Tip) -> Result<Vec<Bytes>, StoreError> {
        let start = self.chain.iter().position(|(at, _)| *at == tip).map_or(0, |place| place + 1);
        Ok(self.chain[start..].iter().map(|(_, bytes)| bytes.clone()).collect())
    }

    fn save_checkpoint(&mut self, at: Tip, checkpoint: Bytes, full: bool) -> Result<(), StoreError> {
        if full {
            self.chain.clear();
        }
        self.chain.push((at, checkpoint));
        while let Some(entry) = self.log.pop_front_if(|entry| entry.tip.index <= at.index) {
            self.size -= entry.bytes.len() as u64;
        }
        if self.log.is_empty() {
            self.tip = at;
        }
        Ok(())
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn promised(&mut self) -> Result<u64, StoreError> {
        Ok(self.promised)
    }

    fn promise(&mut self, ballot: u64) -> Result<(), StoreError> {
        self.promised = self.promised.max(ballot);
        Ok(())
    }

    fn claim(&mut self) -> Result<Claim, StoreError> {
        Ok(if self.is_guest { Claim::Busy } else { Claim::Kept })
    }

    fn standing(&mut self) -> Result<Standing, StoreError> {
        Ok(Standing::default())
    }

    fn share(&mut self) -> Result<bool, StoreError> {
        Ok(true)
    }

    fn release(&mut self) {}

    fn start_over(&mut self) -> Result<(), StoreError> {
        *self = Self { promised: self.promised, is_guest: self.is_guest, ..Self::default() };
        Ok(())
    }

    fn settle(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}
