//! Deciding which connections are a service's, and capturing them.

use crate::address::{Address, canonical};
use crate::options::{self, Options};
use crate::setup::{self, Setup};
use crate::table::{self, Entry, Kind, Role};
use crate::{effects, guard, moment, process, real, stream, swap, trace, unix};
use runtime::{Connecting, Error, Server, Socket, Target};
use socket2::SockRef;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

/// How long a `connect` that does not block is waited for, so that its outcome can be logged.
const CONNECT_MS: libc::c_int = 100;

/// `Ok(false)` means "not mine".
pub type Outcome = Result<bool, Error>;

pub fn with_socket<T>(fd: RawFd, work: impl FnOnce(SockRef<'_>) -> T) -> T {
    // SAFETY: callers have seen that it is an open socket, and it is borrowed only for the program's own call on it.
    work(SockRef::from(&unsafe { BorrowedFd::borrow_raw(fd) }))
}

/// A descriptor beyond the table counts as none, and so is left alone.
pub fn is_tcp(fd: RawFd) -> bool {
    (fd as usize) < group::descriptor::LIMIT
        && options::get_real(fd, libc::SOL_SOCKET, libc::SO_PROTOCOL)
            .is_ok_and(|it| it == libc::IPPROTO_TCP.to_ne_bytes())
}

/// Whether it is a TCP socket that can take this address. The kernel has its own answer for any other.
pub fn is_tcp_for(fd: RawFd, address: SocketAddr) -> bool {
    is_tcp(fd) && local_address(fd).is_some_and(|local| local.is_ipv4() == address.is_ipv4())
}

pub fn local_address(fd: RawFd) -> Option<SocketAddr> {
    with_socket(fd, |socket| socket.local_addr().ok()?.as_socket())
}

/// Puts `end` behind every descriptor that has `entry`.
pub fn replace(entry: &Arc<Entry>, end: &OwnedFd, role: Role) -> Result<(), Error> {
    let fds = table::duplicates(entry);
    let Some(first) = fds.first() else { return Ok(()) };
    let options = if entry.is_swapped() {
        entry.options.inherit(end.as_raw_fd())
    } else {
        Options::carry(*first, end.as_raw_fd())
    };
    let new = Entry::new(role, entry.local, options);
    for fd in &fds {
        swap::swap(*fd, end)?;
        table::insert(*fd, new.clone());
        swap::mark_watchers(*fd);
    }
    stream::adopt(&new);
    Ok(())
}

fn service_reached_by(setup: &Setup, peer: SocketAddr) -> Result<Option<usize>, Error> {
    let ip = peer.ip().to_canonical();
    // A server that listens on every address publishes the host's own, whatever the file says.
    let is_here = || ip.is_loopback() || ip.is_unspecified() || UdpSocket::bind((ip, 0)).is_ok();
    setup.service_at(peer.port(), |endpoint| {
        endpoint.ip().to_canonical() == ip || (endpoint.ip().is_unspecified() || ip.is_unspecified()) && is_here()
    })
}

/// The address that the kernel would have given the socket. Connecting a UDP socket sends nothing.
fn source_for(fd: RawFd, peer: SocketAddr) -> SocketAddr {
    let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let routed = UdpSocket::bind((any, 0)).and_then(|probe| probe.connect(peer).and_then(|()| probe.local_addr()));
    let routed = routed.unwrap_or(SocketAddr::new(peer.ip(), 1));
    match local_address(fd).filter(|bound| bound.port() != 0) {
        Some(bound) if bound.ip().is_unspecified() => SocketAddr::new(routed.ip(), bound.port()),
        bound => bound.unwrap_or(routed),
    }
}

pub fn connect(fd: RawFd, peer: &Address) -> Outcome {
    let Some(setup) = setup::get() else { return Ok(false) };
    if let Some(entry) = table::get(fd) {
        match &entry.role {
            Role::Stream { .. } | Role::Listener { .. } => {
                return Err(std::io::Error::from_raw_os_error(libc::EISCONN).into());
            }
            Role::Undecided { peer: first } if first == peer || with_socket(fd, |it| it.peer_addr().is_ok()) => {
                return Ok(false);
            }
            // The first attempt has failed.
            Role::Undecided { .. } => table::disclaim(&entry),
            // It was no listener after all.
            Role::Bound { asked, .. } => crate::listeners::bind_really(fd, &entry, *asked)?,
        }
    }
    match peer {
        Address::Tcp(address) if is_tcp_for(fd, *address) => connect_tcp(setup, fd, *address),
        Address::Unix(name) if process::own_service(setup).is_some() && unix::is_stream(fd) => connect_unix(fd, name),
        _ => Ok(false),
    }
}

fn connect_tcp(setup: &Setup, fd: RawFd, address: SocketAddr) -> Outcome {
    let (service, peer) = (service_reached_by(setup, address)?, Address::Tcp(address));
    match (process::own_service(setup), service) {
        (Some(own), _) => {
            let target = if service.is_some() { Target::Service(canonical(address)) } else { peer.target() };
            call_out(process::join(setup, own)?, fd, source_for(fd, address), &peer, target)
        }
        (None, Some(service)) => {
            let (client, local) = (process::client(setup, service)?, source_for(fd, address));
            let found = client.finds_service().then(|| client.connect(canonical(local), canonical(address)));
            found.map_or(Ok(false), |connection| take_over(fd, local, &peer, connection?))
        }
        (None, None) => Ok(false),
    }
}

fn connect_unix(fd: RawFd, name: &[u8]) -> Outcome {
    let (peer, no_address) = (Address::Unix(name.to_vec()), (Ipv4Addr::UNSPECIFIED, 0).into());
    match (unix::connect_to_own(fd, name), process::server()) {
        (Some(outcome), _) => {
            outcome.map(|()| leave_undecided(fd, no_address, &peer)).map(|()| true).map_err(Error::from)
        }
        (None, Some((_, server))) => call_out(server, fd, no_address, &peer, peer.target()),
        // This may be only a script that starts the server, so it joins no sooner than it speaks GIOP.
        (None, None) => {
            leave_undecided(fd, no_address, &peer);
            Ok(false)
        }
    }
}

fn call_out(server: &Server, fd: RawFd, local: SocketAddr, peer: &Address, target: Target) -> Outcome {
    let mut tried = None;
    let try_really = || {
        *tried.insert(connect_really(fd, peer).map_or_else(|error| error.raw_os_error().unwrap_or(libc::EIO), |()| 0))
    };
    let cause = moment::cause();
    match guard::linger(|| server.connecting(target.clone(), cause, try_really)) {
        Connecting::Carried => take_over(fd, local, peer, server.call_out(target, None)?),
        Connecting::Fails(errno) => Err(std::io::Error::from_raw_os_error(errno).into()),
        Connecting::Own | Connecting::Try => {
            leave_undecided(fd, local, peer);
            match tried {
                Some(errno @ 1..) => Err(std::io::Error::from_raw_os_error(errno).into()),
                _ => Ok(tried.is_some()),
            }
        }
    }
}

/// Waits a moment for the outcome, even on a socket that does not block.
fn connect_really(fd: RawFd, peer: &Address) -> std::io::Result<()> {
    with_socket(fd, |socket| match socket.connect(&peer.for_kernel()?) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINPROGRESS | libc::EINTR)) => loop {
            let patience = if error.raw_os_error() == Some(libc::EINTR) { -1 } else { CONNECT_MS };
            // SAFETY: the list has one entry.
            match unsafe { real::poll(&mut libc::pollfd { fd, events: libc::POLLOUT, revents: 0 }, 1, patience) } {
                0 => return Err(error),
                -1 if real::errno() == libc::EINTR => {}
                _ => return socket.take_error()?.map_or(Ok(()), Err),
            }
        },
        outcome => outcome,
    })
}

