//! One holder's own folder: appending to its log, reading it back, and cutting it at checkpoints.

use super::device;
use super::format::{self, CHECKPOINT_MAGIC, FILE_HEADER, FRAME_HEADER, Frame, LOG_MAGIC};
use super::survey::{Segment, Survey, checkpoint_path, damaged_at, read_checkpoint};
use super::syncer::Syncer;
use super::tail::{self, Tail};
use crate::Error;
use crate::error::Context;
use crate::lock::Locks;
use crate::place::{Access, draft_of, unless_missing};
use bytes::Bytes;
use group::descriptor::Kept;
use knobs::Durability;
use nix::fcntl::{FallocateFlags, fallocate};
use replicator_core::{Index, Stored, Tip};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const SEGMENT: u64 = 16 << 20;
/// From here on, getting the room at once costs less than the write would spend on it block by block.
const LARGE_WRITE: usize = 256 << 10;
/// For a longer write the kernel takes huge pages, which are slow to come by, above all in a virtual machine.
const PIECE: usize = 1 << 20;

pub struct Copy {
    pub folder: PathBuf,
    pub tip: Tip,
    /// `None` if the files need not outlast the machine. Before the lock, so that it is done when that is released.
    syncer: Option<Syncer>,
    /// Where the history ended when the syncer was last told.
    handed_over: Tip,
    _lock: Locks,
    access: Access,
    durability: Durability,
    chain: Vec<(Tip, PathBuf)>,
    segments: Vec<Segment>,
    /// The last segment, while it takes entries.
    pub(super) file: Option<Kept<File>>,
    /// The end of the last segment, not yet written.
    buffer: Vec<u8>,
    /// Where in the segment the buffer belongs.
    buffer_at: u64,
    /// Where the history ends without the buffer.
    written: Tip,
    tail: Option<Tail>,
    is_synced: bool,
    /// Where recent reads ended, since that is where the next ones begin.
    cursors: [(Index, u64); 4],
}

impl Copy {
    /// `survey` must have found no damage. A copy that `lasts` is kept safe from power cuts.
    pub fn open(
        folder: PathBuf,
        lock: Locks,
        survey: Survey,
        access: Access,
        durability: Durability,
        lasts: bool,
    ) -> Result<Self, Error> {
        if lasts {
            // A holder that was killed may not have synced what replaces the leftovers, or even the folder.
            device::sync_with_files(&folder)?;
        }
        if lasts && survey.synced.is_none() {
            device::sync_way_to(&folder)?;
        }
        survey.leftovers.iter().try_for_each(|path| fs::remove_file(path).cannot("remove", path))?;
        let reopen = |segment: &Segment| {
            let file = access.open(&segment.path)?;
            // This drops a torn last entry.
            file.set_len(segment.length)?;
            // What was dropped must not come back behind the entries that take its place.
            if lasts {
                device::sync_data(&file)?;
            }
            Ok::<_, std::io::Error>(Kept::new(file))
        };
        let file = survey.segments.last().map(|last| reopen(last).cannot("open", &last.path)).transpose()?;
        let Survey { chain, segments, written, unwritten, .. } = survey;
        let mut copy = Self {
            syncer: lasts.then(|| Syncer::start(&folder, access, written)).transpose()?,
            handed_over: written,
            folder,
            tip: written,
            _lock: lock,
            access,
            durability,
            chain,
            segments,
            file,
            buffer: Vec::new(),
            buffer_at: 0,
            written,
            tail: None,
            is_synced: false,
            cursors: Default::default(),
        };
        unwritten.iter().try_for_each(|entry| copy.append(entry))?;
        copy.sync()?;
        // Its entries are in the log now, and an unused one must not outlive their history.
        let path = copy.folder.join(tail::NAME);
        unless_missing(fs::remove_file(&path)).cannot("remove", &path)?;
        copy.tail = (durability == Durability::Disk).then(|| Tail::create(&copy.folder, access)).flatten();
        Ok(copy)
    }

    fn syncs(&self) -> bool {
        self.durability == Durability::Fsync
    }

    pub fn size(&self) -> u64 {
        self.segments.iter().map(|segment| segment.length).sum()
    }

