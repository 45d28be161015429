//! Opening files: the random devices, `/proc` under the shared process id, and files that may be written.

use super::descriptors::{fresh, mark};
use super::hooks;
use super::paths::with_true_path;
use crate::guard::{inside, is_inside};
use crate::moment::{self, Source};
use crate::table::{self, Kind};
use crate::{effects, process, real, setup, swap, trace};
use libc::{FILE, c_char, c_int, mode_t};
use std::ffi::CStr;
use std::fs::File;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;

const UUID: &CStr = c"/proc/sys/kernel/random/uuid";

/// Puts a file with the moment's next UUID behind `fd`.
fn share_uuid(fd: c_int) {
    let mut bytes = [0; 16];
    if !moment::fill(&mut bytes, Source::Rare) {
        return;
    }
    // The version and the variant of a random UUID.
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
    inside(|| {
        let hex = format!("{:032x}", u128::from_be_bytes(bytes));
        let text = format!("{}-{}-{}-{}-{}\n", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]);
        // SAFETY: the name is a C string, and nobody else owns a descriptor that has just been made.
        let file = unsafe {
            let made = libc::memfd_create(c"uuid".as_ptr(), libc::MFD_CLOEXEC);
            (made >= 0).then(|| File::from_raw_fd(made))?
        };
        file.write_all_at(text.as_bytes(), 0).and_then(|()| swap::swap(fd, &file.into())).ok()
    });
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
    let path = unsafe { CStr::from_ptr(path) };
    if [c"/dev/urandom", c"/dev/random"].contains(&path) && process::is_owner() {
        table::set_kind(fd, Kind::Random);
    } else if path == UUID {
        share_uuid(fd);
    } else if writes {
        mark(fd, Kind::Outside);
        if trace::is_on() {
            inside(|| {
                std::fs::read_link(format!("/proc/self/fd/{fd}")).map(|path| trace::note("write", path.display()))
            });
        }
    }
    result
}

/// An old request's draws through such a descriptor were real, and took nothing from its other random bytes.
fn as_before_if_unrevised(fd: c_int) -> c_int {
    if moment::is_unrevised() {
        table::change_kind(fd, Kind::Random, Kind::Other);
    }
    fd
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
        let fd_of = |file: *mut FILE| if file.is_null() { -1 } else { libc::fileno(file) };
        let file = opening(path, writes, open, fd_of);
        if writes && table::kind(fd_of(file)) == Kind::Outside {
            effects::handed_to_stdio(fd_of(file));
        }
        file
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

    fn __openat_2(folder: c_int, path: *const c_char, flags: c_int) -> c_int {
        as_before_if_unrevised(openat(folder, path, flags, 0))
    }

    fn __openat64_2(folder: c_int, path: *const c_char, flags: c_int) -> c_int {
        as_before_if_unrevised(openat64(folder, path, flags, 0))
    }

    fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
        opening_stream(path, mode, |path| real::fopen(path, mode))
    }

    fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE {
        opening_stream(path, mode, |path| real::fopen64(path, mode))
    }
}
