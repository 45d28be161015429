//! The `send` and `recv` families.

use super::sockets::copy_address;
use super::{chance, hooks, signals};
use crate::moment::Source;
use crate::table::{self, Kind};
use crate::{effects, guard, moment, real, stream, unix};
use libc::{FILE, c_char, c_int, c_uint, c_void, iovec, mmsghdr, msghdr, off_t, size_t, sockaddr, socklen_t, ssize_t};
use std::io::IoSlice;
use std::ptr::{null, null_mut, slice_from_raw_parts_mut};
use std::slice::from_raw_parts;

const MAX_PARTS: usize = 1024;
/// Linux moves no more than this in one call.
const MAX_BYTES: usize = 0x7fff_f000;

unsafe fn list<'a>(parts: *const iovec, count: usize) -> &'a [iovec] {
    // SAFETY: the caller's list has `count` parts.
    if parts.is_null() || count > MAX_PARTS { &[] } else { unsafe { from_raw_parts(parts, count) } }
}

/// For a descriptor that is watched but not captured.
#[cold]
unsafe fn note_write(fd: c_int, kind: Kind, parts: &[iovec]) {
    match parts.iter().find(|part| part.iov_len > 0 && !part.iov_base.is_null()) {
        Some(first) if matches!(kind, Kind::Accepted | Kind::Unsorted) => {
            // SAFETY: the caller's parts are valid.
            let first = unsafe { from_raw_parts(first.iov_base.cast(), first.iov_len.min(4)) };
            // An ORB speaks first only to close a connection that is idle.
            if kind == Kind::Accepted || first != b"GIOP" {
                table::change_kind(fd, Kind::Unsorted, Kind::Accepted);
                effects::answered(fd, first)
            }
        }
        _ if kind == Kind::Outside => effects::wrote(fd, None),
        _ => {}
    }
}

unsafe fn send_parts(
    fd: c_int,
    parts: *const iovec,
    count: usize,
    flags: c_int,
    plain: impl FnOnce() -> ssize_t,
) -> ssize_t {
    // SAFETY: the caller's parts are valid. `IoSlice` has the layout of `iovec`, but may not be null.
    unsafe {
        let (parts, is_sound) =
            (list(parts, count), |part: &iovec| !part.iov_base.is_null() && part.iov_len <= MAX_BYTES);
        match table::kind(fd) {
            Kind::Socket => {}
            kind => {
                note_write(fd, kind, parts);
                return plain();
            }
        }
        if parts.iter().all(is_sound) {
            return stream::send(fd, from_raw_parts(parts.as_ptr().cast(), parts.len()), flags, true, plain);
        }
        // The kernel is to judge these; MEAD only needs to see how they begin.
        let first = parts.iter().find(|part| part.iov_len > 0).filter(|part| !part.iov_base.is_null());
        let first = first.map_or(&[][..], |it| from_raw_parts(it.iov_base.cast(), it.iov_len.min(MAX_BYTES)));
        stream::send(fd, &[IoSlice::new(first)], flags, false, plain)
    }
}

/// A short read is always allowed, so the direct path fills only the first part that has room.
unsafe fn receive_parts(
    fd: c_int,
    parts: *const iovec,
    count: usize,
    flags: c_int,
    plain: impl Fn() -> ssize_t,
) -> ssize_t {
    // SAFETY: the caller's parts are valid to write.
    unsafe {
        match list(parts, count).iter().find(|part| part.iov_len > 0).filter(|part| !part.iov_base.is_null()) {
            Some(first) => {
                let room = slice_from_raw_parts_mut(first.iov_base.cast(), first.iov_len.min(MAX_BYTES));
                stream::receive(fd, room, flags, plain)
            }
            None => plain(),
        }
    }
}

/// A read on a connection of the kind `Unsorted` waits for the first bytes as the real call would, and looks at them.
#[cold]
fn receive_first(fd: c_int, flags: c_int, plain: impl FnOnce() -> ssize_t) -> ssize_t {
    if flags & (libc::MSG_OOB | libc::MSG_ERRQUEUE) != 0 {
        return plain();
    }
    let (mut first, flags) = ([0u8; 4], libc::MSG_PEEK | flags & libc::MSG_DONTWAIT);
    // SAFETY: the buffer is as long as stated.
    let count = unsafe { real::recv(fd, first.as_mut_ptr().cast(), first.len(), flags) };
    let Ok(count) = usize::try_from(count) else { return count };
    match guard::inside(|| unix::sort(fd, &first[..count]).is_ok()) {
        Some(false) => real::fail(libc::ECONNRESET),
        _ => plain(),
    }
}

