//! Installing signal handlers, and taking signals without one.

use super::hooks;
use crate::signals::{Installed, cover};
use crate::table::{self, Kind};
use crate::{process, real};
use libc::{c_int, sighandler_t, siginfo_t, sigset_t, timespec};

hooks! {
    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int {
        // `old` may be the same as `new`.
        let (before, handler) = (Installed::of(signal), new.as_ref().map_or(libc::SIG_DFL, |new| new.sa_sigaction));
        let result = real::sigaction(signal, new, old);
        if result == 0 {
            old.as_mut().into_iter().for_each(|old| before.show(old));
            cover(signal, handler);
        }
        result
    }
}

/// Hooks for the functions that take a handler and return the one before it.
macro_rules! installers {
    ($($name:ident)*) => {
        pub mod next {
            use super::*;
            crate::real::real! { $(fn $name(number: c_int, handler: sighandler_t) -> isize;)* }
        }
        hooks! {$(
            fn $name(number: c_int, handler: sighandler_t) -> sighandler_t {
                let before = Installed::of(number);
                let old = next::$name(number, handler) as sighandler_t;
                if old != libc::SIG_ERR {
                    cover(number, handler);
                }
                before.shown(old)
            }
        )*}
    };
}

installers!(signal bsd_signal sysv_signal __sysv_signal sigset);

pub mod waits {
    use super::*;
    crate::real::real! {
        fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int;
        fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int;
        fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, timeout: *const timespec) -> c_int;
        fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int;
    }
}

fn taken(signal: c_int) -> c_int {
    process::note_signal(signal);
    signal
}

/// For what has been read from a descriptor of the kind `Signals`.
pub fn note_read(records: &[u8]) {
    let records = records.as_chunks::<{ size_of::<libc::signalfd_siginfo>() }>().0.iter();
    records
        .filter_map(|record| record.first_chunk())
        .for_each(|number| process::note_signal(c_int::from_ne_bytes(*number)));
}

hooks! {
    fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int {
        let result = waits::sigwait(set, signal);
        if result == 0 {
            taken(*signal);
        }
        result
    }

    fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int {
        taken(waits::sigwaitinfo(set, info))
    }

    fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, timeout: *const timespec) -> c_int {
        taken(waits::sigtimedwait(set, info, timeout))
    }

    fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int {
        let fd = waits::signalfd(fd, set, flags);
        if fd >= 0 && process::is_owner() {
            table::set_kind(super::descriptors::fresh(fd), Kind::Signals);
        }
        fd
    }
}
