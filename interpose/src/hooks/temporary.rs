//! Temporary files, whose names libc draws by calls of its own.

use super::descriptors::{fresh, mark};
use super::hooks;
use crate::moment::{self, Source};
use crate::real;
use crate::table::Kind;
use libc::{c_char, c_int};

const PLACEHOLDER: &[u8] = b"XXXXXX";
const LETTERS: &[u8; 62] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
/// Replicas that share the folder take each other's names, and there are no more of them than this.
const TRIES: usize = 64;

pub mod next {
    use super::*;
    crate::real::real! {
        fn mkostemps(template: *mut c_char, suffix: c_int, flags: c_int) -> c_int;
        fn mkdtemp(template: *mut c_char) -> *mut c_char;
    }
}

/// Gives the template the moment's names until `create` finds one free. `None` if libc is to do it.
unsafe fn with_shared_name(template: *mut c_char, suffix: c_int, create: impl Fn() -> c_int) -> Option<c_int> {
    // SAFETY: the caller passes a C string that may be changed.
    let end = unsafe { libc::strlen(template) }.checked_sub(usize::try_from(suffix).ok()?)?;
    // SAFETY: as above; these bytes lie within it.
    let place = unsafe { template.add(end.checked_sub(PLACEHOLDER.len())?) }.cast::<[u8; 6]>();
    // SAFETY: as above.
    if unsafe { *place } != PLACEHOLDER {
        return None;
    }
    let mut bytes = [0; 6];
    for _ in 0..TRIES {
        if !moment::fill(&mut bytes, Source::Rare) {
            break;
        }
        // SAFETY: as above.
        unsafe { *place = bytes.map(|byte| LETTERS[usize::from(byte) % LETTERS.len()]) };
        let result = create();
        if result >= 0 || real::errno() != libc::EEXIST {
            return Some(result);
        }
    }
    // SAFETY: as above.
    unsafe { *place = [b'X'; 6] };
    None
}

hooks! {
    fn mkostemps(template: *mut c_char, suffix: c_int, flags: c_int) -> c_int {
        let create = || real::open(template, flags & !libc::O_ACCMODE | libc::O_RDWR | libc::O_CREAT | libc::O_EXCL, 0o600);
        let fd = with_shared_name(template, suffix, create).unwrap_or_else(|| next::mkostemps(template, suffix, flags));
        mark(fresh(fd), Kind::Private)
    }

    fn mkostemps64(template: *mut c_char, suffix: c_int, flags: c_int) -> c_int {
        mkostemps(template, suffix, flags)
    }

    fn mkstemp(template: *mut c_char) -> c_int {
        mkostemps(template, 0, 0)
    }

    fn mkstemp64(template: *mut c_char) -> c_int {
        mkostemps(template, 0, 0)
    }

    fn mkostemp(template: *mut c_char, flags: c_int) -> c_int {
        mkostemps(template, 0, flags)
    }

    fn mkostemp64(template: *mut c_char, flags: c_int) -> c_int {
        mkostemps(template, 0, flags)
    }

    fn mkstemps(template: *mut c_char, suffix: c_int) -> c_int {
        mkostemps(template, suffix, 0)
    }

    fn mkstemps64(template: *mut c_char, suffix: c_int) -> c_int {
        mkostemps(template, suffix, 0)
    }

    fn mkdtemp(template: *mut c_char) -> *mut c_char {
        match with_shared_name(template, 0, || libc::mkdir(template, 0o700)) {
            Some(0) => template,
            Some(_) => std::ptr::null_mut(),
            None => next::mkdtemp(template),
        }
    }
}