/// For a descriptor that is not captured.
#[inline]
fn receive_plainly(fd: c_int, flags: c_int, plain: impl FnOnce() -> ssize_t) -> ssize_t {
    if table::kind(fd) == Kind::Unsorted { receive_first(fd, flags, plain) } else { plain() }
}

fn part(buffer: *const c_void, size: size_t) -> iovec {
    iovec { iov_base: buffer.cast_mut(), iov_len: size }
}

#[inline]
fn is_socket(fd: c_int) -> bool {
    table::kind(fd) == Kind::Socket
}

#[inline]
fn is_watched(fd: c_int) -> bool {
    matches!(table::kind(fd), Kind::Socket | Kind::Outside | Kind::Accepted | Kind::Unsorted)
}

/// For a call that may name where its bytes go.
unsafe fn note_datagram(fd: c_int, to: *const sockaddr, length: socklen_t, parts: &[iovec]) {
    // SAFETY: the caller's address has `length` bytes, and its parts are valid.
    unsafe {
        match (table::kind(fd), copy_address(to, length)) {
            (Kind::Outside, Some(to)) => effects::wrote(fd, Some(&to)),
            (kind, _) => note_write(fd, kind, parts),
        }
    }
}

#[inline(never)]
unsafe fn read_known(fd: c_int, buffer: *mut c_void, size: size_t) -> ssize_t {
    // SAFETY: the caller's buffer has `size` bytes.
    unsafe {
        match table::kind(fd) {
            Kind::Socket => receive_parts(fd, &part(buffer, size), 1, 0, || real::read(fd, buffer, size)),
            Kind::Random if size <= MAX_BYTES && chance::fill_from(Source::Common, buffer, size) => size as ssize_t,
            Kind::Unsorted if size > 0 => receive_first(fd, 0, || real::read(fd, buffer, size)),
            Kind::Signals => {
                let count = real::read(fd, buffer, size);
                if count > 0 {
                    signals::note_read(from_raw_parts(buffer.cast(), count as usize));
                }
                count
            }
            _ => real::read(fd, buffer, size),
        }
    }
}

#[inline(never)]
unsafe fn write_socket(fd: c_int, buffer: *const c_void, size: size_t) -> ssize_t {
    // SAFETY: the caller's buffer has `size` bytes.
    unsafe { send_parts(fd, &part(buffer, size), 1, 0, || real::write(fd, buffer, size)) }
}

unsafe fn check_size(size: size_t, room: size_t) {
    if size > room {
        // SAFETY: no preconditions; it ends the process as the real check would.
        unsafe { real::__chk_fail() }
    }
}

