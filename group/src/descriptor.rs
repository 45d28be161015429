//! Descriptors that MEAD holds inside a host program, which may close or `select` on numbers as it likes.

use std::ops::{Deref, DerefMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Linux's default ceiling on descriptor numbers.
pub const LIMIT: usize = 1 << 20;

static KEPT: [AtomicU64; LIMIT / 64] = [const { AtomicU64::new(0) }; LIMIT / 64];

fn bit(fd: RawFd) -> Option<(&'static AtomicU64, u64)> {
    let fd = usize::try_from(fd).ok()?;
    Some((KEPT.get(fd / 64)?, 1 << (fd % 64)))
}

/// Whether the descriptor is MEAD's, so that the host program may not close it.
pub fn is_kept(fd: RawFd) -> bool {
    bit(fd).is_some_and(|(word, mask)| word.load(Relaxed) & mask != 0)
}

/// Marks or unmarks a descriptor that a C library owns. For all others use [`Kept`].
pub fn mark(fd: RawFd, kept: bool) {
    match bit(fd) {
        Some((word, mask)) if kept => word.fetch_or(mask, Relaxed),
        Some((word, mask)) => word.fetch_and(!mask, Relaxed),
        None => 0,
    };
}

/// All of MEAD's descriptors in ascending order. Allocates nothing, so it is safe right after `fork`.
pub fn all_kept() -> impl Iterator<Item = RawFd> {
    KEPT.iter().enumerate().flat_map(|(index, word)| {
        let word = word.load(Relaxed);
        (0..64 - word.leading_zeros())
            .filter(move |bit| word >> bit & 1 != 0)
            .map(move |bit| index as RawFd * 64 + bit as RawFd)
    })
}

/// Moves a descriptor out of the host program's way and marks it. Unmark it before closing it, as [`Kept`] does.
pub fn keep(low: OwnedFd) -> OwnedFd {
    // Above `FD_SETSIZE` if the limit allows, since `select` can use only the numbers below.
    let high = [1024, 512, 64].into_iter().find_map(|floor| {
        // SAFETY: `low` is open, and a successful call returns a new descriptor that nobody else owns.
        unsafe {
            let fd = libc::fcntl(low.as_raw_fd(), libc::F_DUPFD_CLOEXEC, floor);
            (fd >= 0).then(|| OwnedFd::from_raw_fd(fd))
        }
    });
    let fd = high.unwrap_or(low);
    mark(fd.as_raw_fd(), true);
    fd
}

/// A file or socket that was moved out of the host program's way and is marked as MEAD's while it lives.
#[derive(Debug)]
pub struct Kept<T: AsRawFd>(T);

impl<T: AsRawFd + From<OwnedFd> + Into<OwnedFd>> Kept<T> {
    pub fn new(inner: T) -> Self {
        Self(T::from(keep(inner.into())))
    }
}

impl<T: AsRawFd> Drop for Kept<T> {
    fn drop(&mut self) {
        mark(self.0.as_raw_fd(), false);
    }
}

impl<T: AsRawFd> Deref for Kept<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: AsRawFd> DerefMut for Kept<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
