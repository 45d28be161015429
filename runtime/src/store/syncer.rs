//! Brings a copy to the device on a thread of its own, so that neither a reply nor a beat waits for a sync.
//!
//! A power cut may keep any part of what was not synced, in any order. So a checkpoint stays a draft until it is on the
//! device, and the files that it replaces stay until its name is too.

use super::{device, synced};
use crate::Error;
use crate::error::Context;
use crate::place::{Access, draft_of, unless_missing};
use replicator_core::Tip;
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How long new entries gather before they are synced, and so about what a power cut costs.
const GATHER: Duration = Duration::from_secs(1);
const STACK: usize = 256 << 10;

#[derive(Default)]
struct Work {
    /// Where the history ends once all this is done; `None` if there is nothing to do.
    tip: Option<Tip>,
    logs: BTreeSet<PathBuf>,
    /// Those that are still drafts, oldest first.
    checkpoints: Vec<PathBuf>,
    outdated: Vec<PathBuf>,
}

#[derive(Default)]
struct State {
    work: Work,
    /// After a sync has failed, a later one that succeeds proves nothing.
    failure: Option<String>,
    is_closed: bool,
}

struct Shared {
    folder: PathBuf,
    /// Held for a whole round, and taken before `state`.
    synced: Mutex<synced::Writer>,
    state: Mutex<State>,
    changed: Condvar,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Work {
    fn carry_out(self, folder: &Path, synced: &synced::Writer) -> Result<(), Error> {
        let Some(tip) = self.tip else { return Ok(()) };
        self.logs.iter().filter(|log| !self.outdated.contains(log)).try_for_each(|log| device::sync(log))?;
        for path in &self.checkpoints {
            let draft = draft_of(path);
            device::sync(&draft)?;
            fs::rename(&draft, path).cannot("write", path)?;
            // One by one, since an update is worthless without the one before it.
            device::sync(folder)?;
        }
        self.outdated.iter().try_for_each(|old| unless_missing(fs::remove_file(old)).cannot("remove", old))?;
        // For the names of new segments, and so that a segment that was never synced cannot come back.
        device::sync(folder)?;
        synced.write(tip)
    }
}

impl Shared {
    fn check(&self) -> Result<(), Error> {
        lock(&self.state).failure.clone().map_or(Ok(()), |failure| Err(Error::Failed(failure)))
    }

    fn round(&self) -> Result<(), Error> {
        let synced = lock(&self.synced);
        self.check()?;
        let work = std::mem::take(&mut lock(&self.state).work);
        work.carry_out(&self.folder, &synced).inspect_err(|error| lock(&self.state).failure = Some(error.to_string()))
    }

    /// False once the copy is closed.
    fn await_work(&self) -> bool {
        let is_idle = |state: &mut State| !state.is_closed && state.work.tip.is_none();
        let may_gather = |state: &mut State| !state.is_closed && state.work.checkpoints.is_empty();
        let state = self.changed.wait_while(lock(&self.state), is_idle).unwrap_or_else(PoisonError::into_inner);
        let waited = self.changed.wait_timeout_while(state, GATHER, may_gather);
        !waited.unwrap_or_else(PoisonError::into_inner).0.is_closed
    }
}

pub struct Syncer(Arc<Shared>);

impl Syncer {
    /// The copy in `folder` must be on the device, and end at `tip`.
    pub fn start(folder: &Path, access: Access, tip: Tip) -> Result<Self, Error> {
        let synced = synced::Writer::open(folder, access)?;
        synced.write(tip)?;
        device::sync(folder)?;
        let (state, changed) = Default::default();
        let shared = Arc::new(Shared { folder: folder.to_owned(), synced: Mutex::new(synced), state, changed });
        #[cfg(test)]
        if super::power_cuts::model::is_watching() {
            return Ok(Self(shared));
        }
        let own = shared.clone();
        group::thread::spawn("sync", STACK, move || while own.await_work() && own.round().is_ok() {})?;
        Ok(Self(shared))
    }

    /// Fails if an earlier sync has.
    pub fn check(&self) -> Result<(), Error> {
        self.0.check()
    }

    /// The segment `log` has been written up to `tip`.
    pub fn add_entries(&self, log: &Path, tip: Tip) {
        let work = &mut lock(&self.0.state).work;
        work.logs.insert(log.to_owned());
        if work.tip.replace(tip).is_none() {
            self.0.changed.notify_one();
        }
    }

    /// The draft of `path` has been written. With it the history ends at `tip`, and needs none of `outdated`.
    pub fn add_checkpoint(&self, path: PathBuf, outdated: Vec<PathBuf>, tip: Tip) -> Result<(), Error> {
        let mut state = lock(&self.0.state);
        let work = &mut state.work;
        // Otherwise drafts would pile up on a device that is slower than the checkpoints come.
        let overtaken: Vec<_> = work.checkpoints.extract_if(.., |waiting| outdated.contains(waiting)).collect();
        work.checkpoints.push(path);
        work.outdated.extend(outdated);
        work.tip = Some(tip);
        drop(state);
        self.0.changed.notify_one();
        overtaken.iter().map(|it| draft_of(it)).try_for_each(|draft| fs::remove_file(&draft).cannot("remove", &draft))
    }

    /// Does all that is waiting, on this thread.
    pub fn finish(&self) -> Result<(), Error> {
        self.0.round()
    }

    /// Call before the copy is emptied, so that what is missing then is not taken for damage.
    pub fn rewind(&self) -> Result<(), Error> {
        self.finish()?;
        lock(&self.0.synced).write(Tip::default())
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        // The thread must be done with the folder before another holder takes it. That one meets any trouble anew.
        let _ = self.finish();
        lock(&self.0.state).is_closed = true;
        self.0.changed.notify_one();
    }
}
