//! Files mapped into memory that other processes change at any time.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::ptr::{self, NonNull};

/// A type that may live in shared memory.
///
/// # Safety
/// Every bit pattern must be valid, and every field atomic or otherwise changeable through a shared reference.
pub unsafe trait Shared: Sync {}

pub struct Mapping<T: Shared>(NonNull<T>, PhantomData<T>);

// SAFETY: a mapping belongs to no thread, and gives out only shared references to a `Sync` type.
unsafe impl<T: Shared> Send for Mapping<T> {}
// SAFETY: as above.
unsafe impl<T: Shared> Sync for Mapping<T> {}

impl<T: Shared> Mapping<T> {
    pub fn new(file: &File) -> io::Result<Self> {
        let (found, size) = (file.metadata()?.len(), size_of::<T>());
        if found != size as u64 {
            return Err(io::Error::other(format!("it has {found} bytes instead of {size}")));
        }
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel picks the address, so no existing memory is affected.
        let address = unsafe { libc::mmap(ptr::null_mut(), size, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        match NonNull::new(address.cast()) {
            Some(start) if address != libc::MAP_FAILED => Ok(Self(start, PhantomData)),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl<T: Shared> Deref for Mapping<T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: the mapping is page-aligned, as large as `T`, and `T: Shared` accepts any content.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Shared> Drop for Mapping<T> {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and no reference outlives `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast(), size_of::<T>()) };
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
