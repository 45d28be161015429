//! The file by which a host knows whether it still holds all that it has acknowledged.
//!
//! It is tied to what a backup cannot carry along: its own inode, the inode of each copy's `synced` file, and the time
//! of the last change to an empty file, the seal, which shows a restore that overwrites files in place. It also names
//! the boot in which the host began to write without syncing. A lapse, once found, stays until the host serves again.

use super::{copies, device, synced};
use crate::error::Context;
use crate::lock::{Lock, Locks};
use crate::place::{draft_of, unless_missing};
use crate::{Error, Place};
use knobs::Durability;
use replicator_core::{Lapse, Standing};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

const NAME: &str = "standing";
const SEAL: &str = "seal";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Record {
    lapse: Option<Lapse>,
    /// Those among which it last served, sorted. None for the local engine.
    hosts: Vec<String>,
    /// Set while its files may be ahead of the device.
    boot: Option<String>,
    inode: Option<String>,
    seal: Option<String>,
    /// Those that may hold acknowledged calls, each with the inode of its `synced` file.
    copies: BTreeMap<String, Option<String>>,
}

/// With the time of its birth where the file system keeps that, since numbers are reused.
fn inode(path: &Path) -> Option<String> {
    let file = fs::metadata(path).ok()?;
    let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    Some(format!("{}/{}", file.ino(), born.as_nanos()))
}

fn last_change(path: &Path) -> Option<String> {
    fs::metadata(path).ok().map(|file| format!("{}.{:09}", file.ctime(), file.ctime_nsec()))
}

fn has_history(copy: &Path) -> bool {
    let is_history = |name: &str| name.starts_with("log-") || name.starts_with("checkpoint-");
    fs::read_dir(copy).into_iter().flatten().flatten().any(|file| is_history(&file.file_name().to_string_lossy()))
}

pub struct StandingFile {
    place: Place,
    locks: Locks,
}

impl StandingFile {
    pub fn new(place: &Place) -> Result<Self, Error> {
        Ok(Self { place: place.clone(), locks: place.locks()? })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.place.data_dir.join(self.place.per_host(name))
    }

    /// The name that the file has under the other kind of engine.
    fn other_path(&self, name: &str) -> PathBuf {
        self.place.data_dir.join(if self.place.spans_hosts() { name.to_owned() } else { self.place.with_host(name) })
    }

    fn listed_hosts(&self) -> Vec<String> {
        let mut hosts = if self.place.spans_hosts() { self.place.hosts.clone() } else { Vec::new() };
        hosts.sort();
        hosts
    }

    fn syncs_each_call(&self) -> bool {
        self.place.service.policy.durability == Durability::Fsync
    }

    fn present_boot(&self) -> Option<String> {
        (!self.syncs_each_call()).then(|| device::boot(&self.place.data_dir))
    }