    pub fn append(&mut self, entry: &Stored) -> Result<(), Error> {
        if self.file.is_none() || self.segments.last().is_none_or(|last| last.length >= SEGMENT) {
            self.flush()?;
            let segment = Segment::new(&self.folder, entry.tip.index);
            self.access.replace(&segment.path, &[&format::file_header(LOG_MAGIC)], self.syncs())?;
            self.file = Some(Kept::new(self.access.open(&segment.path).cannot("open", &segment.path)?));
            self.segments.push(segment);
        }
        let Some(last) = self.segments.last_mut() else { return Ok(()) };
        if self.buffer.is_empty() {
            self.buffer_at = last.length;
        }
        last.add(entry.tip.index, entry.bytes.len());
        (self.tip, self.is_synced) = (entry.tip, false);
        self.buffer.extend_from_slice(&Frame::encode(entry.tip, &entry.bytes));
        if self.buffer.len() + entry.bytes.len() > tail::ROOM {
            return self.write(&entry.bytes);
        }
        self.buffer.extend_from_slice(&entry.bytes);
        Ok(())
    }

    /// Writes the buffer and `more`, which together are the end of the last segment.
    fn write(&mut self, more: &[u8]) -> Result<(), Error> {
        let (Some(file), Some(last)) = (&self.file, self.segments.last()) else { return Ok(()) };
        let middle = self.buffer_at + self.buffer.len() as u64;
        if more.len() >= LARGE_WRITE {
            // The write reports any trouble.
            let _ = fallocate(&**file, FallocateFlags::FALLOC_FL_KEEP_SIZE, middle as i64, more.len() as i64);
        }
        file.write_all_at(&self.buffer, self.buffer_at)
            .and_then(|()| {
                more.chunks(PIECE)
                    .zip((middle..).step_by(PIECE))
                    .try_for_each(|(piece, at)| file.write_all_at(piece, at))
            })
            .cannot("write", &last.path)?;
        self.forget_buffer();
        Ok(())
    }

    fn forget_buffer(&mut self) {
        self.buffer.clear();
        self.written = self.tip;
        if let Some(tail) = &mut self.tail {
            tail.empty();
        }
    }

    /// Makes every entry as durable as the service asks.
    pub fn commit(&mut self) -> Result<(), Error> {
        match &mut self.tail {
            _ if self.durability == Durability::Memory => {}
            Some(_) if self.buffer.is_empty() => {}
            Some(tail) => tail.keep(self.written, &self.buffer),
            None => self.flush()?,
        }
        Ok(())
    }

