//! The newest entries of a copy, kept in a mapped file until the log takes them.
//!
//! What is copied there outlives the process at no system call's cost. It is synced only at a clean stop: recovery
//! takes from it just what follows the log without a gap, so a power cut may leave anything in it.

use super::format::{self, FILE_HEADER, FRAME_HEADER, Frame, TAIL_MAGIC};
use crate::place::Access;
use memmap2::MmapMut;
use nix::sys::statfs::{EXT4_SUPER_MAGIC, TMPFS_MAGIC, XFS_SUPER_MAGIC, fstatfs};
use replicator_core::Tip;
use std::io::Write;
use std::path::Path;

pub const NAME: &str = "tail";
/// The most bytes of entries that it holds.
pub const ROOM: usize = 64 << 10;
const ENTRIES: usize = FILE_HEADER + FRAME_HEADER;

pub struct Tail {
    file: MmapMut,
    used: usize,
}

impl Tail {
    /// `None` if there is no room, or if a write to the mapping could need some: that would be a SIGBUS.
    pub fn create(folder: &Path, access: Access) -> Option<Self> {
        let mut file = access.open(&folder.join(NAME)).ok()?;
        let overwrites_in_place = [EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, TMPFS_MAGIC];
        fstatfs(&file).ok().filter(|it| overwrites_in_place.contains(&it.filesystem_type()))?;
        let mut content = format::file_header(TAIL_MAGIC);
        content.resize(ENTRIES + ROOM, 0);
        file.write_all(&content).ok()?;
        // SAFETY: the copy's lock keeps every other writer away from its folder.
        Some(Self { file: unsafe { MmapMut::map_mut(&file) }.ok()?, used: 0 })
    }

    /// Keeps `entries`, which follow `after`, and begin with all that it has been given since it was emptied.
    pub fn keep(&mut self, after: Tip, entries: &[u8]) {
        if self.used == 0 {
            self.file[FILE_HEADER..ENTRIES].copy_from_slice(&Frame::encode(after, &[]));
        }
        self.file[ENTRIES + self.used..ENTRIES + entries.len()].copy_from_slice(&entries[self.used..]);
        self.used = entries.len();
    }

    /// Zeros, so that nothing in an old request can pass for an entry.
    pub fn empty(&mut self) {
        if self.used > 0 {
            self.file[FILE_HEADER..ENTRIES + std::mem::take(&mut self.used)].fill(0);
        }
    }
}
