//! Random bytes.

use super::hooks;
use crate::table::{self, Kind};
use crate::{moment, real};
use libc::{FILE, c_int, c_uint, c_void, size_t, ssize_t};

const MAX_ENTROPY: size_t = 256;

unsafe fn fill(buffer: *mut c_void, size: size_t) -> bool {
    // SAFETY: the caller's buffer has `size` bytes.
    !buffer.is_null()
        && moment::is_shown()
        && moment::fill(unsafe { std::slice::from_raw_parts_mut(buffer.cast(), size) })
}

fn draw() -> Option<u64> {
    let mut bytes = [0; 8];
    moment::fill(&mut bytes).then(|| u64::from_le_bytes(bytes))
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

    /// stdio reads through a call of its own, which no hook sees.
    fn fread(buffer: *mut c_void, size: size_t, count: size_t, file: *mut FILE) -> size_t {
        let is_random = moment::is_shown() && {
            let (errno, fd) = (real::errno(), libc::fileno(file));
            real::fail::<()>(errno);
            table::kind(fd) == Kind::Random
        };
        match size.checked_mul(count) {
            Some(total @ 1..) if is_random && fill(buffer, total) => count,
            _ => real::fread(buffer, size, count, file),
        }
    }

    fn __fread_chk(buffer: *mut c_void, room: size_t, size: size_t, count: size_t, file: *mut FILE) -> size_t {
        if size.checked_mul(count).is_none_or(|total| total > room) {
            real::__chk_fail();
        }
        fread(buffer, size, count, file)
    }
}
