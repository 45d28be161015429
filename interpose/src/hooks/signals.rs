//! Installing signal handlers, and taking signals without one.

use super::hooks;
use crate::signals::{Installed, cover};
use crate::table::{self, Kind};
use crate::{process, real};
use libc::{c_int, sighandler_t, siginfo_t, signalfd_siginfo, sigset_t, timespec};
use std::mem::MaybeUninit;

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
        fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int;
        fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, timeout: *const timespec) -> c_int;
        fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int;
    }
}

/// `wait` makes the real call. It always gets room for the signal's information, which says who has sent it.
unsafe fn take(info: *mut siginfo_t, wait: impl FnOnce(*mut siginfo_t) -> c_int) -> c_int {
    let mut own = MaybeUninit::uninit();
    let info = if info.is_null() { own.as_mut_ptr() } else { info };
    let signal = wait(info);
    if signal > 0 {
        // SAFETY: the kernel has just written all of it.
        unsafe { process::note_signal(signal, (*info).si_code, (*info).si_pid()) };
    }
    signal
}

/// For what has been read from a descriptor of the kind `Signals`.
pub fn note_read(records: &[u8]) {
    for record in records.as_chunks::<{ size_of::<signalfd_siginfo>() }>().0 {
        // SAFETY: the record is as long as the structure, which has only integers.
        let info = unsafe { record.as_ptr().cast::<signalfd_siginfo>().read_unaligned() };
        process::note_signal(info.ssi_signo as c_int, info.ssi_code, info.ssi_pid as libc::pid_t);
    }
}

hooks! {
    /// Unlike `sigwaitinfo`, it returns its error, and goes on waiting after a handler has run.
    fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int {
        loop {
            match sigwaitinfo(set, std::ptr::null_mut()) {
                -1 if real::errno() == libc::EINTR => {}
                -1 => return real::errno(),
                taken => {
                    *signal = taken;
                    return 0;
                }
            }
        }
    }

    fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int {
        take(info, |info| waits::sigwaitinfo(set, info))
    }

    fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, timeout: *const timespec) -> c_int {
        take(info, |info| waits::sigtimedwait(set, info, timeout))
    }

    fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int {
        let fd = waits::signalfd(fd, set, flags);
        if fd >= 0 && process::is_owner() {
            table::set_kind(super::descriptors::fresh(fd), Kind::Signals);
        }
        fd
    }
}
