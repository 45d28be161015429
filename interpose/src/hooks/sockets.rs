//! Making connections, and asking about them.

use super::descriptors::{fresh, fresh_pair, mark};
use super::{hooks, report};
use crate::address::{Address, unix_name};
use crate::capture::{self, Outcome};
use crate::guard::{inside, with_forwarding};
use crate::table::{self, Entry, Kind, Role};
use crate::{listeners, moment, options, process, real, setup, stream, unix};
use libc::{c_int, c_void, sockaddr, socklen_t};
use socket2::{SockAddr, SockAddrStorage};
use std::net::{SocketAddr, SocketAddrV6};
use std::sync::Arc;

/// A copy of what the caller has passed.
pub unsafe fn copy_address(address: *const sockaddr, length: socklen_t) -> Option<SockAddr> {
    let is_sound = !address.is_null() && (2..=size_of::<libc::sockaddr_storage>()).contains(&(length as usize));
    // SAFETY: the caller's address has `length` bytes, and the storage has room for them.
    is_sound.then(|| unsafe {
        let mut storage = SockAddrStorage::zeroed();
        (&raw mut storage).cast::<u8>().copy_from_nonoverlapping(address.cast(), length as usize);
        SockAddr::new(storage, length)
    })
}

unsafe fn read_address(address: *const sockaddr, length: socklen_t) -> Option<Address> {
    // SAFETY: the caller's promise.
    let address = unsafe { copy_address(address, length) }?;
    let least = if address.is_ipv6() { size_of::<libc::sockaddr_in6>() } else { size_of::<libc::sockaddr_in>() };
    match address.as_socket() {
        Some(SocketAddr::V6(v6)) => Some(SocketAddrV6::new(*v6.ip(), v6.port(), 0, v6.scope_id()).into()),
        other => other,
    }
    .filter(|_| length as usize >= least)
    .map(Address::Tcp)
    .or_else(|| inside(|| unix_name(&address).map(Address::Unix)).flatten())
}

/// Copies as much as fits. `reported` turns that count into the length that the caller is told.
unsafe fn write_value(
    value: &[u8],
    to: *mut c_void,
    length: *mut socklen_t,
    reported: impl Fn(usize) -> usize,
) -> c_int {
    // SAFETY: the caller's length is null or valid.
    if unsafe { length.as_ref() }.is_none_or(|length| *length > 0 && to.is_null()) {
        return real::fail(libc::EFAULT);
    }
    // SAFETY: the caller's buffer has `*length` bytes.
    unsafe {
        let count = value.len().min(*length as usize);
        if count > 0 {
            to.cast::<u8>().copy_from_nonoverlapping(value.as_ptr(), count);
        }
        *length = reported(count) as socklen_t;
    }
    0
}

unsafe fn write_address(address: &Address, to: *mut sockaddr, length: *mut socklen_t) -> c_int {
    let Ok(address) = address.for_kernel() else { return real::fail(libc::EINVAL) };
    // SAFETY: a `SockAddr` has `len` bytes; the rest is the caller's promise.
    unsafe {
        let bytes = std::slice::from_raw_parts(address.as_ptr().cast(), address.len() as usize);
        write_value(bytes, to.cast(), length, |_| bytes.len())
    }
}

/// The name that the program believes a Unix socket to have, where the kernel knows a private one.
fn asked_name(fd: c_int) -> Option<Address> {
    process::effects()?;
    inside(|| unix::is_stream(fd).then(|| unix::asked_name(fd)).flatten()).flatten().map(Address::Unix)
}

fn entry(fd: c_int) -> Option<Arc<Entry>> {
    if table::kind(fd) == Kind::Socket { inside(|| table::get(fd))? } else { None }
}

fn attempt(capture: impl FnOnce() -> Outcome, plain: impl FnOnce() -> c_int) -> c_int {
    setup::load_once();
    let is_active = setup::get().is_some() && process::is_owner();
    match is_active.then(|| inside(|| capture().map_err(|error| report(&error)))).flatten() {
        Some(Ok(true)) => 0,
        Some(Err(errno)) => real::fail(errno),
        _ => plain(),
    }
}

/// At a listener that is not captured, which may yet be the private one for a Unix socket of the service's.
unsafe fn accepting_plainly(address: *mut sockaddr, length: *mut socklen_t, plain: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: the caller's length is valid if there is an address.
    let room = (!address.is_null() && !length.is_null()).then(|| unsafe { *length });
    let fd = fresh(plain());
    match (fd >= 0 && setup::get().is_some()).then(|| inside(|| unix::take_handover(fd).ok())).flatten() {
        None | Some(Some(false)) => mark(fd, Kind::Accepted),
        Some(Some(true)) => {
            if let Some(room) = room {
                // SAFETY: the caller's address has `room` bytes.
                unsafe {
                    *length = room;
                    real::getpeername(fd, address, length);
                }
            }
            mark(fd, Kind::Unsorted)
        }
        Some(None) => {
            // SAFETY: the program has not been told of it.
            unsafe { real::close(fd) };
            real::fail(libc::ECONNABORTED)
        }
    }
}

