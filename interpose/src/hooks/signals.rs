//! Installing signal handlers.

use super::hooks;
use crate::real;
use crate::signals::{Installed, cover};
use libc::{c_int, sighandler_t};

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
