//! The other ways in which a replica acts on the world: writing at an offset, and shared mappings.

use super::hooks;
use crate::effects;
use crate::table::{self, Kind};
use libc::{c_int, c_void, iovec, off_t, size_t, ssize_t};

pub mod next {
    use super::*;
    crate::real::real! {
        fn pwrite(fd: c_int, buffer: *const c_void, size: size_t, at: off_t) -> ssize_t;
        fn pwrite64(fd: c_int, buffer: *const c_void, size: size_t, at: off_t) -> ssize_t;
        fn pwritev(fd: c_int, parts: *const iovec, count: c_int, at: off_t) -> ssize_t;
        fn pwritev64(fd: c_int, parts: *const iovec, count: c_int, at: off_t) -> ssize_t;
        fn mmap(at: *mut c_void, size: size_t, access: c_int, flags: c_int, fd: c_int, from: off_t) -> *mut c_void
            = SYS_mmap(at, size, access, flags, fd, from);
        fn mmap64(at: *mut c_void, size: size_t, access: c_int, flags: c_int, fd: c_int, from: off_t) -> *mut c_void
            = SYS_mmap(at, size, access, flags, fd, from);
    }
}

#[inline]
pub fn before_write(fd: c_int) {
    if table::kind(fd) == Kind::Outside {
        effects::wrote(fd, None);
    }
}

#[inline]
fn before_map(access: c_int, flags: c_int, fd: c_int) {
    if access & libc::PROT_WRITE != 0 && flags & libc::MAP_SHARED != 0 && table::kind(fd) == Kind::Outside {
        effects::mapped(fd);
    }
}

hooks! {
    fn pwrite(fd: c_int, buffer: *const c_void, size: size_t, at: off_t) -> ssize_t {
        before_write(fd);
        next::pwrite(fd, buffer, size, at)
    }

    fn pwrite64(fd: c_int, buffer: *const c_void, size: size_t, at: off_t) -> ssize_t {
        before_write(fd);
        next::pwrite64(fd, buffer, size, at)
    }

    fn pwritev(fd: c_int, parts: *const iovec, count: c_int, at: off_t) -> ssize_t {
        before_write(fd);
        next::pwritev(fd, parts, count, at)
    }

    fn pwritev64(fd: c_int, parts: *const iovec, count: c_int, at: off_t) -> ssize_t {
        before_write(fd);
        next::pwritev64(fd, parts, count, at)
    }

    fn mmap(at: *mut c_void, size: size_t, access: c_int, flags: c_int, fd: c_int, from: off_t) -> *mut c_void {
        before_map(access, flags, fd);
        next::mmap(at, size, access, flags, fd, from)
    }

    fn mmap64(at: *mut c_void, size: size_t, access: c_int, flags: c_int, fd: c_int, from: off_t) -> *mut c_void {
        before_map(access, flags, fd);
        next::mmap64(at, size, access, flags, fd, from)
    }
}
