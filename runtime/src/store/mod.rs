//! The history on disk. Each holder keeps a copy of its own, and recovery takes the newest that the host has.

mod catch_up;
mod copy;
pub(crate) mod device;
pub mod format;
#[cfg(test)]
mod power_cuts;
mod standing;
mod survey;
mod synced;
mod syncer;
mod tail;
#[cfg(test)]
mod tests;

use crate::error::Context;
use crate::lock::{Lock, Locks};
use crate::{Error, Place};
use bytes::Bytes;
use copy::Copy;
use knobs::{Durability, StateSource};
use replicator_core::{Claim, Index, Standing, Store, StoreError, Stored, Tip};
use standing::StandingFile;
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use survey::Survey;

const MAX_COPIES: usize = 1000;

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        Self(error.to_string())
    }
}

pub struct DiskStore {
    place: Place,
    root: PathBuf,
    /// Its files mean nothing to a later process.
    is_scratch: bool,
    locks: Locks,
    /// `None` if the history is not meant to outlast the machine.
    standing: Option<StandingFile>,
    copy: Copy,
    superseded: Option<Copy>,
    /// The copy that takes the superseded one's place has been synced since it was last empty.
    is_successor_synced: bool,
    /// `append` cannot fail, so its trouble waits for `commit`.
    failure: Option<StoreError>,
    reported: BTreeSet<String>,
}

/// The copies in `root` that are this host's. Those of the local engine carry no host's name, and count for any.
fn copies(place: &Place, root: &Path) -> Result<Vec<PathBuf>, Error> {
    let is_own = |name: &str| {
        name.starts_with("copy-")
            && (!name.contains('@') || !place.spans_hosts() || name.ends_with(&place.per_host("")))
    };
    let mut folders = Vec::new();
    for entry in fs::read_dir(root).cannot("list", root)? {
        let entry = entry.cannot("list", root)?;
        folders.extend(entry.file_name().to_str().is_some_and(is_own).then(|| entry.path()));
    }
    folders.sort();
    Ok(folders)
}

fn is_scratch(place: &Place) -> bool {
    place.service.policy.state != StateSource::None && place.service.policy.durability == Durability::Memory
}

/// For when `mead up` has stopped its holders.
pub(crate) fn stop_cleanly(place: &Place) -> Result<(), Error> {
    StandingFile::new(place)?.end()
}

/// Takes the first copy that is free and whole, or with `empty` a new one. A damaged one is left as it is.
fn take_copy(place: &Place, root: &Path, standing: Option<&StandingFile>, empty: bool) -> Result<Copy, Error> {
    let is_scratch = is_scratch(place);
    for number in 1..=MAX_COPIES {
        let folder = root.join(place.per_host(&format!("{}-{number}", if is_scratch { "scratch" } else { "copy" })));
        if empty && !is_scratch && folder.exists() {
            continue;
        }
        place.access.create_folder(&folder)?;
        let lock = Locks::open(&folder.join("lock"), place.access)?;
        if !lock.try_alone(Lock::Copy) {
            continue;
        }
        for file in fs::read_dir(&folder).cannot("list", &folder)?.flatten().map(|entry| entry.path()) {
            if is_scratch && !file.ends_with("lock") || file.extension().is_some_and(|ending| ending == "draft") {
                fs::remove_file(&file).cannot("remove", &file)?;
            }
        }
        let survey = Survey::of(&folder, |_| Ok(()))?;
        if let Some(damage) = survey.damage {
            log::warn!("{}: {damage}; that copy is kept as it is, and another is used", place.service.name);
            continue;
        }
        // Again with the copy locked, since `mead up` may have stopped cleanly in between.
        standing.map_or(Ok(()), StandingFile::begin)?;
        if is_newer(survey.held, survey.tip) {
            standing.map_or(Ok(()), StandingFile::note_loss)?;
            let (name, folder) = (&place.service.name, folder.display());
            log::warn!(
                "{name}: the log in {folder} has lost its end, as in a power cut, and with it the newest entries"
            );
        }
        let durability = match place.service.policy.durability {
            // A stateless service has no scratch copy, since its connections must outlive the process.
            Durability::Memory if !is_scratch => Durability::Disk,
            asked => asked,
        };
        return Copy::open(folder, lock, survey, place.access, durability, standing.is_some());
    }
    Err(Error::Failed(format!("{} holds {MAX_COPIES} copies that are damaged or in use", root.display())))
}

/// A damaged checkpoint gives no epoch, so there the position alone decides.
fn is_newer(other: Tip, own: Tip) -> bool {
    (other.epoch, other.index) > (own.epoch, own.index) || other.epoch == 0 && other.index > own.index
}

impl DiskStore {
    pub fn open(place: &Place) -> Result<Self, Error> {
        let policy = &place.service.policy;
        // A stateless service logs no request, only its connections and settings.
        let root = if policy.state == StateSource::None { place.run_file("scratch") } else { place.data_dir.clone() };
        let is_scratch = is_scratch(place);
        let standing =
            (policy.state != StateSource::None && !is_scratch).then(|| StandingFile::new(place)).transpose()?;
        // Before a copy is touched, since the copies tell a new host from one that an earlier version has left.
        standing.as_ref().map_or(Ok(()), StandingFile::begin)?;
        let copy = take_copy(place, &root, standing.as_ref(), false)?;
        let (place, locks) = (place.clone(), place.locks()?);
        Ok(Self {
            place,
            root,
            is_scratch,
            locks,
            standing,
            copy,
            superseded: None,
            is_successor_synced: false,
            failure: None,
            reported: BTreeSet::new(),
        })
    }

