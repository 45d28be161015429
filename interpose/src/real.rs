//! The functions that the hooks stand in front of.

use libc::{
    DIR, FILE, c_char, c_int, c_long, c_uint, c_ulong, c_void, clockid_t, epoll_event, fd_set, iovec, itimerspec,
    mode_t, msghdr, nfds_t, pid_t, pollfd, pthread_t, sigset_t, size_t, sockaddr, socklen_t, ssize_t, time_t, timespec,
    timeval,
};
use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

thread_local! {
    static IS_RESOLVING: Cell<bool> = const { Cell::new(false) };
}

pub struct Symbol {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("a name must end in NUL") };
        Self { name, address: AtomicPtr::new(null_mut()) }
    }

    #[inline]
    pub fn known(&self) -> *mut c_void {
        self.address.load(Relaxed)
    }

    /// Null if this libc has no such function, and for an allocator that `dlsym` itself has called.
    #[cold]
    pub fn resolve(&self) -> *mut c_void {
        if IS_RESOLVING.replace(true) {
            return null_mut();
        }
        // SAFETY: the names are C strings.
        let address = unsafe {
            // An old glibc's `dlsym` gives the first version of this one, which has another layout.
            let is_versioned = self.name == c"pthread_cond_timedwait";
            let versioned =
                is_versioned.then(|| libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), c"GLIBC_2.3.2".as_ptr()));
            versioned.filter(|it| !it.is_null()).unwrap_or_else(|| libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()))
        };
        IS_RESOLVING.set(false);
        self.address.store(address, Relaxed);
        address
    }
}

/// What a function returns when it has failed.
pub trait Failure {
    const FAILED: Self;
}

macro_rules! failure {
    ($($type:ty = $value:expr),*) => { $(impl Failure for $type { const FAILED: Self = $value; })* };
}
failure!(c_int = -1, c_long = -1, ssize_t = -1, c_uint = 0, size_t = 0, () = (), *mut FILE = null_mut(), *mut DIR = null_mut(), *mut c_char = null_mut(), *mut c_void = libc::MAP_FAILED);

pub fn errno() -> c_int {
    // SAFETY: libc gives each thread a valid location.
    unsafe { *libc::__errno_location() }
}

pub fn fail<T: Failure>(errno: c_int) -> T {
    // SAFETY: libc gives each thread a valid location.
    unsafe { *libc::__errno_location() = errno };
    T::FAILED
}

/// Declares the next definition of each function. One with a system call uses that until the library is set up,
/// because an allocator may call it, and `dlsym` may call the allocator.
macro_rules! real {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty $(= $call:ident($($value:expr),*))?;)*) => {
        $(
            mod $name {
                pub static SYMBOL: $crate::real::Symbol = $crate::real::Symbol::new(concat!(stringify!($name), "\0"));
            }

            #[inline]
            #[allow(unused_assignments, unused_mut, unreachable_code)]
            pub unsafe fn $name($($arg: $type),*) -> $result {
                let mut address = $name::SYMBOL.known();
                if address.is_null() {
                    // SAFETY: the caller passes what the function, and so its system call, asks for.
                    $(return unsafe { libc::syscall(libc::$call, $($value),*) as $result };)?
                    address = $name::SYMBOL.resolve();
                    if address.is_null() {
                        return $crate::real::fail(libc::ENOSYS);
                    }
                }
                type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
                // SAFETY: libc's function of this name has this signature, and the caller keeps its contract.
                unsafe { std::mem::transmute::<*mut libc::c_void, Function>(address)($($arg),*) }
            }
        )*

        /// `dlsym` is no function for a signal handler or a forked child, so all is looked up beforehand.
        pub fn resolve_all() {
            $($name::SYMBOL.resolve();)*
        }
    };
}

pub fn resolve_early() {
    resolve_all();
    crate::hooks::resolve_all();
    // SAFETY: no preconditions. It forgets the names that this libc lacks, which the program must not be told of.
    unsafe { libc::dlerror() };
}
pub(crate) use real;

