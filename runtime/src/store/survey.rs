//! Reading a copy's folder from end to end, without changing it.

use super::format::{
    self, BadHeader, CHECKPOINT_MAGIC, FILE_HEADER, FRAME_HEADER, Found, Frame, LOG_MAGIC, TAIL_MAGIC,
};
use super::synced::Synced;
use crate::Error;
use crate::error::Context;
use bytes::Bytes;
use replicator_core::{Index, Stored, Tip};
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// A read goes through at most this many bytes to reach its entry.
pub const MARK_EVERY: u64 = 64 << 10;
const TRIES: usize = 10;

#[derive(Debug)]
pub struct Segment {
    pub path: PathBuf,
    pub first: Index,
    /// Up to the end of its last whole entry.
    pub length: u64,
    /// Where some of its entries begin.
    pub marks: Vec<(Index, u64)>,
}

impl Segment {
    pub fn new(folder: &Path, first: Index) -> Self {
        Self { path: folder.join(format!("log-{:020}", first.0)), first, length: FILE_HEADER as u64, marks: Vec::new() }
    }

    pub fn add(&mut self, index: Index, size: usize) {
        if self.marks.last().is_none_or(|(_, at)| self.length - at >= MARK_EVERY) {
            self.marks.push((index, self.length));
        }
        self.length += (FRAME_HEADER + size) as u64;
    }
}

pub fn checkpoint_path(folder: &Path, index: Index, full: bool) -> PathBuf {
    folder.join(format!("{}-{:020}", if full { "checkpoint" } else { "update" }, index.0))
}

#[derive(Debug, Default)]
pub struct Survey {
    pub chain: Vec<(Tip, PathBuf)>,
    pub segments: Vec<Segment>,
    /// Entries after the last segment, which only the tail file has.
    pub unwritten: Vec<Stored>,
    /// Where the files end without those.
    pub written: Tip,
    /// The newest entry or checkpoint that the files speak of, even beyond damage.
    pub tip: Tip,
    /// The first, with file and offset.
    pub damage: Option<String>,
    /// What a crash kept from being deleted, and segments beyond the place where a power cut ended the log.
    pub leftovers: Vec<PathBuf>,
    pub synced: Option<Synced>,
    /// The newest entry that the copy is known to have held, whether or not it still does.
    pub held: Tip,
    /// The log has ended at a hole in what was never synced.
    is_cut: bool,
}

fn numbered(folder: &Path, prefix: &str) -> Result<Vec<(Index, PathBuf)>, Error> {
    let mut files = Vec::new();
    for file in fs::read_dir(folder).cannot("list", folder)? {
        let path = file.cannot("list", folder)?.path();
        let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix(prefix)?.parse().ok());
        files.extend(number.map(|number| (Index(number), path)));
    }
    files.sort();
    Ok(files)
}

fn checkpoint_names(folder: &Path) -> Result<[Vec<(Index, PathBuf)>; 2], Error> {
    Ok([numbered(folder, "checkpoint-")?, numbered(folder, "update-")?])
}

fn unknown_version(path: &Path, version: u32) -> Error {
    let (path, known) = (path.display(), format::VERSION);
    Error::Failed(format!("{path} has format version {version}, but this MEAD reads version {known}; use a newer MEAD"))
}

/// `Ok(Err(offset))` is damage.
pub fn read_checkpoint(path: &Path) -> Result<Result<Stored, usize>, Error> {
    let file = Bytes::from(fs::read(path).cannot("read", path)?);
    Ok(match format::check_file_header(&file, CHECKPOINT_MAGIC) {
        Ok(()) => {
            Frame::decode(&file[FILE_HEADER..]).and_then(|it| it.entry(&file.slice(FILE_HEADER..))).ok_or(FILE_HEADER)
        }
        Err(BadHeader::Damaged) => Err(0),
        Err(BadHeader::Version(version)) => return Err(unknown_version(path, version)),
    })
}