    fn promise_file(&self) -> PathBuf {
        self.root.join(self.place.per_host("promise"))
    }

    fn read_promise(&self) -> Result<u64, Error> {
        let path = self.promise_file();
        match fs::read_to_string(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(0),
            // Without `fsync` a power cut may leave it empty or zeroed, but that costs the host its vote too.
            Ok(text) if text.bytes().all(|byte| byte == 0) => Ok(0),
            text => text.cannot("read", &path)?.trim().parse().map_err(|_| Error::Failed(survey::damaged_at(&path, 0))),
        }
    }

    /// A superseded copy may go only once a power cut would leave the host another.
    fn sync_successor(&mut self) -> Result<(), Error> {
        if self.superseded.is_some() && !self.is_successor_synced {
            self.copy.sync()?;
            self.is_successor_synced = true;
        }
        Ok(())
    }

    fn check(&self) -> Result<(), StoreError> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl Store for DiskStore {
    fn append(&mut self, entry: Stored) {
        if self.failure.is_none() {
            self.failure = self.copy.append(&entry).err().map(Into::into);
        }
    }

    fn commit(&mut self) -> Result<(), StoreError> {
        self.check()?;
        Ok(self.copy.commit()?)
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        self.check()?;
        Ok(self.copy.flush()?)
    }

    fn read(&mut self, from: Index, budget: usize) -> Result<Vec<Stored>, StoreError> {
        self.check()?;
        Ok(self.copy.read(from, budget)?)
    }

    fn checkpoints_after(&mut self, tip: Tip) -> Result<Vec<Bytes>, StoreError> {
        Ok(self.copy.checkpoints_after(tip)?)
    }

    fn save_checkpoint(&mut self, at: Tip, checkpoint: Bytes, full: bool) -> Result<(), StoreError> {
        self.check()?;
        Ok(self.copy.save_checkpoint(at, &checkpoint, full)?)
    }

    fn size(&self) -> u64 {
        self.copy.size()
    }

    fn promised(&mut self) -> Result<u64, StoreError> {
        Ok(self.read_promise()?)
    }

    fn promise(&mut self, ballot: u64) -> Result<(), StoreError> {
        let sync = self.place.service.policy.durability == Durability::Fsync;
        let write = || self.place.access.replace(&self.promise_file(), &[format!("{ballot}\n").as_bytes()], sync);
        Ok(self.locks.during(Lock::Files, || if ballot > self.read_promise()? { write() } else { Ok(()) })?)
    }

    fn claim(&mut self) -> Result<Claim, StoreError> {
        if !self.locks.try_alone(Lock::Host) {
            return Ok(Claim::Busy);
        }
        let before = self.copy.tip;
        let obstacle = match self.is_scratch {
            true => None,
            false => match self.catch_up() {
                Ok(obstacle) => {
                    obstacle.map(|damage| format!("{damage}, and no other copy on this host has what follows"))
                }
                // A holder that fetches from another host has changed its files meanwhile.
                Err(Error::File { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => Some(String::new()),
                Err(error) => return Err(error.into()),
            },
        };
        let is_changed = self.copy.tip != before;
        let Some(obstacle) = obstacle else { return Ok(if is_changed { Claim::Replaced } else { Claim::Kept }) };
        self.release();
        if !obstacle.is_empty() && self.place.hosts.len() == 1 {
            return Err(StoreError(format!(
                "{obstacle}; restore the file, or move its folder away to go on without the calls after the damage"
            )));
        }
        if !obstacle.is_empty() && self.reported.insert(obstacle.clone()) {
            log::warn!("{}: {obstacle}; waiting for the other hosts", self.place.service.name);
        }
        Ok(Claim::Unfit { is_changed })
    }

    fn standing(&mut self) -> Result<Standing, StoreError> {
        Ok(self.standing.as_ref().map_or(Ok(Standing::default()), StandingFile::standing)?)
    }

    fn share(&mut self) -> Result<bool, StoreError> {
        // Now, while it has no seat in which it could look silent.
        self.sync_successor()?;
        Ok(self.locks.try_share(Lock::Host))
    }

    fn release(&mut self) {
        self.locks.release(Lock::Host);
    }

    fn start_over(&mut self) -> Result<(), StoreError> {
        self.check()?;
        if self.is_scratch {
            return Ok(self.copy.clear()?);
        }
        self.copy.sync()?;
        let old = std::mem::replace(&mut self.copy, take_copy(&self.place, &self.root, self.standing.as_ref(), true)?);
        (self.superseded, self.is_successor_synced) = (Some(old), false);
        Ok(())
    }

    /// The last history that was given up is kept: after a forced recovery it may hold acknowledged calls.
    fn settle(&mut self) -> Result<(), StoreError> {
        self.sync_successor()?;
        let (old, aside) = (self.superseded.take(), self.root.join(self.place.per_host("superseded")));
        let retire = || {
            let Some(old) = &old else { return Ok(()) };
            self.locks.during(Lock::Files, || {
                // There is none the first time, and the renaming reports any other trouble.
                let _ = fs::remove_dir_all(&aside);
                fs::rename(&old.folder, &aside).cannot("move", &old.folder)
            })
        };
        Ok(self.standing.as_ref().map_or_else(retire, |standing| standing.settle(retire))?)
    }
}
