//! Deciding which sockets are a service's, and capturing them.

use crate::options::{self, Options};
use crate::setup::{self, Setup};
use crate::table::{self, Entry, Role};
use crate::{process, real, stream, swap, trace};
use runtime::{Error, Server, Socket};
use socket2::SockRef;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// `Ok(false)` means "not mine".
pub type Outcome = Result<bool, Error>;

/// A declared replica's first listener has been given the service's port.
static HAS_LISTENER: AtomicBool = AtomicBool::new(false);

fn with_socket<T>(fd: RawFd, work: impl FnOnce(SockRef<'_>) -> T) -> T {
    // SAFETY: callers have seen that it is an open socket, and it is borrowed only for the program's own call on it.
    work(SockRef::from(&unsafe { BorrowedFd::borrow_raw(fd) }))
}

fn is_tcp(fd: RawFd) -> bool {
    options::get_real(fd, libc::SOL_SOCKET, libc::SO_PROTOCOL).is_ok_and(|it| it == libc::IPPROTO_TCP.to_ne_bytes())
}

fn local_address(fd: RawFd) -> Option<SocketAddr> {
    with_socket(fd, |socket| socket.local_addr().ok()?.as_socket())
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The address as a socket of `model`'s family would show it.
fn in_family(address: SocketAddr, model: SocketAddr) -> SocketAddr {
    let ip = match (address.ip().to_canonical(), model) {
        (IpAddr::V4(ip), SocketAddr::V6(_)) => ip.to_ipv6_mapped().into(),
        (IpAddr::V6(_), SocketAddr::V4(_)) => Ipv4Addr::LOCALHOST.into(),
        (ip, _) => ip,
    };
    SocketAddr::new(ip, address.port())
}

pub fn bind(fd: RawFd, asked: SocketAddr) -> Outcome {
    let Some(setup) = setup::get().filter(|_| is_tcp(fd)) else { return Ok(false) };
    if table::get(fd).is_some() {
        return Err(std::io::Error::from_raw_os_error(libc::EINVAL).into());
    }
    let ip = asked.ip().to_canonical();
    let overlaps = |endpoint: SocketAddr| {
        let own = endpoint.ip().to_canonical();
        own == ip
            || own.is_unspecified()
            || ip.is_unspecified()
            || own.is_loopback() && ip.is_loopback() && own.is_ipv4() != ip.is_ipv4()
    };
    // The twin of a listener that was given the service's port asks for the same port as it did.
    let twin = table::all().into_iter().find_map(|(_, entry)| match entry.role {
        Role::Bound { service, asked: first, .. } | Role::Listener { service, asked: first, .. } => (asked.port() != 0
            && [first.port(), entry.local.port()].contains(&asked.port()))
        .then_some((service, entry.local.port())),
        _ => None,
    });
    let (service, port) = match (setup.service_at(asked.port(), overlaps)?, twin, setup.declared) {
        (Some(service), ..) => (service, asked.port()),
        (_, Some(twin), _) => twin,
        (.., Some(service)) if !HAS_LISTENER.load(Relaxed) => {
            (service, setup.place(service)?.service.endpoints[0].port)
        }
        _ => return Ok(false),
    };
    let local = SocketAddr::new(asked.ip(), port);
    let only_v6 = asked.is_ipv6() && options::is_set(fd, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY);
    Server::check_port(setup.place(service)?, local, only_v6)?;
    process::join(setup, service)?;
    table::insert(fd, Entry::new(Role::Bound { service, asked, only_v6 }, local, Options::default()));
    Ok(true)
}

pub fn listen(fd: RawFd) -> Outcome {
    let Some(setup) = setup::get() else { return Ok(false) };
    if table::get(fd).is_none() && is_tcp(fd) {
        match local_address(fd) {
            Some(unbound) if unbound.port() == 0 && bind(fd, unbound)? => {}
            Some(other) if setup.declared.is_some() || process::server().is_some() => trace::note("socket", other),
            _ => {}
        }
    }
    let Some(entry) = table::get(fd) else { return Ok(false) };
    match entry.role {
        Role::Bound { service, asked, only_v6 } => listen_for(setup, &entry, service, asked, only_v6).map(|()| true),
        Role::Listener { .. } => Ok(true),
        _ => Ok(false),
    }
}

fn listen_for(
    setup: &Setup,
    entry: &Arc<Entry>,
    service: usize,
    asked: SocketAddr,
    only_v6: bool,
) -> Result<(), Error> {
    let (number, end) = process::join(setup, service)?.listen(entry.local, only_v6)?;
    replace(entry, &end, Role::Listener { service, asked, number, only_v6 })?;
    if !HAS_LISTENER.swap(true, Relaxed) && setup.declared.is_some() {
        // SAFETY: this only shortens the list, so at worst another thread's `getenv` looks at an entry twice.
        // Programs that the server starts from now on are no replicas.
        unsafe { libc::unsetenv(c"MEAD_SERVICE".as_ptr()) };
    }
    Ok(())
}

/// Puts `end` behind every descriptor that has `entry`.
fn replace(entry: &Arc<Entry>, end: &OwnedFd, role: Role) -> Result<(), Error> {
    let fds = table::duplicates(entry);
    let Some(first) = fds.first() else { return Ok(()) };
    let options = if entry.is_swapped() {
        entry.options.inherit(end.as_raw_fd())
    } else {
        Options::carry(*first, end.as_raw_fd())
    };
    let new = Entry::new(role, entry.local, options);
    stream::adopt(&new);
    fds.into_iter().try_for_each(|fd| Ok(swap::swap(fd, end).map(|()| table::insert(fd, new.clone()))?))
}

/// A server that has daemonised after `listen` goes on as a replica once it turns to one of its listeners.
pub fn inherit_listeners(is_watched: impl Fn(RawFd) -> bool) -> Outcome {
    let mut listeners = table::all();
    listeners.retain(|(_, entry)| entry.is_inherited() && matches!(entry.role, Role::Listener { .. }));
    let Some(setup) = setup::get().filter(|_| listeners.iter().any(|(fd, _)| is_watched(*fd)) && process::inherit())
    else {
        return Ok(false);
    };
    for (_, entry) in listeners {
        if let (Role::Listener { service, asked, only_v6, .. }, false) =
            (&entry.role, table::duplicates(&entry).is_empty())
        {
            listen_for(setup, &entry, *service, *asked, *only_v6)?;
        }
    }
    Ok(true)
}

/// The connection for which a byte has been read from the listener, and its peer.
pub fn accept(listener: &Entry, flags: libc::c_int) -> Option<(RawFd, SocketAddr)> {
    let Role::Listener { number, .. } = listener.role else { return None };
    let runtime::Accepted { socket, fd, peer, local } = process::server()?.1.accept(number)?;
    let (peer, local) = (in_family(peer, listener.local), in_family(local, listener.local));
    let entry =
        Entry::new(Role::Stream { socket, peer, is_served: true }, local, listener.options.inherit(fd.as_raw_fd()));
    stream::adopt(&entry);
    let fd = fd.into_raw_fd();
    // SAFETY: these calls take integers.
    unsafe {
        real::fcntl(fd, libc::F_SETFD, (flags & libc::SOCK_CLOEXEC != 0).into());
        real::fcntl(fd, libc::F_SETFL, (flags & libc::SOCK_NONBLOCK) as libc::c_ulong);
    }
    table::insert(fd, entry);
    Some((fd, peer))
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
    match table::get(fd).as_deref().map(|entry| &entry.role) {
        Some(Role::Stream { .. } | Role::Listener { .. }) => {
            return Err(std::io::Error::from_raw_os_error(libc::EISCONN).into());
        }
        Some(Role::Undecided { .. }) => return Ok(false),
        // It was no listener after all.
        Some(Role::Bound { asked, .. }) => {
            table::remove(fd);
            with_socket(fd, |socket| socket.bind(&(*asked).into()))?;
        }
        None => {}
    }
    let service = service_reached_by(setup, peer)?;
    let is_replica = setup.declared.is_some() || process::server().is_some();
    if service.is_none() && !is_replica || !is_tcp(fd) {
        return Ok(false);
    }
    let local = source_for(fd, peer);
    let (socket, end) = match (process::server().map(|(own, _)| *own).or(setup.declared), service) {
        // A child that a running replica has forked is a program like any other.
        (Some(own), _) if process::server().is_some() || !HAS_LISTENER.load(Relaxed) || process::is_heir() => {
            let server = process::join(setup, own)?;
            if service.is_none() && !server.knows_target(canonical(peer)) {
                table::insert(fd, Entry::new(Role::Undecided { peer }, local, Options::default()));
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
    table::insert(fd, entry.clone());
    become_stream(&entry, socket, &end, peer).map(|()| true)
}

fn become_stream(entry: &Arc<Entry>, socket: Socket, end: &OwnedFd, peer: SocketAddr) -> Result<(), Error> {
    replace(entry, end, Role::Stream { socket, peer, is_served: false })
}

/// The first bytes on a replica's own connection show what it is. If they are GIOP, the call is MEAD's to make.
pub fn decide(fd: RawFd, entry: &Arc<Entry>, first_bytes: &[u8]) -> Result<(), Error> {
    let Role::Undecided { peer } = entry.role else { return Ok(()) };
    let is_giop = !first_bytes.is_empty() && (first_bytes.starts_with(b"GIOP") || b"GIOP".starts_with(first_bytes));
    let Some((_, server)) = process::server().filter(|_| is_giop && !entry.is_inherited()) else {
        table::duplicates(entry).into_iter().for_each(table::remove);
        if let Some((_, server)) = process::server() {
            trace::note("socket", peer);
            server.announce(format!("the connection to {peer} is not GIOP, so each replica uses it for itself"));
        }
        return Ok(());
    };
    let (socket, end) = server.call_out(canonical(peer), false)?;
    let old = with_socket(fd, |socket| socket.try_clone())?;
    become_stream(entry, socket, &end, peer)?;
    // A thread that is blocked on the old socket wakes, and turns to the new one.
    let _ = old.shutdown(std::net::Shutdown::Both);
    Ok(())
}
