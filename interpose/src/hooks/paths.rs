//! Calls that take a path: `/proc` under the shared process id, and the files that a replica removes or renames.
//!
//! A signal handler may make most of these calls, so their hooks do not allocate.

use super::hooks;
use crate::guard::{inside, is_inside};
use crate::{effects, process, real, setup, unix};
use libc::{DIR, c_char, c_int, c_uint, c_void, size_t, ssize_t};
use std::ffi::CStr;
use std::io::Write;

/// For `/proc/PID/...` with the shared id: the real one, and what follows it.
fn under_shared_pid(path: &CStr) -> Option<(libc::pid_t, &[u8])> {
    let rest = path.to_bytes().strip_prefix(b"/proc/")?;
    let (number, rest) = rest.split_at(rest.iter().position(|byte| *byte == b'/').unwrap_or(rest.len()));
    let pid = str::from_utf8(number).ok()?.parse().ok()?;
    Some((process::true_pid(pid), rest)).filter(|(real, _)| *real != pid)
}

/// Not inlined, so that other paths do not need the stack that this takes.
#[inline(never)]
fn with_proc_path<T>(pid: libc::pid_t, rest: &[u8], call: impl FnOnce(*const c_char) -> T) -> T {
    // One that does not fit is cut to a length that the kernel refuses as well.
    let mut path = [0; libc::PATH_MAX as usize + 1];
    let mut room = &mut path[..libc::PATH_MAX as usize];
    let _ = write!(room, "/proc/{pid}").and_then(|()| room.write(rest));
    call(path.as_ptr().cast())
}

pub unsafe fn with_true_path<T>(path: *const c_char, call: impl FnOnce(*const c_char) -> T) -> T {
    // SAFETY: the caller passes a C string.
    let name = (process::has_shared_pid() && !path.is_null()).then(|| unsafe { CStr::from_ptr(path) });
    match name.and_then(under_shared_pid) {
        Some((pid, rest)) => with_proc_path(pid, rest, call),
        None => call(path),
    }
}

unsafe fn renamed(result: c_int, folder: c_int, path: *const c_char) -> c_int {
    if result == 0 {
        // SAFETY: the kernel has just read it.
        effects::renamed(folder, unsafe { CStr::from_ptr(path) });
    }
    result
}

/// Each replica removes its Unix socket before it binds, and again when it exits, but the socket is the service's.
unsafe fn is_kept_socket(path: *const c_char) -> bool {
    if path.is_null() || setup::get().is_none() || is_inside() {
        return false;
    }
    // SAFETY: the caller passes a C string, all zeroes is a valid `stat`, and it is valid to write.
    unsafe {
        let (errno, mut status) = (real::errno(), std::mem::zeroed::<libc::stat>());
        let is_socket = libc::lstat(path, &mut status) == 0 && status.st_mode & libc::S_IFMT == libc::S_IFSOCK;
        real::fail::<()>(errno);
        is_socket && inside(|| unix::is_kept(CStr::from_ptr(path).to_bytes())) == Some(true)
    }
}

/// Hooks for functions that look a path up, which is their argument `path`.
macro_rules! lookups {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty: $path:ident;)*) => {
        pub mod next {
            use super::*;
            crate::real::real! {
                $(fn $name($($arg: $type),*) -> $result;)*
                fn unlink(path: *const c_char) -> c_int;
                fn unlinkat(folder: c_int, path: *const c_char, flags: c_int) -> c_int;
                fn remove(path: *const c_char) -> c_int;
                fn rename(from: *const c_char, to: *const c_char) -> c_int;
                fn renameat(from_folder: c_int, from: *const c_char, folder: c_int, to: *const c_char) -> c_int;
                fn renameat2(from_folder: c_int, from: *const c_char, folder: c_int, to: *const c_char, flags: c_uint) -> c_int;
            }
        }
        hooks! {$(
            fn $name($($arg: $type),*) -> $result {
                with_true_path($path, |$path| next::$name($($arg),*))
            }
        )*}
    };
}

lookups! {
    fn access(path: *const c_char, how: c_int) -> c_int: path;
    fn faccessat(folder: c_int, path: *const c_char, how: c_int, flags: c_int) -> c_int: path;
    fn stat(path: *const c_char, status: *mut c_void) -> c_int: path;
    fn stat64(path: *const c_char, status: *mut c_void) -> c_int: path;
    fn lstat(path: *const c_char, status: *mut c_void) -> c_int: path;
    fn lstat64(path: *const c_char, status: *mut c_void) -> c_int: path;
    fn fstatat(folder: c_int, path: *const c_char, status: *mut c_void, flags: c_int) -> c_int: path;
    fn fstatat64(folder: c_int, path: *const c_char, status: *mut c_void, flags: c_int) -> c_int: path;
    fn statx(folder: c_int, path: *const c_char, flags: c_int, mask: c_uint, status: *mut c_void) -> c_int: path;
    fn readlinkat(folder: c_int, path: *const c_char, target: *mut c_char, size: size_t) -> ssize_t: path;
}

hooks! {
    fn opendir(path: *const c_char) -> *mut DIR {
        with_true_path(path, |path| real::opendir(path))
    }

    fn readlink(path: *const c_char, target: *mut c_char, size: size_t) -> ssize_t {
        with_true_path(path, |path| real::readlink(path, target, size))
    }

    fn unlink(path: *const c_char) -> c_int {
        if is_kept_socket(path) { 0 } else { next::unlink(path) }
    }

    fn unlinkat(folder: c_int, path: *const c_char, flags: c_int) -> c_int {
        if folder == libc::AT_FDCWD && is_kept_socket(path) { 0 } else { next::unlinkat(folder, path, flags) }
    }

    fn remove(path: *const c_char) -> c_int {
        if is_kept_socket(path) { 0 } else { next::remove(path) }
    }

    fn rename(from: *const c_char, to: *const c_char) -> c_int {
        renamed(next::rename(from, to), libc::AT_FDCWD, to)
    }

    fn renameat(from_folder: c_int, from: *const c_char, folder: c_int, to: *const c_char) -> c_int {
        renamed(next::renameat(from_folder, from, folder, to), folder, to)
    }

    fn renameat2(from_folder: c_int, from: *const c_char, folder: c_int, to: *const c_char, flags: c_uint) -> c_int {
        renamed(next::renameat2(from_folder, from, folder, to, flags), folder, to)
    }
}
