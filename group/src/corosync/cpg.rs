//! The few functions of `libcpg` that the engine needs, loaded at run time so that MEAD works without it.

use super::imports;
use crate::descriptor;
use std::ffi::{CStr, c_int, c_uint, c_void};
use std::fmt;
use std::os::fd::RawFd;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

pub const MAX_NAME: usize = 128;
/// The longest list of members that a daemon sends.
const MAX_LISTED: usize = 384;
const AGREED: c_int = 2;
const DISPATCH_ALL: c_int = 2;

/// A `cs_error_t`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Code(c_int);

impl Code {
    const OK: Self = Self(1);
    const LIBRARY: Self = Self(2);
    pub const TRY_AGAIN: Self = Self(6);
    const ACCESS: Self = Self(11);
    pub const EXIST: Self = Self(14);

    fn result(self) -> Result<(), Self> {
        if self == Self::OK { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::LIBRARY => write!(f, "it is not running"),
            Self::TRY_AGAIN => write!(f, "it stays busy"),
            Self::ACCESS => write!(f, "access is denied; list this user or group under uidgid in corosync.conf"),
            Self(code) => write!(f, "libcpg reports error {code}"),
        }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Address {
    pub node: u32,
    pub pid: u32,
    reason: u32,
}

impl Address {
    /// The reason is NODEDOWN or NODEUP.
    pub fn moved_with_node(&self) -> bool {
        matches!(self.reason, 3 | 4)
    }
}

#[repr(C, align(8))]
struct Name {
    length: u32,
    value: [u8; MAX_NAME],
}

impl Name {
    fn new(group: &str) -> Self {
        let mut value = [0; MAX_NAME];
        value[..group.len()].copy_from_slice(group.as_bytes());
        Self { length: group.len() as u32, value }
    }
}

type List = *const Address;

#[repr(C)]
struct Callbacks {
    deliver: unsafe extern "C" fn(u64, *const Name, u32, u32, *const u8, usize),
    confchg: unsafe extern "C" fn(u64, *const Name, List, usize, List, usize, List, usize),
}

macro_rules! library {
    ($($name:ident($($argument:ty),*);)*) => {
        struct Library {
            $($name: unsafe extern "C" fn($($argument),*) -> Code,)*
        }

        impl Library {
            fn resolve(library: *mut c_void) -> Result<Self, String> {
                Ok(Self {$(
                    // SAFETY: the library is open and stays so, the name ends in NUL, and the type is the function's.
                    $name: unsafe {
                        let symbol = libc::dlsym(library, concat!(stringify!($name), "\0").as_ptr().cast());
                        std::mem::transmute::<*mut c_void, Option<unsafe extern "C" fn($($argument),*) -> Code>>(symbol)
                    }
                    .ok_or(concat!("libcpg.so.4 lacks ", stringify!($name)))?,
                )*})
            }
        }
    };
}

library! {
    cpg_initialize(*mut u64, *const Callbacks);
    cpg_finalize(u64);
    cpg_fd_get(u64, *mut c_int);
    cpg_local_get(u64, *mut c_uint);
    cpg_context_get(u64, *mut *mut c_void);
    cpg_context_set(u64, *mut c_void);
    cpg_membership_get(u64, *mut Name, *mut Address, *mut c_int);
    cpg_join(u64, *const Name);
    cpg_dispatch(u64, c_int);
    cpg_mcast_joined(u64, c_int, *const libc::iovec, c_uint);
}

static LIBRARY: OnceLock<Library> = OnceLock::new();

/// Held while a handle is made or freed: the library lets two threads take the same entry of its table.
struct HandleLock;

/// The id of the process that holds the lock, or 0. With a plain flag, a child of `fork` could wait for ever for a
/// thread that exists only in its parent.
static LOCK_OWNER: AtomicU32 = AtomicU32::new(0);

impl HandleLock {
    fn wait() -> Self {
        let pid = imports::real_pid();
        while LOCK_OWNER.swap(pid, SeqCst) == pid {
            std::thread::sleep(Duration::from_millis(1));
        }
        Self
    }
}

impl Drop for HandleLock {
    fn drop(&mut self) {
        LOCK_OWNER.store(0, SeqCst);
    }
}

/// A failure is not remembered, so that the package can be installed while the process retries.
fn load() -> Result<&'static Library, String> {
    if let Some(library) = LIBRARY.get() {
        return Ok(library);
    }
    // SAFETY: the name is a C string, and so is what `dlerror` returns after a failure on this thread.
    let library = unsafe {
        let library = libc::dlopen(c"libcpg.so.4".as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL);
        if library.is_null() {
            let why = CStr::from_ptr(libc::dlerror()).to_string_lossy();
            return Err(format!("cannot load its library ({why}); install the corosync package"));
        }
        library
    };
    let library = Library::resolve(library)?;
    imports::redirect().map_err(|error| format!("cannot adapt its library: {error}"))?;
    Ok(LIBRARY.get_or_init(|| library))
}

pub trait Listener {
    fn message(&mut self, node: u32, pid: u32, bytes: &[u8]);
    fn change(&mut self, members: &[Address], left: &[Address], joined: &[Address]);
}

/// # Safety
/// Only for callbacks, which run inside `Handle::dispatch`.
unsafe fn with_listener(handle: u64, call: impl FnOnce(&mut dyn Listener)) {
    let mut context = ptr::null_mut();
    // SAFETY: `dispatch` has made the context point to its listener, which nothing else uses meanwhile.
    unsafe {
        if LIBRARY.get().is_some_and(|library| (library.cpg_context_get)(handle, &mut context) == Code::OK) {
            call(*context.cast::<&mut dyn Listener>());
        }
    }
}

/// # Safety
/// Unless `length` is zero, `start` must point to that many values.
unsafe fn slice<'a, T>(start: *const T, length: usize) -> &'a [T] {
    // SAFETY: the caller promises it.
    if length == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, length) } }
}