// `fcntl`, `ioctl` and `open` are variadic. Linux's calling conventions pass their last argument like a fixed one.
real! {
    fn read(fd: c_int, buffer: *mut c_void, size: size_t) -> ssize_t = SYS_read(fd, buffer, size);
    fn write(fd: c_int, buffer: *const c_void, size: size_t) -> ssize_t = SYS_write(fd, buffer, size);
    fn close(fd: c_int) -> c_int = SYS_close(fd);
    fn fcntl(fd: c_int, command: c_int, value: c_ulong) -> c_int = SYS_fcntl(fd, command, value);
    fn openat(folder: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int = SYS_openat(folder, path, flags, mode);
    fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int = SYS_openat(libc::AT_FDCWD, path, flags, mode);
    fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int = SYS_openat(libc::AT_FDCWD, path, flags, mode);
    fn openat64(folder: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int = SYS_openat(folder, path, flags, mode);
    fn fcntl64(fd: c_int, command: c_int, value: c_ulong) -> c_int = SYS_fcntl(fd, command, value);
    fn readlink(path: *const c_char, target: *mut c_char, size: size_t) -> ssize_t = SYS_readlinkat(libc::AT_FDCWD, path, target, size);
    fn getpid() -> pid_t = SYS_getpid();
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int = SYS_clock_gettime(clock, time);
    fn gettimeofday(time: *mut timeval, zone: *mut c_void) -> c_int = SYS_gettimeofday(time, zone);
    fn getrandom(buffer: *mut c_void, size: size_t, flags: c_uint) -> ssize_t = SYS_getrandom(buffer, size, flags);

    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int;
    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, fds: *mut [c_int; 2]) -> c_int;
    fn bind(fd: c_int, address: *const sockaddr, length: socklen_t) -> c_int;
    fn listen(fd: c_int, backlog: c_int) -> c_int;
    fn accept(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int;
    fn accept4(fd: c_int, address: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int;
    fn connect(fd: c_int, address: *const sockaddr, length: socklen_t) -> c_int;
    fn getsockname(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int;
    fn getpeername(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int;
    fn getsockopt(fd: c_int, level: c_int, name: c_int, value: *mut c_void, length: *mut socklen_t) -> c_int;
    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, length: socklen_t) -> c_int;
    fn shutdown(fd: c_int, how: c_int) -> c_int;

    fn readv(fd: c_int, parts: *const iovec, count: c_int) -> ssize_t;
    fn recv(fd: c_int, buffer: *mut c_void, size: size_t, flags: c_int) -> ssize_t;
    fn recvfrom(fd: c_int, buffer: *mut c_void, size: size_t, flags: c_int, from: *mut sockaddr, length: *mut socklen_t) -> ssize_t;
    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> ssize_t;
    fn writev(fd: c_int, parts: *const iovec, count: c_int) -> ssize_t;
    fn send(fd: c_int, buffer: *const c_void, size: size_t, flags: c_int) -> ssize_t;
    fn sendto(fd: c_int, buffer: *const c_void, size: size_t, flags: c_int, to: *const sockaddr, length: socklen_t) -> ssize_t;
    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> ssize_t;
    fn __chk_fail() -> ();

    fn pipe(fds: *mut [c_int; 2]) -> c_int;
    fn pipe2(fds: *mut [c_int; 2], flags: c_int) -> c_int;
    fn dup(fd: c_int) -> c_int;
    fn dup2(fd: c_int, onto: c_int) -> c_int;
    fn dup3(fd: c_int, onto: c_int, flags: c_int) -> c_int;
    fn ioctl(fd: c_int, request: c_ulong, value: *mut c_void) -> c_int;
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int;
    fn closefrom(first: c_int) -> ();
    fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE;
    fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE;
    fn creat(path: *const c_char, mode: mode_t) -> c_int;
    fn creat64(path: *const c_char, mode: mode_t) -> c_int;
    fn opendir(path: *const c_char) -> *mut DIR;
    fn fclose(file: *mut FILE) -> c_int;
    fn fread(buffer: *mut c_void, size: size_t, count: size_t, file: *mut FILE) -> size_t;
    fn epoll_ctl(epoll: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int;

    fn poll(fds: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int;
    fn ppoll(fds: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut timeval) -> c_int;
    fn pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    fn epoll_wait(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: c_int) -> c_int;
    fn epoll_pwait(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: c_int, mask: *const sigset_t) -> c_int;
    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int;
    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int;
    fn usleep(micros: c_uint) -> c_int;
    fn sleep(seconds: c_uint) -> c_uint;
    fn timerfd_settime(fd: c_int, flags: c_int, new: *const itimerspec, old: *mut itimerspec) -> c_int;
    fn timer_settime(timer: libc::timer_t, flags: c_int, new: *const itimerspec, old: *mut itimerspec) -> c_int;
    fn time(time: *mut time_t) -> time_t;
    fn timespec_get(time: *mut timespec, base: c_int) -> c_int;

    fn getppid() -> pid_t;
    fn getentropy(buffer: *mut c_void, size: size_t) -> c_int;
    fn arc4random() -> c_uint;
    fn arc4random_buf(buffer: *mut c_void, size: size_t) -> ();
    fn arc4random_uniform(bound: c_uint) -> c_uint;
    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int;
    fn pthread_cancel(thread: pthread_t) -> c_int;
}
