//! Deciding which connections are a service's, and capturing them.

use crate::options::{self, Options};
use crate::setup::{self, Setup};
use crate::table::{self, Entry, Role};
use crate::{listeners, process, stream, swap, trace};
use runtime::{Error, Socket};
use socket2::SockRef;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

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

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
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

pub fn connect(fd: RawFd, peer: SocketAddr) -> Outcome {
    let Some(setup) = setup::get() else { return Ok(false) };
    if let Some(entry) = table::get(fd) {
        match entry.role {
            Role::Stream { .. } | Role::Listener { .. } => {
                return Err(std::io::Error::from_raw_os_error(libc::EISCONN).into());
            }
            Role::Undecided { peer: first } if first == peer || with_socket(fd, |it| it.peer_addr().is_ok()) => {
                return Ok(false);
            }
            // The first attempt has failed.
            Role::Undecided { .. } => table::disclaim(&entry),
            // It was no listener after all.
            Role::Bound { asked, .. } => listeners::bind_really(fd, &entry, asked)?,
        }
    }
    if !is_tcp_for(fd, peer) {
        return Ok(false);
    }
    let service = service_reached_by(setup, peer)?;
    if service.is_none() && setup.declared.is_none() && process::server().is_none() {
        return Ok(false);
    }
    let local = source_for(fd, peer);
    let (socket, end) = match (process::server().map(|(own, _)| *own).or(setup.declared), service) {
        // A child that a running replica has forked is a program like any other.
        (Some(own), _) if process::server().is_some() || !listeners::has_listened() || process::is_heir() => {
            let server = process::join(setup, own)?;
            if service.is_none() && !server.knows_target(canonical(peer)) {
                table::claim(fd, &Entry::new(Role::Undecided { peer }, local, Options::default()));
                return Ok(false);
            }
            server.call_out(canonical(peer), service.is_some())?
        }
        (_, Some(service)) => match process::client(setup, service)? {
            client if client.finds_service() => client.connect(canonical(local), canonical(peer))?,
            _ => return Ok(false),
        },
        _ => return Ok(false),
    };
    let entry = Entry::new(Role::Undecided { peer }, local, Options::default());
    table::claim(fd, &entry);
    become_stream(&entry, socket, &end, peer).map(|()| true).inspect_err(|_| table::disclaim(&entry))
}

fn become_stream(entry: &Arc<Entry>, socket: Socket, end: &OwnedFd, peer: SocketAddr) -> Result<(), Error> {
    replace(entry, end, Role::Stream { socket, peer, is_served: false })
}

/// Leaves a replica's own connection to the program, if it is still undecided.
pub fn let_go(entry: &Arc<Entry>) {
    let Role::Undecided { peer } = entry.role else { return };
    table::disclaim(entry);
    if let Some((_, server)) = process::server() {
        trace::note("socket", peer);
        server.announce(format!("the connection to {peer} is not GIOP, so each replica uses it for itself"));
    }
}

/// The first bytes on a replica's own connection show what it is. If they are GIOP, the call is MEAD's to make.
pub fn decide(fd: RawFd, entry: &Arc<Entry>, first_bytes: &[u8]) -> Result<(), Error> {
    let Role::Undecided { peer } = entry.role else { return Ok(()) };
    let is_giop = first_bytes.starts_with(b"GIOP") || b"GIOP".starts_with(first_bytes);
    let Some((_, server)) = process::server().filter(|_| is_giop && !entry.is_inherited()) else {
        let_go(entry);
        return Ok(());
    };
    let (socket, end) = server.call_out(canonical(peer), false)?;
    let old = with_socket(fd, |socket| socket.try_clone())?;
    become_stream(entry, socket, &end, peer)?;
    // A thread that is blocked on the old socket wakes, and turns to the new one.
    let _ = old.shutdown(std::net::Shutdown::Both);
    Ok(())
}
