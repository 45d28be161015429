//! The border between the host program and MEAD.

use crate::real;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

const CANCEL_DISABLE: libc::c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: libc::c_int, old: *mut libc::c_int) -> libc::c_int;
}

thread_local! {
    // No destructor, so it can be read at any moment of a thread's life.
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Whether the call comes from MEAD itself, which is to see the real world.
#[inline]
pub fn is_inside() -> bool {
    IS_INSIDE.get()
}

/// For MEAD's own threads.
pub fn stay_inside() {
    IS_INSIDE.set(true);
}

/// Runs MEAD's code on a thread of the host program. It keeps `errno`, cannot be cancelled with a lock held, and
/// lets no panic out. `None` on re-entry and after a panic, which both mean "not mine".
#[inline]
pub fn inside<T>(work: impl FnOnce() -> T) -> Option<T> {
    if IS_INSIDE.replace(true) {
        return None;
    }
    let (errno, mut state) = (real::errno(), 0);
    // SAFETY: `state` is valid to write.
    unsafe { pthread_setcancelstate(CANCEL_DISABLE, &mut state) };
    let result = catch_unwind(AssertUnwindSafe(work)).ok();
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(state, &mut state) };
    real::fail::<()>(errno);
    IS_INSIDE.set(false);
    result
}