fn leave_undecided(fd: RawFd, local: SocketAddr, peer: &Address) {
    table::claim(fd, &Entry::new(Role::Undecided { peer: peer.clone() }, local, Options::default()));
}

fn take_over(fd: RawFd, local: SocketAddr, peer: &Address, (socket, end): (Socket, OwnedFd)) -> Outcome {
    let entry = Entry::new(Role::Undecided { peer: peer.clone() }, local, Options::default());
    table::claim(fd, &entry);
    become_stream(&entry, socket, &end, peer).map(|()| true).inspect_err(|_| table::disclaim(&entry))
}

fn become_stream(entry: &Arc<Entry>, socket: Socket, end: &OwnedFd, peer: &Address) -> Result<(), Error> {
    replace(entry, end, Role::Stream { socket, peer: peer.clone(), is_served: false })
}

/// Leaves a replica's own connection to the program, if it is still undecided.
pub fn let_go(entry: &Arc<Entry>) {
    let Role::Undecided { peer } = &entry.role else { return };
    let (fds, is_own) = (table::duplicates(entry), matches!(peer, Address::Unix(name) if unix::is_own(name)));
    table::disclaim(entry);
    fds.iter().for_each(|fd| table::set_kind(*fd, if is_own { Kind::Private } else { Kind::Outside }));
    if matches!(peer, Address::Tcp(_)) && process::server().is_some() {
        trace::note("socket", peer.target());
    }
}

/// The first bytes on a replica's own connection show what it is. If they are GIOP, the call is MEAD's to make.
pub fn decide(fd: RawFd, entry: &Arc<Entry>, first_bytes: &[u8]) -> Result<(), Error> {
    let Role::Undecided { peer } = &entry.role else { return Ok(()) };
    let is_giop = first_bytes.starts_with(b"GIOP") || b"GIOP".starts_with(first_bytes);
    let own = setup::get().and_then(|setup| Some((setup, process::own_service(setup)?)));
    let Some((setup, service)) = own.filter(|_| is_giop && !entry.is_inherited()) else {
        let_go(entry);
        if table::kind(fd) == Kind::Outside {
            effects::wrote_inside(fd);
        }
        return Ok(());
    };
    let old = with_socket(fd, |socket| socket.try_clone())?;
    let (socket, end) = process::join(setup, service)?.call_out(peer.target(), Some(old.try_clone()?))?;
    become_stream(entry, socket, &end, peer)?;
    // A thread that is blocked on the old socket wakes, and turns to the new one.
    let _ = old.shutdown(std::net::Shutdown::Both);
    Ok(())
}
