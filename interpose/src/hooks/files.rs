//! Opening files: the random devices, `/proc` under the shared process id, and writes for `MEAD_TRACE`.

use super::descriptors::fresh;
use super::hooks;
use crate::guard::{inside, is_inside};
use crate::table::{self, Kind};
use crate::{process, real, setup, trace};
use libc::{FILE, c_char, c_int, mode_t};
use std::ffi::{CStr, CString};

/// `/proc/PID/...` with the real id in place of the shared one.
fn translated(path: &CStr) -> Option<CString> {
    let rest = path.to_bytes().strip_prefix(b"/proc/")?;
    let (number, rest) = rest.split_at(rest.iter().position(|byte| *byte == b'/').unwrap_or(rest.len()));
    let pid = str::from_utf8(number).ok()?.parse().ok()?;
    let real = Some(process::true_pid(pid)).filter(|real| *real != pid)?;
    CString::new([format!("/proc/{real}").as_bytes(), rest].concat()).ok()
}

/// `open` makes the real call, and `fd` gives the descriptor of its result.
unsafe fn opening<T: Copy>(
    path: *const c_char,
    writes: bool,
    open: impl FnOnce(*const c_char) -> T,
    fd: impl Fn(T) -> c_int,
) -> T {
    if path.is_null() || setup::get().is_none() || is_inside() {
        return open(path);
    }
    // SAFETY: the caller passes a C string.
    let name = unsafe { CStr::from_ptr(path) };
    let other = translated(name);
    let result = open(other.as_deref().unwrap_or(name).as_ptr());
    let fd = fresh(fd(result));
    if fd >= 0 && (name == c"/dev/urandom" || name == c"/dev/random") && process::is_owner() {
        table::set_kind(fd, Kind::Random);
    } else if fd >= 0 && writes && trace::is_on() {
        inside(|| std::fs::read_link(format!("/proc/self/fd/{fd}")).map(|path| trace::note("write", path.display())));
    }
    result
}

fn writes(flags: c_int) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

// On 64-bit Linux the `64` spellings are the same functions.
hooks! {
    fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opening(path, writes(flags), |path| real::open(path, flags, mode), |fd| fd)
    }

    fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        open(path, flags, mode)
    }

    fn __open_2(path: *const c_char, flags: c_int) -> c_int {
        open(path, flags, 0)
    }

    fn __open64_2(path: *const c_char, flags: c_int) -> c_int {
        open(path, flags, 0)
    }

    fn creat(path: *const c_char, mode: mode_t) -> c_int {
        open(path, libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC, mode)
    }

    fn creat64(path: *const c_char, mode: mode_t) -> c_int {
        creat(path, mode)
    }

    fn openat(folder: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opening(path, writes(flags), |path| real::openat(folder, path, flags, mode), |fd| fd)
    }

    fn openat64(folder: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        openat(folder, path, flags, mode)
    }

    fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
        let writes = !mode.is_null() && CStr::from_ptr(mode).to_bytes().iter().take(4).any(|it| b"wa+".contains(it));
        opening(path, writes, |path| real::fopen(path, mode), |file| if file.is_null() { -1 } else { libc::fileno(file) })
    }

    fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE {
        fopen(path, mode)
    }
}
