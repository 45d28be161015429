//! Files mapped into memory that other processes change at any time.

use memmap2::{MmapOptions, MmapRaw};
use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::AsRawFd;

/// A type that may live in shared memory.
///
/// # Safety
/// Every bit pattern must be valid, and every field atomic or otherwise changeable through a shared reference.
pub unsafe trait Shared: Sync {}

pub struct Mapping<T: Shared>(MmapRaw, PhantomData<T>);

impl<T: Shared> Mapping<T> {
    pub fn new(file: &File) -> io::Result<Self> {
        let (found, size) = (file.metadata()?.len(), size_of::<T>());
        if found != size as u64 {
            return Err(io::Error::other(format!("it has {found} bytes instead of {size}")));
        }
        Ok(Self(MmapOptions::new().len(size).map_raw(file)?, PhantomData))
    }
}

impl<T: Shared> Deref for Mapping<T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: the mapping is page-aligned, as large as `T`, and `T: Shared` accepts any content.
        unsafe { &*self.0.as_ptr().cast() }
    }
}

/// Reserves space, so that a full file system is an error here and not SIGBUS at the first touch.
pub fn allocate(file: &File, offset: usize, length: usize) -> io::Result<()> {
    loop {
        // SAFETY: the call takes no pointer.
        match unsafe { libc::posix_fallocate(file.as_raw_fd(), offset as libc::off_t, length as libc::off_t) } {
            0 => return Ok(()),
            libc::EINTR => {}
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
}
