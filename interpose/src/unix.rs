//! The Unix sockets that a server listens on. Each is bound to a private address, since the service keeps the real one.

use crate::address::unix_name;
use crate::capture::{Outcome, with_socket};
use crate::{options, process, setup, swap};
use runtime::{Error, Place};
use socket2::{Domain, Socket, Type};
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub struct Names(Mutex<Bound>);

#[derive(Default)]
struct Bound {
    /// Each name that the program has asked for, with the private one that the kernel knows.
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
        let is_still_there = is_stream(fd)
            && with_socket(fd, |it| it.local_addr().ok()).and_then(|it| unix_name(&it)).as_ref() == Some(&name);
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

/// A connection from the process to itself must not end up in another replica. `None` if `name` is not its own.
pub fn connect_to_own(fd: RawFd, name: &[u8]) -> Option<std::io::Result<()>> {
    let place = place().filter(|_| is_own(name))?;
    Some(place.with_private_address(name, |address| with_socket(fd, |socket| socket.connect(address))))
}

pub fn is_own(name: &[u8]) -> bool {
    bound().private.iter().any(|(asked, _)| asked == name)
}

/// The name that the program has asked for, given the one that the kernel knows.
pub fn asked_name(private: &[u8]) -> Option<Vec<u8>> {
    bound().private.iter().find(|(_, known)| known == private).map(|(asked, _)| asked.clone())
}

/// Whether removing the file would cut the clients of the whole service off.
pub fn is_kept(path: &[u8]) -> bool {
    place().is_some_and(|place| place.keeps_socket(path))
}
