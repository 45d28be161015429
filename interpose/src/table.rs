//! The descriptors that MEAD knows about. For all others, a hook costs one load from `KINDS`.

use crate::address::Address;
use crate::options::Options;
use crate::process::{self, Life};
use crate::slot::Slot;
use group::descriptor::LIMIT;
use runtime::Socket;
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
    Random,
    Epoll,
    /// It has a duplicate, which must be captured along with it.
    Duplicated,
    /// What is written to it may be an effect.
    Outside,
    /// A connection to one of the program's other listeners.
    Accepted,
    /// Signals are read from it.
    Signals,
    /// A temporary file, or a connection within the process.
    Private,
    /// A connection to one of the service's Unix sockets, on which neither side has said anything yet.
    Unsorted,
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
        peer: Address,
        is_served: bool,
    },
    /// A replica's real connection, until its first bytes show whether it carries GIOP.
    Undecided {
        peer: Address,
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

    /// Whether it stands for a TCP socket, which `local` and `options` describe.
    pub fn is_tcp(&self) -> bool {
        !matches!(self.role, Role::Stream { peer: Address::Unix(_), .. } | Role::Undecided { peer: Address::Unix(_) })
    }

    /// Whether the program's descriptor is one end of a socket pair.
    pub fn is_swapped(&self) -> bool {
        matches!(self.role, Role::Listener { .. } | Role::Stream { .. })
    }
}

/// Beside a kind: requests come through this descriptor, or through one that this epoll descriptor watches.
const SERVED: u8 = 1 << 7;

static KINDS: [AtomicU8; LIMIT] = [const { AtomicU8::new(0) }; LIMIT];
/// No descriptor from here on has ever had a kind.
static END: AtomicUsize = AtomicUsize::new(0);
static ENTRIES: [Slot<Entry>; LIMIT] = [const { Slot::empty() }; LIMIT];

#[inline]
pub fn kind(fd: RawFd) -> Kind {
    match KINDS.get(fd as usize).map_or(0, |kind| kind.load(Relaxed) & !SERVED) {
        0 => Kind::Other,
        1 => Kind::Socket,
        2 => Kind::Random,
        3 => Kind::Epoll,
        4 => Kind::Duplicated,
        5 => Kind::Outside,
        6 => Kind::Accepted,
        7 => Kind::Signals,
        8 => Kind::Private,
        _ => Kind::Unsorted,
    }
}

#[inline]
pub fn is_served(fd: RawFd) -> bool {
    KINDS.get(fd as usize).is_some_and(|kind| kind.load(Relaxed) & SERVED != 0)
}

pub fn mark_served(fd: RawFd) {
    if let Some(kind) = KINDS.get(fd as usize) {
        kind.fetch_or(SERVED, Relaxed);
    }
}

/// No descriptor from here on has a kind.
#[inline]
pub fn end() -> RawFd {
    END.load(Relaxed) as RawFd
}

/// Does nothing unless its kind is `from`.
pub fn change_kind(fd: RawFd, from: Kind, to: Kind) {
    if KINDS.get(fd as usize).is_some_and(|it| it.compare_exchange(from as u8, to as u8, Relaxed, Relaxed).is_ok()) {
        END.fetch_max(fd as usize + 1, Relaxed);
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
#[inline]
pub fn get(fd: RawFd) -> Option<Arc<Entry>> {
    ENTRIES.get(fd as usize)?.get()
}

pub fn has(fd: RawFd, entry: &Arc<Entry>) -> bool {
    ENTRIES.get(fd as usize).is_some_and(|slot| slot.holds(entry))
}

pub fn insert(fd: RawFd, entry: Arc<Entry>) {
    let is_served = matches!(entry.role, Role::Listener { .. } | Role::Stream { is_served: true, .. });
    let replaced = ENTRIES.get(fd as usize).and_then(|slot| slot.replace(Some(entry)));
    set_kind(fd, Kind::Socket);
    if is_served {
        mark_served(fd);
    }
    retire(replaced);
}

/// Gives the entry to a socket that has none yet, under each number that it has.
pub fn claim(fd: RawFd, entry: &Arc<Entry>) {
    if kind(fd) == Kind::Duplicated {
        let (socket, others) = (file_of(fd), known(0..=RawFd::MAX).filter(|other| kind(*other) == Kind::Duplicated));
        others.filter(|other| file_of(*other) == socket).for_each(|other| insert(other, entry.clone()));
    }
    insert(fd, entry.clone());
}

/// Undoes `claim`.
pub fn disclaim(entry: &Arc<Entry>) {
    let fds = duplicates(entry);
    for fd in &fds {
        remove(*fd);
        if fds.len() > 1 {
            set_kind(*fd, Kind::Duplicated);
        }
    }
}

pub fn file_of(fd: RawFd) -> Option<(libc::dev_t, libc::ino_t)> {
    // SAFETY: all zeroes is a valid `stat`, and it is valid to write.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &mut status) == 0).then_some((status.st_dev, status.st_ino))
    }
}

pub fn remove(fd: RawFd) {
    set_kind(fd, Kind::Other);
    retire(ENTRIES.get(fd as usize).and_then(|slot| slot.replace(None)));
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
    known(0..=RawFd::MAX).filter(|fd| has(*fd, entry)).collect()
}

pub fn all() -> Vec<(RawFd, Arc<Entry>)> {
    known(0..=RawFd::MAX).filter_map(|fd| Some((fd, get(fd)?))).collect()
}

pub fn duplicate(fd: RawFd, onto: RawFd) {
    if let Some(entry) = get(fd) {
        return insert(onto, entry);
    }
    remove(onto);
    if kind(fd) == Kind::Other {
        set_kind(fd, Kind::Duplicated);
    }
    set_kind(onto, kind(fd));
}

/// Forgets descriptors that were closed unseen.
pub fn prune() {
    known(0..=RawFd::MAX).filter(|fd| file_of(*fd).is_none()).for_each(remove);
}
