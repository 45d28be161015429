//! Threads that MEAD runs inside a host program.

use std::io;
use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::thread::{Builder, JoinHandle};

static ON_START: OnceLock<fn()> = OnceLock::new();

/// Sets the function that each thread of [`spawn`] runs first. Only the first call in a process counts.
pub fn on_start(hook: fn()) {
    ON_START.get_or_init(|| hook);
}

/// Starts a thread named `mead-<name>` that takes none of the host program's signals.
pub fn spawn<T: Send + 'static>(
    name: &str,
    stack_size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    // A thread inherits its mask, so it is covered from its first instruction.
    let _blocked = SignalsBlocked::new();
    Builder::new().name(format!("mead-{name}")).stack_size(stack_size).spawn(|| {
        if let Some(hook) = ON_START.get() {
            hook();
        }
        work()
    })
}

/// Holds the mask to restore.
struct SignalsBlocked(libc::sigset_t);

impl SignalsBlocked {
    fn new() -> Self {
        let (mut all, mut before) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
        // SAFETY: both point to signal sets, for which all zeroes is a valid value.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
            Self(before.assume_init())
        }
    }
}

impl Drop for SignalsBlocked {
    fn drop(&mut self) {
        // SAFETY: the set is initialised, and the old mask is not asked for.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }
}
