//! Random bytes.

use super::hooks;
use crate::moment::{self, Source};
use crate::real;
use crate::table::{self, Kind};
use libc::{FILE, c_int, c_uint, c_void, off_t, size_t, ssize_t};

pub mod next {
    use super::*;
    crate::real::real! {
        fn fread_unlocked(buffer: *mut c_void, size: size_t, count: size_t, file: *mut FILE) -> size_t;
        fn getc(file: *mut FILE) -> c_int;
        fn fgetc(file: *mut FILE) -> c_int;
        fn pread(fd: c_int, buffer: *mut c_void, size: size_t, at: off_t) -> ssize_t = SYS_pread64(fd, buffer, size, at);
        fn pread64(fd: c_int, buffer: *mut c_void, size: size_t, at: off_t) -> ssize_t = SYS_pread64(fd, buffer, size, at);
    }
}

const MAX_ENTROPY: size_t = 256;

unsafe fn fill(buffer: *mut c_void, size: size_t) -> bool {
    // SAFETY: the caller's promise.
    unsafe { fill_from(Source::Common, buffer, size) }
}

pub unsafe fn fill_from(source: Source, buffer: *mut c_void, size: size_t) -> bool {
    // SAFETY: the caller's buffer has `size` bytes.
    !buffer.is_null()
        && moment::is_shown()
        && moment::fill(unsafe { std::slice::from_raw_parts_mut(buffer.cast(), size) }, source)
}

fn draw() -> Option<u64> {
    let mut bytes = [0; 8];
    moment::fill(&mut bytes, Source::Common).then(|| u64::from_le_bytes(bytes))
}

/// stdio reads through a call of its own, which no hook sees.
unsafe fn fill_for(file: *mut FILE, source: Source, buffer: *mut c_void, size: Option<size_t>) -> bool {
    // SAFETY: the caller's stream is open, and its buffer has `size` bytes.
    moment::is_shown()
        && unsafe {
            let (errno, fd) = (real::errno(), libc::fileno(file));
            real::fail::<()>(errno);
            table::kind(fd) == Kind::Random && size.is_some_and(|size| size > 0 && fill_from(source, buffer, size))
        }
}

unsafe fn draw_byte(file: *mut FILE) -> Option<c_int> {
    let mut byte = 0u8;
    // SAFETY: the caller's stream is open.
    unsafe { fill_for(file, Source::Rare, (&raw mut byte).cast(), Some(1)) }.then_some(byte.into())
}

hooks! {
    fn getrandom(buffer: *mut c_void, size: size_t, flags: c_uint) -> ssize_t {
        if fill(buffer, size) { size as ssize_t } else { real::getrandom(buffer, size, flags) }
    }

    fn getentropy(buffer: *mut c_void, size: size_t) -> c_int {
        if size <= MAX_ENTROPY && fill(buffer, size) { 0 } else { real::getentropy(buffer, size) }
    }

    fn arc4random() -> c_uint {
        draw().map_or_else(|| real::arc4random(), |number| number as c_uint)
    }

    fn arc4random_buf(buffer: *mut c_void, size: size_t) -> () {
        if !fill(buffer, size) {
            real::arc4random_buf(buffer, size);
        }
    }

    fn arc4random_uniform(bound: c_uint) -> c_uint {
        draw().map_or_else(|| real::arc4random_uniform(bound), |number| (number % u64::from(bound.max(1))) as c_uint)
    }

    fn fread(buffer: *mut c_void, size: size_t, count: size_t, file: *mut FILE) -> size_t {
        if fill_for(file, Source::Common, buffer, size.checked_mul(count)) { count } else { real::fread(buffer, size, count, file) }
    }

    fn fread_unlocked(buffer: *mut c_void, size: size_t, count: size_t, file: *mut FILE) -> size_t {
        let is_filled = fill_for(file, Source::Rare, buffer, size.checked_mul(count));
        if is_filled { count } else { next::fread_unlocked(buffer, size, count, file) }
    }

    fn __fread_unlocked_chk(buffer: *mut c_void, room: size_t, size: size_t, count: size_t, file: *mut FILE) -> size_t {
        if size.checked_mul(count).is_none_or(|total| total > room) {
            real::__chk_fail();
        }
        fread_unlocked(buffer, size, count, file)
    }

    fn getc(file: *mut FILE) -> c_int {
        draw_byte(file).unwrap_or_else(|| next::getc(file))
    }

    fn fgetc(file: *mut FILE) -> c_int {
        draw_byte(file).unwrap_or_else(|| next::fgetc(file))
    }

    fn pread(fd: c_int, buffer: *mut c_void, size: size_t, at: off_t) -> ssize_t {
        let is_filled = table::kind(fd) == Kind::Random && fill_from(Source::Rare, buffer, size);
        if is_filled { size as ssize_t } else { next::pread(fd, buffer, size, at) }
    }

    fn pread64(fd: c_int, buffer: *mut c_void, size: size_t, at: off_t) -> ssize_t {
        let is_filled = table::kind(fd) == Kind::Random && fill_from(Source::Rare, buffer, size);
        if is_filled { size as ssize_t } else { next::pread64(fd, buffer, size, at) }
    }

    fn __fread_chk(buffer: *mut c_void, room: size_t, size: size_t, count: size_t, file: *mut FILE) -> size_t {
        if size.checked_mul(count).is_none_or(|total| total > room) {
            real::__chk_fail();
        }
        fread(buffer, size, count, file)
    }
}