hooks! {
    fn read(fd: c_int, buffer: *mut c_void, size: size_t) -> ssize_t {
        match table::kind(fd) {
            Kind::Socket | Kind::Random | Kind::Signals | Kind::Unsorted => read_known(fd, buffer, size),
            _ => real::read(fd, buffer, size),
        }
    }

    fn __read_chk(fd: c_int, buffer: *mut c_void, size: size_t, room: size_t) -> ssize_t {
        check_size(size, room);
        read(fd, buffer, size)
    }

    fn readv(fd: c_int, parts: *const iovec, count: c_int) -> ssize_t {
        let plain = || real::readv(fd, parts, count);
        match table::kind(fd) {
            Kind::Socket => receive_parts(fd, parts, count as usize, 0, plain),
            Kind::Unsorted => receive_first(fd, 0, plain),
            Kind::Random if moment::is_shown() => {
                let parts = list(parts, count as usize);
                let is_filled = parts.iter().all(|part| chance::fill_from(Source::Rare, part.iov_base, part.iov_len));
                if is_filled { parts.iter().map(|part| part.iov_len as ssize_t).sum() } else { plain() }
            }
            _ => plain(),
        }
    }

    fn recv(fd: c_int, buffer: *mut c_void, size: size_t, flags: c_int) -> ssize_t {
        let plain = || real::recv(fd, buffer, size, flags);
        if is_socket(fd) { receive_parts(fd, &part(buffer, size), 1, flags, plain) } else { receive_plainly(fd, flags, plain) }
    }

    fn __recv_chk(fd: c_int, buffer: *mut c_void, size: size_t, room: size_t, flags: c_int) -> ssize_t {
        check_size(size, room);
        recv(fd, buffer, size, flags)
    }

    /// TCP names no sender.
    fn recvfrom(fd: c_int, buffer: *mut c_void, size: size_t, flags: c_int, from: *mut sockaddr, length: *mut socklen_t) -> ssize_t {
        if !is_socket(fd) {
            return receive_plainly(fd, flags, || real::recvfrom(fd, buffer, size, flags, from, length));
        }
        let plain = || real::recvfrom(fd, buffer, size, flags, null_mut(), null_mut());
        let count = receive_parts(fd, &part(buffer, size), 1, flags, plain);
        if count >= 0 && !from.is_null() && !length.is_null() {
            *length = 0;
        }
        count
    }

    fn __recvfrom_chk(fd: c_int, buffer: *mut c_void, size: size_t, room: size_t, flags: c_int, from: *mut sockaddr, length: *mut socklen_t) -> ssize_t {
        check_size(size, room);
        recvfrom(fd, buffer, size, flags, from, length)
    }

    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> ssize_t {
        let plain = || real::recvmsg(fd, message, flags);
        if !is_socket(fd) || message.is_null() {
            return receive_plainly(fd, flags, plain);
        }
        let count = receive_parts(fd, (*message).msg_iov, (*message).msg_iovlen, flags, plain);
        // Its first bytes may have shown it to be the program's own, which can carry descriptors.
        if count >= 0 && is_socket(fd) {
            ((*message).msg_namelen, (*message).msg_controllen, (*message).msg_flags) = (0, 0, 0);
        }
        count
    }

    fn write(fd: c_int, buffer: *const c_void, size: size_t) -> ssize_t {
        if is_watched(fd) { write_socket(fd, buffer, size) } else { real::write(fd, buffer, size) }
    }

    fn writev(fd: c_int, parts: *const iovec, count: c_int) -> ssize_t {
        let plain = || real::writev(fd, parts, count);
        if is_watched(fd) { send_parts(fd, parts, count as usize, 0, plain) } else { plain() }
    }

    fn send(fd: c_int, buffer: *const c_void, size: size_t, flags: c_int) -> ssize_t {
        let plain = || real::send(fd, buffer, size, flags);
        if is_watched(fd) { send_parts(fd, &part(buffer, size), 1, flags, plain) } else { plain() }
    }

    /// TCP ignores the address, where a socket pair would refuse it.
    fn sendto(fd: c_int, buffer: *const c_void, size: size_t, flags: c_int, to: *const sockaddr, length: socklen_t) -> ssize_t {
        if !is_socket(fd) || flags & libc::MSG_FASTOPEN != 0 {
            if is_watched(fd) {
                note_datagram(fd, to, length, &[part(buffer, size)]);
            }
            return real::sendto(fd, buffer, size, flags, to, length);
        }
        send_parts(fd, &part(buffer, size), 1, flags, || real::sendto(fd, buffer, size, flags, null(), 0))
    }

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> ssize_t {
        if !is_socket(fd) || message.is_null() {
            if let Some(it) = message.as_ref().filter(|_| is_watched(fd)) {
                note_datagram(fd, it.msg_name.cast(), it.msg_namelen, list(it.msg_iov, it.msg_iovlen));
            }
            return real::sendmsg(fd, message, flags);
        }
        let message = msghdr { msg_name: null_mut(), msg_namelen: 0, ..*message };
        send_parts(fd, message.msg_iov, message.msg_iovlen, flags, || real::sendmsg(fd, &message, flags))
    }
}

/// Hooks for functions that move bytes where MEAD cannot see them, so that the real descriptor must carry all.
macro_rules! unseen {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty: $($fd:ident),*;)*) => {
        pub mod next {
            use super::*;
            crate::real::real! { $(fn $name($($arg: $type),*) -> $result;)* }
        }
        hooks! {$(
            fn $name($($arg: $type),*) -> $result {
                $(stream::go_unseen($fd);)*
                next::$name($($arg),*)
            }
        )*}
    };
}

unseen! {
    fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE: fd;
    fn sendfile(to: c_int, from: c_int, offset: *mut off_t, count: size_t) -> ssize_t: to, from;
    fn sendfile64(to: c_int, from: c_int, offset: *mut i64, count: size_t) -> ssize_t: to, from;
    fn splice(from: c_int, from_offset: *mut i64, to: c_int, to_offset: *mut i64, count: size_t, flags: c_uint) -> ssize_t: to, from;
    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int: fd;
    fn recvmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, timeout: *mut c_void) -> c_int: fd;
}
