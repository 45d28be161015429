//! Finding the request that kills the server. Each replica keeps the one that it is working on in a small shared
//! file, which outlives it.

use crate::error::Context;
use crate::store::DiskStore;
use crate::{Error, Place};
use memmap2::MmapRaw;
use replicator_core::replica::Replica;
use replicator_core::{CallId, ConnId, Token};
use std::collections::BTreeMap;
use std::fs;
use std::mem::ManuallyDrop;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

/// A crash counts for more than a kill, which may have had nothing to do with the request.
const CRASH: u64 = 3;
const KILL: u64 = 1;
const TOO_MANY: u64 = 6;
const MAX_FILES: usize = 64;

#[repr(C)]
struct Mark {
    conn: AtomicU64,
    /// 0 between requests.
    number: AtomicU64,
    /// What the request had against it when this replica began it.
    strikes: AtomicU64,
    crashed: AtomicU64,
}

static OWN: AtomicPtr<Mark> = AtomicPtr::new(std::ptr::null_mut());

/// Records that this process dies by its own fault. Safe in a signal handler.
pub fn note_crash() {
    // SAFETY: the pointer is null or that of a mapping which is never unmapped.
    if let Some(mark) = unsafe { OWN.load(Relaxed).as_ref() } {
        mark.crashed.store(1, Relaxed);
    }
}

pub struct Attempts {
    folder: PathBuf,
    mark: &'static Mark,
    token: Token,
    strikes: BTreeMap<CallId, u64>,
}

impl Attempts {
    pub fn open(place: &Place, token: Token) -> Result<Self, Error> {
        let folder = place.run_file("attempts");
        place.access.create_folder(&folder)?;
        let path = folder.join(token.0.to_string());
        let file = place.access.open(&path).cannot("create", &path)?;
        file.write_all_at(&[0; size_of::<Mark>()], 0).cannot("write", &path)?;
        let mapping = ManuallyDrop::new(MmapRaw::map_raw(&file).cannot("map", &path)?);
        // SAFETY: the file is this process's own and has the size of a `Mark`, for which any bytes are valid. The
        // mapping is never unmapped.
        let mark = unsafe { &*mapping.as_ptr().cast::<Mark>() };
        OWN.store(std::ptr::from_ref(mark).cast_mut(), Relaxed);
        Ok(Self { folder, mark, token, strikes: BTreeMap::new() })
    }

    pub fn begin(&mut self, call: Option<CallId>) {
        self.mark.number.store(0, Relaxed);
        if let Some(call) = call {
            self.mark.conn.store(call.conn.0, Relaxed);
            self.mark.strikes.store(self.strikes.get(&call).copied().unwrap_or(0), Relaxed);
            self.mark.number.store(call.number, Relaxed);
        }
    }

    /// Reads what the replicas that are gone were doing.
    pub fn review(&mut self, replica: &mut Replica<DiskStore>) {
        let mut gone = Vec::new();
        for file in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let token = file.file_name().to_str().and_then(|name| name.parse().ok()).map(Token);
            if token.is_some_and(|token| token != self.token && !replica.is_seated(token)) {
                gone.push((file.metadata().and_then(|it| it.modified()).ok(), file.path()));
            }
        }
        gone.sort();
        for (_, old) in gone.drain(..gone.len().saturating_sub(MAX_FILES)) {
            // Another replica may have been quicker.
            let _ = fs::remove_file(old);
        }
        // Replicas that were killed together count once, but each crash is evidence of its own.
        let mut found: BTreeMap<CallId, (u64, u64)> = BTreeMap::new();
        for bytes in gone.iter().filter_map(|(_, path)| fs::read(path).ok()) {
            let words: Vec<_> = bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect();
            if let [conn, number @ 1..=u64::MAX, strikes, crashed] = words[..] {
                let (in_turn, crashes) = found.entry(CallId { conn: ConnId(conn), number }).or_default();
                *in_turn = (*in_turn).max(strikes.saturating_add(if crashed != 0 { CRASH } else { KILL }));
                *crashes += u64::from(crashed != 0);
            }
        }
        self.strikes =
            found.into_iter().map(|(call, (in_turn, crashes))| (call, in_turn.max(crashes * CRASH))).collect();
        self.strikes.iter().filter(|(_, strikes)| **strikes >= TOO_MANY).for_each(|(call, _)| replica.suspect(*call));
    }
}
