//! The border between the host program and MEAD.

use crate::{process, real, signals};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

const CANCEL_DISABLE: libc::c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: libc::c_int, old: *mut libc::c_int) -> libc::c_int;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Outside,
    /// Outside, but a child that shares or has copied this thread's memory has changed its own descriptors.
    Lent,
    Inside,
    /// Inside, but for so long that the program's signal handlers cannot wait.
    Lingering,
}

struct Thread {
    side: Cell<Side>,
    /// A bit for each signal that is blocked until the thread leaves.
    deferred: Cell<u64>,
    is_forwarding: Cell<bool>,
}

thread_local! {
    // No destructor, so it can be read at any moment of a thread's life.
    static THREAD: Thread =
        const { Thread { side: Cell::new(Side::Outside), deferred: Cell::new(0), is_forwarding: Cell::new(false) } };
}

impl Thread {
    /// The fences order this against the thread's own signal handlers.
    #[inline]
    fn turn(&self, side: Side) {
        compiler_fence(SeqCst);
        self.side.set(side);
        compiler_fence(SeqCst);
        if side != Side::Inside && self.deferred.get() != 0 {
            signals::unblock(self.deferred.take());
        }
    }
}

/// Whether the call comes from MEAD itself, which is to see the real world.
#[inline]
pub fn is_inside() -> bool {
    THREAD.with(|thread| matches!(thread.side.get(), Side::Inside | Side::Lingering))
}

/// For MEAD's own threads.
pub fn stay_inside() {
    THREAD.with(|thread| thread.turn(Side::Inside));
}

/// Runs MEAD's code on a thread of the host program. It keeps `errno`, is neither cancelled nor left by a signal
/// handler with a lock held, and lets no panic out. `None` on re-entry and after a panic, which both mean "not mine".
#[inline]
pub fn inside<T>(work: impl FnOnce() -> T) -> Option<T> {
    THREAD.with(|thread| {
        match thread.side.get() {
            Side::Outside => {}
            Side::Lent if process::is_owner() => {}
            _ => return None,
        }
        thread.turn(Side::Inside);
        let (errno, mut state) = (real::errno(), 0);
        // SAFETY: `state` is valid to write.
        unsafe { pthread_setcancelstate(CANCEL_DISABLE, &mut state) };
        let result = catch_unwind(AssertUnwindSafe(work)).ok();
        // SAFETY: as above.
        unsafe { pthread_setcancelstate(state, &mut state) };
        thread.turn(Side::Outside);
        real::fail::<()>(errno);
        result
    })
}

/// For a wait inside that has no bound, during which the program must still be able to end by a signal.
pub fn linger<T>(wait: impl FnOnce() -> T) -> T {
    THREAD.with(|thread| {
        thread.turn(Side::Lingering);
        let result = wait();
        thread.turn(Side::Inside);
        result
    })
}

/// True if the signal's handler must not run now. The thread will unblock it when it leaves.
pub fn defers(signal: libc::c_int) -> bool {
    THREAD.with(|thread| {
        let defers = thread.side.get() == Side::Inside;
        thread.deferred.set(thread.deferred.get() | u64::from(defers) << (signal - 1));
        defers
    })
}

/// The table no longer describes this process's descriptors, since it is a child that has no table of its own.
pub fn lend() {
    if !is_inside() {
        THREAD.with(|thread| thread.turn(Side::Lent));
    }
}

pub fn is_lent() -> bool {
    THREAD.with(|thread| thread.side.get() == Side::Lent)
}

/// Whether the call comes from a library behind this one, which has turned one spelling into another. Its bytes are
/// being counted already.
#[inline]
pub fn is_forwarding() -> bool {
    THREAD.with(|thread| thread.is_forwarding.get())
}

#[inline]
pub fn with_forwarding<T>(is_forwarding: bool, call: impl FnOnce() -> T) -> T {
    THREAD.with(|thread| {
        let before = thread.is_forwarding.replace(is_forwarding);
        let result = call();
        thread.is_forwarding.set(before);
        result
    })
}
