//! One holder's copy of the log, with the ledger at its end.

use crate::checkpoint::Checkpoint;
use crate::ids::{Index, Tip};
use crate::ledger::{Ledger, push_bounded};
use crate::store::{Store, StoreError, Stored};
use crate::wire::{Entry, Logged, WireError};
use bytes::Bytes;
use std::collections::VecDeque;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How far back elections compare histories. Engines deliver far fewer records than this to one side only.
const RECENT: usize = 4096;
pub const BATCH: usize = 256 << 10;

impl From<WireError> for StoreError {
    fn from(error: WireError) -> Self {
        Self(format!("the stored history cannot be read: {error}"))
    }
}

pub struct History<S> {
    pub store: S,
    pub ledger: Ledger,
    pub tip: Tip,
    /// The last checkpoint. Entries up to it may be gone.
    pub checkpoint: Tip,
    recent: VecDeque<u64>,
    committed: Index,
}

impl<S: Store> History<S> {
    pub fn open(store: S) -> Result<Self, StoreError> {
        let (tip, committed) = Default::default();
        let mut history =
            Self { store, ledger: Ledger::default(), tip, checkpoint: tip, recent: VecDeque::new(), committed };
        history.reload()?;
        Ok(history)
    }

    /// Reads everything again, after the store's content has been replaced.
    pub fn reload(&mut self) -> Result<(), StoreError> {
        (self.ledger, self.tip, self.recent) = match self.store.checkpoints_after(Tip::default())?.pop() {
            Some(last) => Checkpoint::decode(last).map(|last| (last.ledger, last.tip, last.recent.into()))?,
            None => Default::default(),
        };
        self.checkpoint = self.tip;
        loop {
            let entries = self.store.read(self.tip.index.next(), BATCH)?;
            if entries.is_empty() {
                self.committed = self.tip.index;
                return Ok(());
            }
            for entry in entries {
                self.follow(&entry)?;
            }
        }
    }

    fn advance(&mut self, logged: &Logged, bytes: &Bytes) {
        // A request's header names it, so its body, which may be huge, stays out of the hash.
        let named_by = match logged {
            Logged::Request(request) => &bytes[..bytes.len() - request.message.bytes().len()],
            Logged::Entry(entry) => {
                if let Entry::Epoch { ballot, .. } = **entry {
                    self.tip.epoch = ballot;
                }
                bytes
            }
        };
        self.tip.hash = xxh3_64_with_seed(named_by, self.tip.hash);
        self.tip.index = self.tip.index.next();
        push_bounded(&mut self.recent, self.tip.hash, RECENT);
        self.ledger.apply(logged);
    }

    fn follow(&mut self, entry: &Stored) -> Result<(), StoreError> {
        self.advance(&Logged::decode(entry.bytes.clone())?, &entry.bytes);
        if self.tip != entry.tip {
            return Err(StoreError(format!("entry {} does not follow from the history before it", entry.tip.index.0)));
        }
        Ok(())
    }

    pub fn append(&mut self, logged: &Logged, bytes: Bytes) {
        self.advance(logged, &bytes);
        self.store.append(Stored { tip: self.tip, bytes });
    }

    /// Appends an entry that came from another holder's log.
    pub fn copy(&mut self, entry: Stored) -> Result<(), StoreError> {
        self.follow(&entry)?;
        self.store.append(entry);
        Ok(())
    }

    /// Makes the log durable at least up to `index`; what has been appended since goes along.
    pub fn commit(&mut self, index: Index) -> Result<(), StoreError> {
        if index > self.committed {
            self.store.commit()?;
            self.committed = self.tip.index;
        }
        Ok(())
    }

    /// Whether this history passes through `tip`; `None` if a checkpoint has replaced that part.
    pub fn contains(&mut self, tip: Tip) -> Result<Option<bool>, StoreError> {
        let back = self.tip.index.since(tip.index) as usize;
        Ok(if tip.index > self.tip.index {
            Some(false)
        } else if tip.index < self.checkpoint.index {
            None
        } else if tip.index == self.checkpoint.index {
            Some(tip == self.checkpoint)
        } else if back < self.recent.len() {
            Some(self.recent[self.recent.len() - 1 - back] == tip.hash)
        } else {
            Some(self.store.read(tip.index, 0)?.first().is_some_and(|entry| entry.tip == tip))
        })
    }

    /// The hashes of the last entries up to `index`, oldest first.
    pub fn recent(&self, index: Index) -> Vec<u64> {
        let later = self.tip.index.since(index) as usize;
        self.recent.iter().take(self.recent.len().saturating_sub(later)).copied().collect()
    }

    pub fn save_checkpoint(&mut self, checkpoint: &Checkpoint, bytes: Bytes) -> Result<(), StoreError> {
        self.commit(self.tip.index)?;
        self.store.save_checkpoint(checkpoint.tip, bytes, checkpoint.base.is_none())?;
        self.checkpoint = checkpoint.tip;
        Ok(())
    }
}