unsafe extern "C" fn deliver(handle: u64, _: *const Name, node: u32, pid: u32, bytes: *const u8, length: usize) {
    // SAFETY: the library calls this inside `dispatch`, with a message of that length.
    unsafe { with_listener(handle, |listener| listener.message(node, pid, slice(bytes, length))) }
}

unsafe extern "C" fn confchg(
    handle: u64,
    _: *const Name,
    all: List,
    n: usize,
    left: List,
    l: usize,
    new: List,
    j: usize,
) {
    // SAFETY: the library calls this inside `dispatch`, with lists of those lengths.
    unsafe { with_listener(handle, |listener| listener.change(slice(all, n), slice(left, l), slice(new, j))) }
}

/// A connection to the daemon, good for joining one group once.
pub struct Handle {
    library: &'static Library,
    handle: u64,
    descriptor: RawFd,
}

impl Handle {
    pub fn connect() -> Result<Self, String> {
        let alone = HandleLock::wait();
        let library = load()?;
        imports::adopt_thread();
        let (mut handle, failed) = (0, |code| format!("cannot connect: {code}"));
        // SAFETY: both pointers are valid for the call, which copies the callbacks.
        unsafe { (library.cpg_initialize)(&mut handle, &Callbacks { deliver, confchg }) }.result().map_err(failed)?;
        drop(alone);
        let mut this = Self { library, handle, descriptor: -1 };
        // SAFETY: the handle is open, and the pointer is valid for the call.
        unsafe { (library.cpg_fd_get)(handle, &mut this.descriptor) }.result().map_err(failed)?;
        descriptor::mark(this.descriptor, true);
        Ok(this)
    }

    pub fn descriptor(&self) -> RawFd {
        self.descriptor
    }

    pub fn node(&self) -> Result<u32, Code> {
        let mut node = 0;
        // SAFETY: the handle is open, and the pointer is valid for the call.
        unsafe { (self.library.cpg_local_get)(self.handle, &mut node) }.result().map(|()| node)
    }

    pub fn member_count(&self, group: &str) -> Result<usize, Code> {
        let (mut name, mut members, mut count) =
            (Name::new(group), [Address::default(); MAX_LISTED], MAX_LISTED as c_int);
        // SAFETY: the handle is open, and the array holds the longest list.
        let code =
            unsafe { (self.library.cpg_membership_get)(self.handle, &mut name, members.as_mut_ptr(), &mut count) };
        code.result().map(|()| count as usize)
    }

    pub fn join(&self, group: &str) -> Result<(), Code> {
        // SAFETY: the handle is open, and the name is valid for the call.
        unsafe { (self.library.cpg_join)(self.handle, &Name::new(group)) }.result()
    }

    pub fn multicast(&self, bytes: &[u8]) -> Result<(), Code> {
        let vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        // SAFETY: the handle is open, and the library only reads the bytes, during the call.
        unsafe { (self.library.cpg_mcast_joined)(self.handle, AGREED, &vector, 1) }.result()
    }

    /// Passes on everything that has arrived.
    pub fn dispatch(&mut self, mut listener: &mut dyn Listener) -> Result<(), Code> {
        // SAFETY: the handle is open, and the context is read only by callbacks during this dispatch.
        unsafe {
            (self.library.cpg_context_set)(self.handle, (&raw mut listener).cast()).result()?;
            (self.library.cpg_dispatch)(self.handle, DISPATCH_ALL).result()
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let _alone = HandleLock::wait();
        descriptor::mark(self.descriptor, false);
        // SAFETY: the handle is open, and is not used again.
        unsafe { (self.library.cpg_finalize)(self.handle) };
    }
}
