//! The list of joins, faults, switches and contract changes: one JSON object a line, in `run_dir`.

use crate::error::Context;
use crate::{Error, Place};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use replicator_core::report::{Event, EventKind};
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;

/// A longer list becomes the older of two.
const MAX_LIST: u64 = 1 << 20;

/// How far a reader has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct EventCursor {
    inode: u64,
    offset: u64,
}

impl Place {
    /// For a fault that leaves no holder to record it.
    pub fn record_fault(&self, text: String) -> Result<(), Error> {
        Ok(self.record(&Event::new(crate::clock::now().wall, EventKind::Fault, text))?)
    }

    pub(crate) fn record(&self, event: &Event) -> std::io::Result<()> {
        let path = self.run_file("events");
        if fs::metadata(&path).is_ok_and(|metadata| metadata.len() > MAX_LIST) {
            fs::rename(&path, self.run_file("events.old"))?;
        }
        let mut file = self.access.open(&path)?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND))?;
        file.write_all(format!("{}\n", serde_json::to_string(event)?).as_bytes())
    }

    /// The events after the cursor, oldest first.
    pub fn events(&self, cursor: &mut EventCursor) -> Result<Vec<Event>, Error> {
        let mut events = Vec::new();
        for (ending, is_current) in [("events.old", false), ("events", true)] {
            let path = self.run_file(ending);
            let mut file = match File::open(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                file => file.cannot("read", &path)?,
            };
            let inode = file.metadata().cannot("read", &path)?.ino();
            if inode != cursor.inode && (is_current || cursor.inode == 0) {
                *cursor = EventCursor { inode, offset: 0 };
            } else if inode != cursor.inode {
                continue;
            }
            let mut text = Vec::new();
            file.seek(SeekFrom::Start(cursor.offset))
                .and_then(|_| file.read_to_end(&mut text))
                .cannot("read", &path)?;
            for line in text.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n")) {
                cursor.offset += line.len() as u64;
                events.extend(serde_json::from_slice::<Event>(line));
            }
        }
        Ok(events)
    }
}
