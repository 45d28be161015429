//! The Unix sockets that a server listens on. Each is bound to a private address, since the service keeps the real one.

use crate::address::unix_name;
use crate::capture::{Outcome, with_socket};
use crate::table::{self, Kind};
use crate::{options, process, setup, swap};
use runtime::{Error, Place, handover};
use socket2::{Domain, Socket, Type};
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub struct Names(Mutex<Bound>);

#[derive(Default)]
struct Bound {
    /// Each name that the program has asked for, with one that the kernel knows: the private one, or that of a
    /// connection which has been handed over.
    private: Vec<(Vec<u8>, Vec<u8>)>,
    /// Those that it has bound before it was known to be a replica.
    early: Vec<(RawFd, Vec<u8>)>,
}

const MAX_EARLY: usize = 16;

fn bound() -> MutexGuard<'static, Bound> {
    process::life().unix.0.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn is_stream(fd: RawFd) -> bool {
    let is = |option, value: libc::c_int| {
        options::get_real(fd, libc::SOL_SOCKET, option).is_ok_and(|it| it == value.to_ne_bytes())
    };
    (fd as usize) < group::descriptor::LIMIT
        && is(libc::SO_DOMAIN, libc::AF_UNIX)
        && is(libc::SO_TYPE, libc::SOCK_STREAM)
}

/// Of the service that this process is a replica of, or was started as one of.
fn place() -> Option<&'static Place> {
    let setup = setup::get()?;
    setup.place(process::own_service(setup)?).ok()
}

fn bind_privately(place: &Place, socket: &Socket, name: &[u8], is_own: bool) -> Result<(), Error> {
    place.bind_privately(socket, name, is_own)?;
    bound().private.extend(unix_name(&socket.local_addr()?).map(|private| (name.to_vec(), private)));
    Ok(())
}

/// An ORB opens its sockets at start-up. One that is opened later is left to the program.
pub fn bind(fd: RawFd, name: &[u8]) -> Outcome {
    if !is_stream(fd) || process::server().is_some_and(|(_, server)| server.shared().has_started()) {
        return Ok(false);
    }
    let Some(place) = place() else {
        let early = &mut bound().early;
        early.extend((early.len() < MAX_EARLY).then(|| (fd, name.to_vec())));
        return Ok(false);
    };
    // SAFETY: it is an open socket, which this never closes.
    bind_privately(place, &ManuallyDrop::new(unsafe { Socket::from_raw_fd(fd) }), name, false).map(|()| true)
}

/// The process has turned out to be a replica.
pub fn adopt_early() -> Result<(), Error> {
    let (Some(place), early) = (place(), std::mem::take(&mut bound().early)) else { return Ok(()) };
    for (fd, name) in early {
        let is_still_there = is_stream(fd) && local_name(fd).as_ref() == Some(&name);
        if is_still_there {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            bind_privately(place, &socket, &name, true)?;
            if options::is_set(fd, libc::SOL_SOCKET, libc::SO_ACCEPTCONN) {
                socket.listen(libc::SOMAXCONN)?;
            }
            swap::swap(fd, &socket.into())?;
        }
    }
    Ok(())
}

/// The name that the program believes its socket to have, where the kernel knows another.
pub fn asked_name(fd: RawFd) -> Option<Vec<u8>> {
    let known = local_name(fd)?;
    bound().private.iter().find(|(_, it)| *it == known).map(|(asked, _)| asked.clone())
}

fn local_name(fd: RawFd) -> Option<Vec<u8>> {
    unix_name(&with_socket(fd, |socket| socket.local_addr().ok())?)
}

/// Puts the client's own connection behind `fd`, if what has just been accepted there only carries one.
pub fn take_handover(fd: RawFd) -> std::io::Result<bool> {
    if !with_socket(fd, |socket| handover::is_carrier_to_replica(&socket)) {
        return Ok(false);
    }
    let asked = asked_name(fd);
    swap::swap(fd, &with_socket(fd, |carrier| handover::receive(&carrier))?.into())?;
    let private = &mut bound().private;
    let names = asked.zip(local_name(fd)).filter(|names| !private.contains(names));
    private.extend(names);
    Ok(true)
}

/// The first bytes have come on a connection of the kind `Unsorted`. If they are GIOP, they are for the whole service,
/// and the server sees the client hang up.
pub fn sort(fd: RawFd, first: &[u8]) -> std::io::Result<()> {
    let file = table::file_of(fd);
    let is_same = |other: &RawFd| table::kind(*other) == Kind::Unsorted && table::file_of(*other) == file;
    let fds: Vec<_> = table::known(0..=RawFd::MAX).filter(is_same).collect();
    if let Some(name) = asked_name(fd).filter(|_| handover::is_giop(first)) {
        let closed = Socket::pair(Domain::UNIX, Type::STREAM, None)?.0.into();
        // If that fails, the client sees its connection close.
        let _ = with_socket(fd, |connection| handover::give_back(&connection, &name));
        fds.iter().try_for_each(|fd| swap::swap(*fd, &closed).map(|()| table::set_kind(*fd, Kind::Private)))?;
    }
    fds.iter().for_each(|fd| table::change_kind(*fd, Kind::Unsorted, Kind::Accepted));
    Ok(())
}

/// A connection from the process to itself must not end up in another replica. `None` if `name` is not its own.
pub fn connect_to_own(fd: RawFd, name: &[u8]) -> Option<std::io::Result<()>> {
    let place = place().filter(|_| is_own(name))?;
    Some(place.with_private_address(name, |address| with_socket(fd, |socket| socket.connect(address))))
}

pub fn is_own(name: &[u8]) -> bool {
    bound().private.iter().any(|(asked, _)| asked == name)
}

/// Whether removing the file would cut the clients of the whole service off.
pub fn is_kept(path: &[u8]) -> bool {
    place().is_some_and(|place| place.keeps_socket(path))
}
