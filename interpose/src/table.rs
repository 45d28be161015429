//! The descriptors that MEAD knows about. For all others, a hook costs one load from `KINDS`.

use crate::options::Options;
use crate::process::{self, Life};
use group::descriptor::LIMIT;
use runtime::Socket;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Other,
    /// It has an `Entry`.
    Socket,
    Epoll,
    Random,
}

pub enum Role {
    /// Still the program's own TCP socket, which only believes that it is bound.
    Bound {
        service: usize,
        asked: SocketAddr,
        only_v6: bool,
    },
    Listener {
        service: usize,
        asked: SocketAddr,
        number: usize,
        only_v6: bool,
    },
    Stream {
        socket: Socket,
        peer: SocketAddr,
        is_served: bool,
    },
    /// A replica's real connection, until its first bytes show whether it carries GIOP.
    Undecided {
        peer: SocketAddr,
    },
}

/// Shared by all duplicates of a descriptor.
pub struct Entry {
    pub role: Role,
    pub local: SocketAddr,
    pub options: Options,
    life: &'static Life,
}

impl Entry {
    pub fn new(role: Role, local: SocketAddr, options: Options) -> Arc<Self> {
        Arc::new(Self { role, local, options, life: process::life() })
    }

    pub fn is_inherited(&self) -> bool {
        !process::is_own(self.life)
    }

    /// `None` in a forked child, where the real descriptor carries everything to the parent.
    pub fn socket(&self) -> Option<&Socket> {
        match &self.role {
            Role::Stream { socket, .. } if !self.is_inherited() => Some(socket),
            _ => None,
        }
    }

    /// Whether the program's descriptor is one end of a socket pair.
    pub fn is_swapped(&self) -> bool {
        matches!(self.role, Role::Listener { .. } | Role::Stream { .. })
    }
}

static KINDS: [AtomicU8; LIMIT] = [const { AtomicU8::new(0) }; LIMIT];
/// No descriptor from here on has ever had a kind.
static END: AtomicUsize = AtomicUsize::new(0);
// It is held for a few instructions, and unlike a system lock it can be held across `fork`.
static ENTRIES: spin::rwlock::RwLock<BTreeMap<RawFd, Arc<Entry>>, spin::Yield> =
    spin::rwlock::RwLock::new(BTreeMap::new());

#[inline]
pub fn kind(fd: RawFd) -> Kind {
    match KINDS.get(fd as usize).map_or(0, |kind| kind.load(Relaxed)) {
        0 => Kind::Other,
        1 => Kind::Socket,
        2 => Kind::Epoll,
        _ => Kind::Random,
    }
}

pub fn set_kind(fd: RawFd, kind: Kind) {
    if let Some(slot) = KINDS.get(fd as usize) {
        END.fetch_max(fd as usize + 1, Relaxed);
        slot.store(kind as u8, Relaxed);
    }
}

pub fn known(range: RangeInclusive<RawFd>) -> impl Iterator<Item = RawFd> {
    (*range.start().max(&0)..=(*range.end()).min(END.load(Relaxed) as RawFd)).filter(|fd| kind(*fd) != Kind::Other)
}

/// Call this and the rest only inside the guard, or a signal handler could meet its own thread's lock.
pub fn get(fd: RawFd) -> Option<Arc<Entry>> {
    ENTRIES.read().get(&fd).cloned()
}

pub fn insert(fd: RawFd, entry: Arc<Entry>) {
    let replaced = ENTRIES.write().insert(fd, entry);
    set_kind(fd, Kind::Socket);
    retire(replaced);
}

pub fn remove(fd: RawFd) {
    set_kind(fd, Kind::Other);
    let removed = ENTRIES.write().remove(&fd);
    retire(removed);
}

fn retire(entry: Option<Arc<Entry>>) {
    let Some(entry) = entry else { return };
    if let (Role::Listener { number, .. }, Some((_, server))) = (&entry.role, process::server())
        && !entry.is_inherited()
        && duplicates(&entry).is_empty()
    {
        server.unlisten(*number);
    }
}

pub fn duplicates(entry: &Arc<Entry>) -> Vec<RawFd> {
    ENTRIES.read().iter().filter(|(_, other)| Arc::ptr_eq(entry, other)).map(|(fd, _)| *fd).collect()
}

pub fn all() -> Vec<(RawFd, Arc<Entry>)> {
    ENTRIES.read().iter().map(|(fd, entry)| (*fd, entry.clone())).collect()
}

pub fn duplicate(fd: RawFd, onto: RawFd) {
    match get(fd) {
        Some(entry) => insert(onto, entry),
        None => {
            remove(onto);
            set_kind(onto, kind(fd));
        }
    }
}

/// Keeps other threads out across a `fork`.
pub fn freeze() {
    std::mem::forget(ENTRIES.write());
}

pub fn thaw() {
    // SAFETY: `freeze` took the lock on this thread and forgot its guard.
    unsafe { ENTRIES.force_write_unlock() }
}
