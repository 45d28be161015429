//! The file that says how much of a copy is known to be on the device.
//!
//! Recovery needs it to tell a power cut from damage: a hole before that point is damage, and one after it is not.

use super::device;
use super::format::{self, FILE_HEADER, Frame, SYNCED_MAGIC};
use crate::Error;
use crate::error::Context;
use crate::place::Access;
use bytes::Bytes;
use group::descriptor::Kept;
use replicator_core::Tip;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub const NAME: &str = "synced";

#[derive(Clone, Copy, Debug)]
pub struct Synced {
    pub tip: Tip,
    /// What was written after `tip` has had to outlast a restart of the machine.
    pub is_from_another_boot: bool,
}

impl Synced {
    /// `None` for a copy that keeps no such file, where nothing may be put down to a power cut.
    pub fn read(folder: &Path) -> Result<Option<Self>, Error> {
        let path = folder.join(NAME);
        let file = match fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            file => Bytes::from(file.cannot("read", &path)?),
        };
        let frame = format::check_file_header(&file, SYNCED_MAGIC).ok().map(|()| file.slice(FILE_HEADER..));
        Ok(frame.and_then(|frame| Frame::decode(&frame)?.entry(&frame)).map(|it| Self {
            tip: it.tip,
            is_from_another_boot: !device::is_same_boot(&String::from_utf8_lossy(&it.bytes), &device::boot(folder)),
        }))
    }
}

pub struct Writer {
    file: Kept<File>,
    path: PathBuf,
    boot: String,
}

impl Writer {
    pub fn open(folder: &Path, access: Access) -> Result<Self, Error> {
        let path = folder.join(NAME);
        Ok(Self { file: Kept::new(access.open(&path).cannot("open", &path)?), path, boot: device::boot(folder) })
    }

    /// In place and within one sector, so that it needs no room and cannot be torn.
    pub fn write(&self, tip: Tip) -> Result<(), Error> {
        let boot = self.boot.as_bytes();
        let content = [&format::file_header(SYNCED_MAGIC)[..], &Frame::encode(tip, boot), boot].concat();
        self.file.write_all_at(&content, 0).and_then(|()| device::sync_data(&self.file)).cannot("write", &self.path)
    }
}
