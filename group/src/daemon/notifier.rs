//! A descriptor that one thread makes readable for another.

use crate::descriptor::Kept;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// Raw system calls keep it clear of hooks and of thread cancellation.
pub struct Notifier {
    event: Kept<OwnedFd>,
    is_raised: AtomicBool,
}

impl Notifier {
    pub fn new() -> io::Result<Self> {
        // SAFETY: a successful call returns a new descriptor that nobody else owns.
        let event = unsafe {
            match libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) {
                -1 => return Err(io::Error::last_os_error()),
                fd => OwnedFd::from_raw_fd(fd),
            }
        };
        Ok(Self { event: Kept::new(event), is_raised: false.into() })
    }

    pub fn raise(&self) {
        if !self.is_raised.swap(true, SeqCst) {
            // SAFETY: eight bytes are read from a live integer.
            unsafe { libc::syscall(libc::SYS_write, self.event.as_raw_fd(), std::ptr::from_ref(&1u64), 8usize) };
        }
    }

    /// Call this before checking for work, or a notification in between is lost.
    pub fn clear(&self) {
        let mut count = 0u64;
        // SAFETY: eight bytes are written to a live integer.
        unsafe { libc::syscall(libc::SYS_read, self.event.as_raw_fd(), &raw mut count, 8usize) };
        self.is_raised.store(false, SeqCst);
    }

    /// Waits for a notification, which it clears, or for `events` of another descriptor. True if that one has input or
    /// has failed.
    pub fn wait(&self, other: Option<(RawFd, i16)>, timeout: Option<Duration>) -> bool {
        let mut entries = [(self.event.as_raw_fd(), libc::POLLIN), other.unwrap_or((-1, 0))]
            .map(|(fd, events)| libc::pollfd { fd, events, revents: 0 });
        let timeout = timeout.map(|it| libc::timespec { tv_sec: it.as_secs() as _, tv_nsec: it.subsec_nanos() as _ });
        let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the array has two entries, and the time-out is null or outlives the call.
        unsafe { libc::ppoll(entries.as_mut_ptr(), 2, timeout, std::ptr::null()) };
        if entries[0].revents != 0 {
            self.clear();
        }
        entries[1].revents & !libc::POLLOUT != 0
    }
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