    /// The record as it is stored, and as it should be now.
    fn read(&self, path: &Path, seal: &Path) -> Result<Option<(Record, Record)>, Error> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes.cannot("read", path)?,
        };
        let Ok(stored) = serde_json::from_slice::<Record>(&bytes) else {
            let torn = Record { lapse: Some(Lapse::PowerCut), hosts: self.listed_hosts(), ..Record::default() };
            return Ok(Some((Record::default(), torn)));
        };
        let root = &self.place.data_dir;
        let is_changed = |(name, was): (&String, &Option<String>)| inode(&root.join(name).join(synced::NAME)) != *was;
        let mut record = stored.clone();
        let has_rebooted = record.boot.take_if(|boot| !device::is_same_boot(boot, &device::boot(root))).is_some();
        let found = if stored.inode != inode(path) || stored.seal != last_change(seal) {
            Some(Lapse::Restored)
        } else if stored.copies.iter().any(is_changed) {
            Some(Lapse::Incomplete)
        } else {
            has_rebooted.then_some(Lapse::PowerCut)
        };
        record.lapse = record.lapse.or(found);
        Ok(Some((stored, record)))
    }

    /// For a host without the file.
    fn first_record(&self) -> Result<Record, Error> {
        let mut used = copies(&self.place, &self.place.data_dir)?;
        used.retain(|copy| has_history(copy));
        let lapse = match used.iter().any(|copy| copy.join(synced::NAME).exists()) {
            true => Some(Lapse::Incomplete),
            // Copies without that file are from a version that kept neither, and their host has always voted.
            false => used.is_empty().then_some(Lapse::Empty),
        };
        let is_local = |copy: &PathBuf| copy.file_name().is_some_and(|name| !name.to_string_lossy().contains('@'));
        let hosts = if !used.is_empty() && used.iter().all(is_local) { Vec::new() } else { self.listed_hosts() };
        Ok(Record { lapse, hosts, ..Record::default() })
    }

    fn write(&self, mut record: Record, sync: bool) -> Result<(), Error> {
        let (path, seal, access) = (self.path(NAME), self.path(SEAL), self.place.access);
        if !seal.exists() {
            access.open(&seal).cannot("create", &seal)?;
            device::sync(&seal)?;
        }
        // The draft's inode becomes the file's.
        let draft = access.write_draft(&path, &[]).map(|()| draft_of(&path))?;
        (record.inode, record.seal) = (inode(&draft), last_change(&seal));
        access.replace(&path, &[&serde_json::to_vec(&record).cannot("write", &path)?, b"\n"], sync)?;
        [NAME, SEAL]
            .map(|name| self.other_path(name))
            .iter()
            .try_for_each(|old| unless_missing(fs::remove_file(old)).cannot("remove", old))
    }

    /// Stores what `change` makes of the record, and returns it.
    fn update(&self, change: impl FnOnce(&mut Record) -> Result<(), Error>) -> Result<Record, Error> {
        self.locks.during(Lock::Standing, || {
            let (stored, mut record) = match self.read(&self.path(NAME), &self.path(SEAL))? {
                Some(both) => both,
                None => match self.read(&self.other_path(NAME), &self.other_path(SEAL))? {
                    Some((_, record)) => (Record::default(), record),
                    None => (Record::default(), self.first_record()?),
                },
            };
            change(&mut record)?;
            if record != stored || stored.inode.is_none() {
                // Once the device has the boot, a power cut costs the host its vote whatever else it keeps.
                self.write(record.clone(), record.boot.is_none() || record.boot != stored.boot)?;
            }
            Ok(record)
        })
    }

    /// Call before writing to a copy. It may wait for the device, which the later calls then need not.
    pub fn begin(&self) -> Result<(), Error> {
        self.place.access.create_folder(&self.place.data_dir)?;
        let begin = |record: &mut Record| {
            record.boot = record.boot.take().or_else(|| self.present_boot());
            Ok(())
        };
        self.update(begin).map(drop)
    }

    /// Entries that the host may have acknowledged are gone.
    pub fn note_loss(&self) -> Result<(), Error> {
        let lose = |record: &mut Record| {
            record.lapse.get_or_insert(Lapse::Incomplete);
            Ok(())
        };
        self.update(lose).map(drop)
    }

    pub fn standing(&self) -> Result<Standing, Error> {
        let Record { lapse, hosts, .. } = self.update(|_| Ok(()))?;
        let former_hosts = if hosts.is_empty() { vec![self.place.host.clone()] } else { hosts.clone() };
        Ok(if hosts == self.listed_hosts() || former_hosts == self.place.hosts {
            Standing { lapse, former_hosts: Vec::new() }
        } else if self.place.spans_hosts() {
            Standing { lapse, former_hosts }
        } else {
            // The local engine has no other hosts to wait for.
            Lapse::LeftOthers.into()
        })
    }

    /// The host is up to date. `retire` moves a superseded copy away, at a moment when no sibling can list it.
    pub fn settle(&self, retire: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let settle = |record: &mut Record| {
            retire()?;
            let named =
                |copy: PathBuf| Some((copy.file_name()?.to_str()?.to_owned(), Some(inode(&copy.join(synced::NAME))?)));
            record.copies = copies(&self.place, &self.place.data_dir)?.into_iter().filter_map(named).collect();
            (record.lapse, record.hosts) = (None, self.listed_hosts());
            record.boot = record.boot.take().or_else(|| self.present_boot()).filter(|_| !self.syncs_each_call());
            Ok(())
        };
        self.update(settle).map(drop)
    }

    /// Brings everything to the device if no holder is left, so that the host keeps its vote through a reboot.
    pub fn end(&self) -> Result<(), Error> {
        let root = &self.place.data_dir;
        let is_in_use = |copy: &PathBuf| {
            Locks::open(&copy.join("lock"), self.place.access).map_or(true, |it| it.is_held_by_another(Lock::Copy))
        };
        let end = |record: &mut Record| {
            let copies = copies(&self.place, root)?;
            if record.boot.is_some() && !copies.iter().any(is_in_use) {
                copies.iter().try_for_each(|copy| device::sync_with_files(copy))?;
                device::sync_with_files(root)?;
                record.boot = None;
            }
            Ok(())
        };
        if self.path(NAME).exists() { self.update(end).map(drop) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests;
