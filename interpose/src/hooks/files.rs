//! Opening files: the random devices, `/proc` under the shared process id, and writes for `MEAD_TRACE`.

use super::descriptors::fresh;
use super::hooks;
use crate::guard::{inside, is_inside};
use crate::table::{self, Kind};
use crate::{process, real, setup, trace};
use libc::{DIR, FILE, c_char, c_int, mode_t, size_t, ssize_t};
use std::ffi::{CStr, CString};

/// `/proc/PID/...` with the real id in place of the shared one.
fn translated(path: &CStr) -> Option<CString> {
    let rest = path.to_bytes().strip_prefix(b"/proc/")?;
    let (number, rest) = rest.split_at(rest.iter().position(|byte| *byte == b'/').unwrap_or(rest.len()));
    let pid = str::from_utf8(number).ok()?.parse().ok()?;
    let real = Some(process::true_pid(pid)).filter(|real| *real != pid)?;
    CString::new([format!("/proc/{real}").as_bytes(), rest].concat()).ok()
}

unsafe fn with_true_path<T>(path: *const c_char, call: impl FnOnce(*const c_char) -> T) -> T {
    // SAFETY: the caller passes a C string.
    let name = (process::has_shared_pid() && !path.is_null()).then(|| unsafe { CStr::from_ptr(path) });
    call(name.and_then(translated).as_deref().map_or(path, CStr::as_ptr))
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
    let result = unsafe { with_true_path(path, open) };
    let fd = fresh(fd(result));
    if fd < 0 {
        return result;
    }
    // SAFETY: the kernel has just read it.
    if [c"/dev/urandom", c"/dev/random"].contains(&unsafe { CStr::from_ptr(path) }) && process::is_owner() {
        table::set_kind(fd, Kind::Random);
    } else if writes && trace::is_on() {
        inside(|| std::fs::read_link(format!("/proc/self/fd/{fd}")).map(|path| trace::note("write", path.display())));
    }
    result
}

fn writes(flags: c_int) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

unsafe fn opening_stream(
    path: *const c_char,
    mode: *const c_char,
    open: impl FnOnce(*const c_char) -> *mut FILE,
) -> *mut FILE {
    // SAFETY: the caller passes C strings, and `fileno` gets a stream that has just been opened.
    unsafe {
        let writes = !mode.is_null() && CStr::from_ptr(mode).to_bytes().iter().take(4).any(|it| b"wa+".contains(it));
        opening(path, writes, open, |file| if file.is_null() { -1 } else { libc::fileno(file) })
    }
}

hooks! {
    fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opening(path, writes(flags), |path| real::open(path, flags, mode), |fd| fd)
    }

    fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opening(path, writes(flags), |path| real::open64(path, flags, mode), |fd| fd)
    }

    fn __open_2(path: *const c_char, flags: c_int) -> c_int {
        open(path, flags, 0)
    }

    fn __open64_2(path: *const c_char, flags: c_int) -> c_int {
        open64(path, flags, 0)
    }

    fn creat(path: *const c_char, mode: mode_t) -> c_int {
        opening(path, true, |path| real::creat(path, mode), |fd| fd)
    }

    fn creat64(path: *const c_char, mode: mode_t) -> c_int {
        opening(path, true, |path| real::creat64(path, mode), |fd| fd)
    }

    fn openat(folder: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opening(path, writes(flags), |path| real::openat(folder, path, flags, mode), |fd| fd)
    }

    fn openat64(folder: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opening(path, writes(flags), |path| real::openat64(folder, path, flags, mode), |fd| fd)
    }

    fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
        opening_stream(path, mode, |path| real::fopen(path, mode))
    }

    fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE {
        opening_stream(path, mode, |path| real::fopen64(path, mode))
    }

    fn opendir(path: *const c_char) -> *mut DIR {
        with_true_path(path, |path| real::opendir(path))
    }

    fn readlink(path: *const c_char, target: *mut c_char, size: size_t) -> ssize_t {
        with_true_path(path, |path| real::readlink(path, target, size))
    }
}
