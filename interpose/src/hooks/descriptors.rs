//! Closing and duplicating: the table must not go stale, and MEAD's own descriptors must survive.

use super::hooks;
use crate::guard::{inside, is_inside, lend};
use crate::table::{self, Kind};
use crate::{effects, process, real, setup, stream};
use group::descriptor::{all_kept, is_kept};
use libc::{FILE, c_int, c_uint, c_ulong, c_void, epoll_event};

unsafe extern "C" {
    fn __fwriting(file: *mut FILE) -> c_int;
}

/// A child of `vfork` shares the table but not the descriptors.
fn change_table(change: impl FnOnce()) {
    if process::is_owner() {
        inside(change);
    } else {
        lend();
    }
}

#[inline]
fn forget(fd: c_int) {
    if table::kind(fd) != Kind::Other {
        change_table(|| table::remove(fd));
    }
}

/// A number that the kernel has just given out was closed, even if no hook saw that.
#[inline]
pub fn fresh(fd: c_int) -> c_int {
    forget(fd);
    fd
}

/// Gives a new descriptor of a replica's its kind.
#[inline]
pub fn mark(fd: c_int, kind: Kind) -> c_int {
    if fd >= 0 && process::effects().is_some() && !is_inside() && process::is_owner() {
        table::set_kind(fd, kind);
    }
    fd
}

/// For the result of a call that has filled `fds` if it succeeded.
pub unsafe fn fresh_pair(result: c_int, fds: *const [c_int; 2]) -> c_int {
    if result == 0 {
        // SAFETY: the kernel has just written them.
        unsafe { *fds }.into_iter().for_each(forget);
    }
    result
}

/// To the program, MEAD's descriptors are not open.
#[inline]
fn is_hidden(fd: c_int) -> bool {
    is_kept(fd) && !is_inside() && process::is_owner()
}

fn duplicated(fd: c_int, new: c_int) -> c_int {
    if new >= 0 && new != fd && setup::get().is_some() && !is_inside() {
        change_table(|| table::duplicate(fd, new));
        // stdio uses these three with calls of its own.
        if new <= libc::STDERR_FILENO {
            stream::go_unseen(new);
        }
    }
    new
}

fn control(fd: c_int, command: c_int, value: c_ulong, call: impl FnOnce(c_ulong) -> c_int) -> c_int {
    match command {
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => duplicated(fd, call(value)),
        libc::F_SETOWN => call(process::true_pid(value as c_int) as c_ulong),
        libc::F_SETFL => {
            let result = call(value);
            flags_changed(fd);
            result
        }
        _ => call(value),
    }
}

fn flags_changed(fd: c_int) {
    if table::kind(fd) == Kind::Socket {
        inside(|| table::get(fd).inspect(|entry| entry.options.forget_patience()));
    }
}

/// Closes the stretches between MEAD's own descriptors, and returns where the last one begins.
fn close_around_kept(first: c_uint, last: c_uint) -> c_uint {
    table::known(first as c_int..=last.min(c_int::MAX as c_uint) as c_int).for_each(forget);
    let mut from = first;
    for kept in all_kept().filter(|fd| (first..=last).contains(&(*fd as c_uint)) && is_hidden(*fd)) {
        for fd in from as c_int..kept {
            // SAFETY: the program has asked for it to be closed.
            unsafe { real::close(fd) };
        }
        from = kept as c_uint + 1;
    }
    from
}

hooks! {
    fn close(fd: c_int) -> c_int {
        if is_hidden(fd) {
            return real::fail(libc::EBADF);
        }
        if table::is_served(fd) {
            stream::before_close(fd);
        }
        forget(fd);
        real::close(fd)
    }

    fn fclose(file: *mut FILE) -> c_int {
        if !file.is_null() {
            let (errno, fd) = (real::errno(), libc::fileno(file));
            if table::is_served(fd) {
                libc::fflush(file);
                stream::before_close(fd);
            } else if table::kind(fd) == Kind::Outside && __fwriting(file) != 0 {
                effects::wrote(fd, None);
            }
            forget(fd);
            real::fail::<()>(errno);
        }
        real::fclose(file)
    }

    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
        if flags & libc::CLOSE_RANGE_CLOEXEC as c_int != 0 || first > last || first > c_int::MAX as c_uint {
            return real::close_range(first, last, flags);
        }
        let from = close_around_kept(first, last);
        if from > last { 0 } else { real::close_range(from, last, flags) }
    }

    fn closefrom(first: c_int) -> () {
        real::closefrom(close_around_kept(first.max(0) as c_uint, c_uint::MAX) as c_int)
    }

    fn dup(fd: c_int) -> c_int {
        duplicated(fd, real::dup(fd))
    }

    fn dup2(fd: c_int, onto: c_int) -> c_int {
        if is_hidden(onto) { real::fail(libc::EBUSY) } else { duplicated(fd, real::dup2(fd, onto)) }
    }

    fn dup3(fd: c_int, onto: c_int, flags: c_int) -> c_int {
        if is_hidden(onto) { real::fail(libc::EBUSY) } else { duplicated(fd, real::dup3(fd, onto, flags)) }
    }

    fn fcntl(fd: c_int, command: c_int, value: c_ulong) -> c_int {
        control(fd, command, value, |value| real::fcntl(fd, command, value))
    }

    fn fcntl64(fd: c_int, command: c_int, value: c_ulong) -> c_int {
        control(fd, command, value, |value| real::fcntl64(fd, command, value))
    }

    fn pipe(fds: *mut [c_int; 2]) -> c_int {
        fresh_pair(real::pipe(fds), fds)
    }

    fn pipe2(fds: *mut [c_int; 2], flags: c_int) -> c_int {
        fresh_pair(real::pipe2(fds, flags), fds)
    }

    fn ioctl(fd: c_int, request: c_ulong, value: *mut c_void) -> c_int {
        if request == libc::FIONREAD && table::kind(fd) == Kind::Socket {
            stream::spill(fd);
        }
        let result = real::ioctl(fd, request, value);
        flags_changed(fd);
        result
    }

    fn epoll_ctl(epoll: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int {
        let result = real::epoll_ctl(epoll, operation, fd, event);
        if result == 0 && matches!(table::kind(epoll), Kind::Other | Kind::Duplicated) && !is_inside() {
            table::set_kind(epoll, Kind::Epoll);
        }
        if result == 0 && table::is_served(fd) && !is_inside() {
            table::mark_served(epoll);
        }
        result
    }
}
