//! The exported symbols, and nothing else is exported.
//!
//! A hook passes a call on under the name that it came by. A library behind this one may build one spelling on
//! another, and the two would otherwise call each other for ever.

mod chance;
mod clock;
mod descriptors;
mod files;
mod identity;
mod outside;
mod paths;
mod programs;
mod raw;
mod signals;
mod sockets;
mod temporary;
mod transfer;
mod waits;

/// Declares hooks. A thread that is cancelled in the real function unwinds through them.
macro_rules! hooks {
    ($($(#[$meta:meta])* fn $name:ident($($arg:ident: $type:ty),* $(,)?) -> $result:ty $body:block)*) => {$(
        $(#[$meta])*
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        unsafe extern "C-unwind" fn $name($($arg: $type),*) -> $result {
            // SAFETY: the program keeps the contract of the libc function, which covers each pointer used here.
            unsafe { $body }
        }
    )*};
}
use hooks;

pub fn resolve_all() {
    chance::next::resolve_all();
    clock::next::resolve_all();
    identity::next::resolve_all();
    identity::rights::resolve_all();
    outside::next::resolve_all();
    paths::next::resolve_all();
    programs::resolve_all();
    raw::resolve();
    signals::waits::resolve_all();
    temporary::next::resolve_all();
    waits::later::resolve_all();
    signals::next::resolve_all();
    transfer::next::resolve_all();
    waits::next::resolve_all();
}

/// Says why a call fails, since `errno` alone cannot, and returns that `errno`.
pub fn report(error: &runtime::Error) -> libc::c_int {
    use libc::{EADDRINUSE, ECONNABORTED, ECONNREFUSED, EHOSTUNREACH, EINVAL, EISCONN, ENETUNREACH, ENOENT, ETIMEDOUT};
    // The kernel would have said the same, and no more.
    let usual = [EISCONN, EINVAL, ECONNREFUSED, ECONNABORTED, EHOSTUNREACH, ENETUNREACH, ETIMEDOUT, ENOENT, EADDRINUSE];
    if !(matches!(error, runtime::Error::System(_)) && usual.contains(&error.errno())) {
        let is_denied = matches!(error, runtime::Error::File { .. }) && error.errno() == libc::EACCES;
        log::error!("{error}{}", if is_denied { crate::rights::hint() } else { String::new() });
    }
    error.errno()
}