/// `plain` makes the real call.
unsafe fn accepting(
    fd: c_int,
    address: *mut sockaddr,
    length: *mut socklen_t,
    flags: c_int,
    plain: impl FnOnce() -> c_int,
) -> c_int {
    super::waits::before_waiting(|watched| watched == fd, true, table::is_served(fd));
    let Some(listener) = entry(fd).filter(|entry| matches!(entry.role, Role::Listener { .. })) else {
        // SAFETY: the caller's promise.
        return unsafe { accepting_plainly(address, length, plain) };
    };
    if listener.is_inherited() {
        inside(|| log::error!("a child of a running replica cannot accept its connections; run one process each"));
        return real::fail(libc::EINVAL);
    }
    // SAFETY: the buffer has one byte. This blocks, times out, and is interrupted or cancelled just as `accept` is.
    let count = with_forwarding(true, || unsafe { real::recv(fd, [0u8].as_mut_ptr().cast(), 1, 0) });
    moment::awaited_requests(count == 1);
    match count {
        1 => {}
        // It has been given back to the program.
        0 if !table::has(fd, &listener) => return fresh(plain()),
        0 => return real::fail(libc::EINVAL),
        _ => return -1,
    }
    let Some((accepted, peer)) = inside(|| listeners::accept(&listener, flags)).flatten() else {
        return real::fail(libc::ECONNABORTED);
    };
    if !address.is_null() {
        // SAFETY: the caller's address has `*length` bytes.
        unsafe { write_address(&Address::Tcp(peer), address, length) };
    }
    accepted
}

hooks! {
    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int {
        let fd = fresh(real::socket(domain, kind, protocol));
        // What a stream is for shows when it connects.
        let is_stream = kind & 0xff == libc::SOCK_STREAM && [libc::AF_INET, libc::AF_INET6, libc::AF_UNIX].contains(&domain);
        if is_stream { fd } else { mark(fd, Kind::Outside) }
    }

    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, fds: *mut [c_int; 2]) -> c_int {
        fresh_pair(real::socketpair(domain, kind, protocol, fds), fds)
    }

    fn bind(fd: c_int, address: *const sockaddr, length: socklen_t) -> c_int {
        let plain = || real::bind(fd, address, length);
        match read_address(address, length) {
            Some(Address::Tcp(asked)) => attempt(|| listeners::bind(fd, asked), plain),
            Some(Address::Unix(name)) => attempt(|| unix::bind(fd, &name), plain),
            None => plain(),
        }
    }

    fn listen(fd: c_int, backlog: c_int) -> c_int {
        attempt(|| listeners::listen(fd), || real::listen(fd, backlog))
    }

    fn connect(fd: c_int, address: *const sockaddr, length: socklen_t) -> c_int {
        let plain = || real::connect(fd, address, length);
        read_address(address, length).map_or_else(plain, |peer| attempt(|| capture::connect(fd, &peer), plain))
    }

    fn accept(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
        accepting(fd, address, length, 0, || real::accept(fd, address, length))
    }

    fn accept4(fd: c_int, address: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int {
        accepting(fd, address, length, flags, || real::accept4(fd, address, length, flags))
    }

    fn getsockname(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
        let captured = entry(fd).filter(|entry| entry.is_tcp() && !matches!(entry.role, Role::Undecided { .. }));
        match captured.map(|entry| Address::Tcp(entry.local)).or_else(|| asked_name(fd)) {
            Some(name) => write_address(&name, address, length),
            None => real::getsockname(fd, address, length),
        }
    }

    fn getpeername(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
        match entry(fd).as_deref().map(|entry| &entry.role) {
            Some(Role::Stream { peer, .. }) => write_address(peer, address, length),
            Some(Role::Listener { .. }) => real::fail(libc::ENOTCONN),
            _ => real::getpeername(fd, address, length),
        }
    }

    fn getsockopt(fd: c_int, level: c_int, name: c_int, value: *mut c_void, length: *mut socklen_t) -> c_int {
        let answer = entry(fd).filter(|entry| entry.is_swapped() && entry.is_tcp()).and_then(|entry| {
            let is_listener = matches!(entry.role, Role::Listener { .. });
            inside(|| entry.options.get(entry.local.is_ipv6(), is_listener, (level, name)))?
        });
        match answer {
            Some(Ok(answer)) => write_value(&answer, value, length, |count| count),
            Some(Err(errno)) => real::fail(errno),
            None => real::getsockopt(fd, level, name, value, length),
        }
    }

    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, length: socklen_t) -> c_int {
        let outcome = entry(fd).filter(|entry| entry.is_swapped() && !value.is_null()).and_then(|entry| {
            let value = std::slice::from_raw_parts(value.cast(), options::MAX_VALUE.min(length as usize));
            inside(|| entry.options.set(fd, entry.local.is_ipv6(), (level, name), value))
        });
        match outcome {
            Some(outcome) => outcome.map_or_else(real::fail, |()| 0),
            None => real::setsockopt(fd, level, name, value, length),
        }
    }

    fn shutdown(fd: c_int, how: c_int) -> c_int {
        if table::is_served(fd) && how != libc::SHUT_RD {
            stream::before_close(fd);
        }
        stream::go_plain(fd);
        real::shutdown(fd, how)
    }
}
