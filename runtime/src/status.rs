//! The status file: a header and two slots. The writer fills the slot that is not current and then switches, so a
//! reader finds a whole picture even if the writer is killed.

use crate::error::Context;
use crate::lock::{Lock, Locks};
use crate::{Error, Place, clock};
use group::descriptor::Kept;
use knobs::Contract;
use replicator_core::report::{Report, State};
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

const MAGIC: &[u8; 8] = b"MEADSTAT";
const VERSION: u32 = 1;
const HEADER: u64 = 64;
const SLOT: u32 = 128 << 10;
const MAX_SLOT: u32 = 16 << 20;
const TRIES: usize = 100;

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}

/// Reads through `read_at`, which fills a buffer from an offset or returns false. `None` if nothing was written yet.
pub fn decode(read_at: impl Fn(&mut [u8], u64) -> bool) -> Result<Option<Report>, String> {
    for _ in 0..TRIES {
        let (mut header, mut frame) = ([0; 24], [0; 8]);
        if !read_at(&mut header, 0) || header == [0; 24] {
            return Ok(None);
        }
        let (version, slot) = (u32::from_le_bytes(field(&header, 8)), u32::from_le_bytes(field(&header, 12)));
        if header[..8] != *MAGIC || slot > MAX_SLOT {
            return Err("it is not a MEAD status file".into());
        } else if version != VERSION {
            return Err(format!("it has layout version {version}, but this MEAD reads version {VERSION}"));
        }
        let start = HEADER + u64::from(slot) * (u64::from_le_bytes(field(&header, 16)) % 2);
        let length = read_at(&mut frame, start).then(|| u32::from_le_bytes(field(&frame, 0)));
        let mut json = vec![0; length.unwrap_or(0).min(slot) as usize];
        if length.is_some()
            && read_at(&mut json, start + 8)
            && crc32fast::hash(&json) == u32::from_le_bytes(field(&frame, 4))
        {
            return serde_json::from_slice(&json).map(Some).map_err(|error| error.to_string());
        }
    }
    Err("its checksum is wrong".into())
}

impl Place {
    fn last_status(&self) -> Result<Option<Report>, Error> {
        let path = self.run_file("status");
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.cannot("read", &path)?,
        };
        decode(|buffer, at| file.read_exact_at(buffer, at).is_ok())
            .map_err(|why| Error::Failed(format!("cannot read {}: {why}", path.display())))
    }

    /// The last picture, with what is no longer true of a service that has stopped taken out.
    fn stopped(&self, last: Option<Report>) -> Report {
        let down = Report::down(&self.service.name, &self.service.policy);
        let Some(last) = last else { return down };
        let Report { state, contract_reason, replicas, hosts, removed, effects, .. } = down;
        let measurements = Default::default();
        Report {
            state,
            contract: Contract::Broken,
            contract_reason,
            replicas,
            hosts,
            removed,
            effects,
            measurements,
            ..last
        }
    }

    pub fn status(&self) -> Result<Report, Error> {
        self.check_namesake()?;
        // In this order, because a new holder writes its picture before it shows its presence.
        let is_running = self.locks()?.is_held_by_another(Lock::Presence);
        match self.last_status() {
            last if is_running => Ok(last?.unwrap_or_else(|| self.stopped(None))),
            last => Ok(self.stopped(last.unwrap_or_default())),
        }
    }
}

pub(crate) struct Writer {
    file: Kept<File>,
    locks: Locks,
}

impl Writer {
    /// Shows this holder's presence for as long as the writer lives.
    pub fn open(place: &Place) -> Result<Self, Error> {
        let path = place.run_file("status");
        let writer = Self { file: Kept::new(place.access.open(&path).cannot("open", &path)?), locks: place.locks()? };
        place.claim(&writer.locks)?;
        writer.locks.during(Lock::Files, || {
            if !writer.locks.is_held_by_another(Lock::Presence) {
                writer.file.set_len(HEADER + 2 * u64::from(SLOT)).cannot("write", &path)?;
                let last = place.last_status().unwrap_or_default();
                writer.write(Report { state: State::Recovering, ..place.stopped(last) }).cannot("write", &path)?;
            }
            match writer.locks.try_share(Lock::Presence) {
                true => Ok(()),
                false => Err(Error::Failed(format!("'{}' is being reset", place.service.name))),
            }
        })?;
        Ok(writer)
    }

    pub fn is_host_spoken_for(&self) -> bool {
        self.locks.is_held_by_another(Lock::Host)
    }

    pub fn is_alone(&self) -> bool {
        !self.locks.is_held_by_another(Lock::Presence)
    }

    /// False if another writer is in the middle of its own picture.
    pub fn write(&self, mut report: Report) -> std::io::Result<bool> {
        let mut json = serde_json::to_vec(&report)?;
        while json.len() + 8 > SLOT as usize && !report.decisions.is_empty() {
            report.decisions.remove(0);
            json = serde_json::to_vec(&report)?;
        }
        if json.len() + 8 > SLOT as usize || !self.locks.try_alone(Lock::Status) {
            return Ok(false);
        }
        let result = self.publish(&json);
        self.locks.release(Lock::Status);
        result.map(|()| true)
    }

    fn publish(&self, json: &[u8]) -> std::io::Result<()> {
        let mut sequence = [0; 8];
        self.file.read_exact_at(&mut sequence, 16)?;
        let sequence = u64::from_le_bytes(sequence).wrapping_add(1);
        let slot = [&(json.len() as u32).to_le_bytes()[..], &crc32fast::hash(json).to_le_bytes(), json].concat();
        self.file.write_all_at(&slot, HEADER + u64::from(SLOT) * (sequence % 2))?;
        let (version, size, time) = (VERSION.to_le_bytes(), SLOT.to_le_bytes(), clock::now().wall.to_le_bytes());
        self.file.write_all_at(&[&MAGIC[..], &version, &size, &sequence.to_le_bytes(), &time].concat(), 0)
    }
}