/// Empty if there is none, or if it was never finished.
fn read_tail(folder: &Path) -> Result<Bytes, Error> {
    let path = folder.join(super::tail::NAME);
    let file = match fs::read(&path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        file => file.cannot("read", &path)?,
    };
    match format::check_file_header(&file, TAIL_MAGIC) {
        Ok(()) => Ok(file.into()),
        Err(BadHeader::Damaged) => Ok(Bytes::new()),
        Err(BadHeader::Version(version)) => Err(unknown_version(&path, version)),
    }
}

pub fn damaged_at(path: &Path, offset: impl std::fmt::Display) -> String {
    format!("{} is damaged at offset {offset}", path.display())
}

impl Survey {
    /// `visit` is given every unharmed entry after the last checkpoint, in order. If the copy's holder removes files
    /// meanwhile, that begins again.
    pub fn of(folder: &Path, mut visit: impl FnMut(Stored) -> Result<(), Error>) -> Result<Self, Error> {
        for _ in 1..TRIES {
            match Self::try_once(folder, &mut visit) {
                Err(Error::File { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {}
                outcome => return outcome,
            }
        }
        Self::try_once(folder, visit)
    }

    fn try_once(folder: &Path, mut visit: impl FnMut(Stored) -> Result<(), Error>) -> Result<Self, Error> {
        // These first, because the holder may be adding to the log, and moving entries there from the tail.
        let (synced, tail, names) = (Synced::read(folder)?, read_tail(folder)?, checkpoint_names(folder)?);
        let mut survey = Self { synced, held: synced.map(|it| it.tip).unwrap_or_default(), ..Self::default() };
        survey.read_chain(folder)?;
        let (base, files) = (survey.tip.index, numbered(folder, "log-")?);
        let mut next = None;
        for (place, (first, path)) in files.iter().enumerate() {
            let following = files.get(place + 1).map(|(first, _)| *first);
            if following.is_some_and(|following| following <= base.next()) {
                survey.leftovers.push(path.clone());
                continue;
            }
            let expected = next.unwrap_or(base.next().min(*first));
            survey.is_cut |= *first > expected && survey.is_unsynced(expected);
            if *first != expected && !survey.is_cut {
                survey.note(format!("the entries before {} are missing", path.display()));
            }
            next = survey.read_segment(Segment::new(folder, *first), base, following.is_none(), &mut visit)?.or(next);
        }
        // The next segment may get the name of an empty one, so that must not wait for a checkpoint to remove it.
        survey.leftovers.extend(survey.segments.pop_if(|last| last.marks.is_empty()).map(|empty| empty.path));
        if next.is_some_and(|next| next <= base) && survey.damage.is_none() {
            survey.leftovers.extend(survey.segments.drain(..).map(|segment| segment.path));
        }
        (survey.written, survey.unwritten) = (survey.tip, format::tail_after(&tail, survey.tip));
        survey.tip = survey.unwritten.last().map_or(survey.tip, |last| last.tip);
        if let Some(Found::Entry(_, before_first)) = format::walk(&tail).next() {
            survey.held = survey.held.max(before_first.tip);
        }
        // Its holder has finished a checkpoint meanwhile, and may have removed the log that this survey needed.
        if checkpoint_names(folder)? != names {
            return Err(std::io::ErrorKind::NotFound).cannot("read", folder);
        }
        survey.unwritten.iter().cloned().try_for_each(visit)?;
        Ok(survey)
    }

    /// Whether a power cut can have harmed this entry.
    pub fn is_unsynced(&self, index: Index) -> bool {
        self.synced.is_some_and(|synced| index > synced.tip.index)
    }

    /// Takes bad bytes, where entry `next` should be, for the work of a power cut or else for damage.
    fn judge(&mut self, path: &Path, file: &[u8], bytes: Range<usize>, next: Index) {
        let has_rebooted = self.synced.is_some_and(|synced| synced.is_from_another_boot);
        self.is_cut |= self.is_unsynced(next) && (has_rebooted || format::has_hole(file, bytes.clone()));
        if !self.is_cut {
            self.note(damaged_at(path, bytes.start));
        }
    }

    fn note(&mut self, damage: String) {
        self.damage.get_or_insert(damage);
    }

    fn reach(&mut self, tip: Tip) {
        if tip.index > self.tip.index || tip.index == self.tip.index && tip.epoch > self.tip.epoch {
            self.tip = tip;
        }
    }

    fn read_chain(&mut self, folder: &Path) -> Result<(), Error> {
        let mut chain = numbered(folder, "checkpoint-")?;
        let full = chain.pop();
        let is_current = |(index, _): &(Index, PathBuf)| full.as_ref().is_none_or(|(full, _)| index > full);
        let (updates, outdated): (Vec<_>, Vec<_>) = numbered(folder, "update-")?.into_iter().partition(is_current);
        self.leftovers.extend(chain.into_iter().chain(outdated).map(|(_, path)| path));
        if let (None, Some((_, path))) = (&full, updates.first()) {
            self.note(format!("the checkpoint before {} is missing", path.display()));
        }
        for (index, path) in full.into_iter().chain(updates) {
            match read_checkpoint(&path)? {
                Ok(Stored { tip, .. }) => {
                    self.reach(tip);
                    self.chain.push((tip, path));
                }
                Err(offset) => {
                    self.reach(Tip { index, ..self.tip });
                    self.note(damaged_at(&path, offset));
                }
            }
        }
        Ok(())
    }

    /// Returns the index that the next segment should begin with, or `None` if the log has ended before this one.
    fn read_segment(
        &mut self,
        mut segment: Segment,
        base: Index,
        is_last: bool,
        visit: &mut impl FnMut(Stored) -> Result<(), Error>,
    ) -> Result<Option<Index>, Error> {
        let path = segment.path.clone();
        let file = Bytes::from(fs::read(&path).cannot("read", &path)?);
        match format::check_file_header(&file, LOG_MAGIC) {
            Ok(()) => {}
            Err(BadHeader::Damaged) if file.len() < FILE_HEADER && self.is_unsynced(segment.first) => {
                self.is_cut = true
            }
            Err(BadHeader::Damaged) => self.judge(&path, &file, 0..FILE_HEADER.min(file.len()), segment.first),
            Err(BadHeader::Version(version)) => return Err(unknown_version(&path, version)),
        }
        let is_left_out = self.is_cut;
        // Bad bytes are a torn end only if nothing follows them.
        let (mut next, mut bad) = (segment.first, None::<(usize, Option<Tip>)>);
        for found in format::walk(&file) {
            if let Some((offset, tip)) = bad.take() {
                let (Found::Bad(end, _) | Found::Entry(end, _)) = found;
                self.judge(&path, &file, offset..end, next);
                self.reach(tip.filter(|_| !self.is_cut).unwrap_or_default());
            }
            match found {
                Found::Entry(_, entry) if self.is_cut => self.held = self.held.max(entry.tip),
                Found::Bad(offset, tip) => bad = Some((offset, tip)),
                Found::Entry(offset, entry) => {
                    if entry.tip.index != next {
                        self.note(damaged_at(&path, offset));
                    }
                    next = entry.tip.index.next();
                    segment.add(entry.tip.index, entry.bytes.len());
                    self.reach(entry.tip);
                    if entry.tip.index > base {
                        visit(entry)?;
                    }
                }
            }
        }
        if let Some((offset, _)) = bad.filter(|_| !is_last) {
            let size = FRAME_HEADER + Frame::decode(&file[offset..]).map_or(0, |frame| frame.length);
            self.is_cut |= offset + size > file.len() && self.is_unsynced(next);
            self.judge(&path, &file, offset..file.len(), next);
        }
        if is_left_out {
            self.leftovers.push(path);
            return Ok(None);
        }
        self.segments.push(segment);
        Ok(Some(next))
    }
}