    /// Puts every entry into the log itself.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.write(&[])?;
        if let (Some(file), Some(last), true) = (&self.file, self.segments.last(), self.syncs() && !self.is_synced) {
            device::sync_data(file).cannot("write", &last.path)?;
            self.is_synced = true;
        }
        let Some(syncer) = &self.syncer else { return Ok(()) };
        if let Some(last) = self.segments.last().filter(|_| self.handed_over != self.written) {
            syncer.add_entries(&last.path, self.written);
            self.handed_over = self.written;
        }
        syncer.check()
    }

    /// Returns once everything is on the device. That may take long, so it is not for a holder that serves.
    pub fn sync(&mut self) -> Result<(), Error> {
        self.flush()?;
        self.syncer.as_ref().map_or(Ok(()), Syncer::finish)
    }

    pub fn read(&mut self, from: Index, budget: usize) -> Result<Vec<Stored>, Error> {
        self.write(&[])?;
        let segment =
            self.segments.iter().rev().find(|segment| segment.first <= from).filter(|_| from <= self.tip.index);
        let Some(segment) = segment else { return Ok(Vec::new()) };
        let cursor = self.cursors.iter().position(|(index, _)| *index == from).filter(|_| from != segment.first);
        let marks = &segment.marks[..segment.marks.partition_point(|(index, _)| *index <= from)];
        let mut at = cursor.map(|it| &self.cursors[it]).or(marks.last()).map_or(FILE_HEADER as u64, |(_, at)| *at);
        let file = File::open(&segment.path).cannot("read", &segment.path)?;
        let (mut entries, mut wanted) = (Vec::new(), budget.max(4096));
        while entries.is_empty() && at < segment.length {
            let mut chunk = vec![0; wanted.min((segment.length - at) as usize)];
            file.read_exact_at(&mut chunk, at).cannot("read", &segment.path)?;
            let mut chunk = Bytes::from(chunk);
            while chunk.len() >= FRAME_HEADER {
                let damage = || Error::Failed(damaged_at(&segment.path, at));
                let frame =
                    Frame::decode(&chunk).filter(|it| it.length as u64 + FRAME_HEADER as u64 <= segment.length - at);
                let frame = frame.ok_or_else(damage)?;
                let size = FRAME_HEADER + frame.length;
                if frame.tip.index >= from && size > chunk.len() {
                    wanted = wanted.max(size);
                    break;
                } else if frame.tip.index >= from {
                    entries.push(frame.entry(&chunk).ok_or_else(damage)?);
                }
                chunk = chunk.slice(size.min(chunk.len())..);
                at += size as u64;
            }
        }
        if let Some(last) = entries.last() {
            self.cursors[..=cursor.unwrap_or(3)].rotate_right(1);
            self.cursors[0] = (last.tip.index.next(), at);
        }
        Ok(entries)
    }

    pub fn checkpoints_after(&self, tip: Tip) -> Result<Vec<Bytes>, Error> {
        let start = self.chain.iter().position(|(at, _)| *at == tip).map_or(0, |place| place + 1);
        // In this order, since the syncer may rename a draft at any moment.
        let read =
            |(_, path): &(Tip, PathBuf)| match read_checkpoint(&draft_of(path)).or_else(|_| read_checkpoint(path))? {
                Ok(checkpoint) => Ok(checkpoint.bytes),
                Err(offset) => Err(Error::Failed(damaged_at(path, offset))),
            };
        self.chain[start..].iter().map(read).collect()
    }

    pub fn save_checkpoint(&mut self, at: Tip, bytes: &[u8], full: bool) -> Result<(), Error> {
        // Usually the log has all that the checkpoint does, so nothing depends on when that reaches the device.
        let is_in_step = at.index <= self.tip.index && self.chain.last().is_none_or(|(last, _)| last.index < at.index);
        if is_in_step {
            self.flush()?
        } else {
            self.sync()?
        }
        let path = checkpoint_path(&self.folder, at.index, full);
        let content = [&format::file_header(CHECKPOINT_MAGIC)[..], &Frame::encode(at, bytes), bytes];
        match self.syncer {
            Some(_) => self.access.write_draft(&path, &content)?,
            None => self.access.replace(&path, &content, false)?,
        }
        let mut outdated: Vec<_> =
            self.chain.drain(..if full { self.chain.len() } else { 0 }).map(|(_, it)| it).collect();
        self.chain.push((at, path.clone()));
        if self.tip.index <= at.index {
            (self.tip, self.written) = (at, at);
        }
        let ends = self.segments.iter().skip(1).map(|segment| segment.first).chain([self.tip.index.next()]);
        let covered = ends.take(self.segments.len()).take_while(|end| *end <= at.index.next()).count();
        outdated.extend(self.segments.drain(..covered).map(|segment| segment.path));
        // What follows goes into a new segment, so that the next checkpoint can drop this one.
        self.file = None;
        outdated.retain(|old| *old != path);
        let Some(syncer) = &self.syncer else {
            return outdated.iter().try_for_each(|old| fs::remove_file(old).cannot("remove", old));
        };
        self.handed_over = self.written;
        syncer.add_checkpoint(path, outdated, self.written)?;
        if is_in_step { Ok(()) } else { syncer.finish() }
    }

    /// Empties the copy. The newest go first, so that a crash in between leaves an older history and no gap.
    pub fn clear(&mut self) -> Result<(), Error> {
        self.syncer.as_ref().map_or(Ok(()), Syncer::rewind)?;
        (self.file, self.tip, self.handed_over, self.cursors) = Default::default();
        self.forget_buffer();
        let segments = self.segments.drain(..).rev().map(|segment| segment.path);
        let mut files = segments.chain(self.chain.drain(..).rev().map(|(_, path)| path));
        files.try_for_each(|path| {
            fs::remove_file(&path).cannot("remove", &path)?;
            self.syncer.as_ref().map_or(Ok(()), |_| device::sync(&self.folder))
        })
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        // If it fails, the tail still has whatever was committed.
        let _ = self.flush();
    }
}
