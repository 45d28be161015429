//! Deciding which listeners are a service's, and capturing them.

use crate::address::Address;
use crate::capture::{Outcome, is_tcp, is_tcp_for, local_address, replace, with_socket};
use crate::options::{self, Options};
use crate::process::has_listened;
use crate::setup::{self, Setup};
use crate::table::{self, Entry, Role};
use crate::{process, real, stream, swap, trace, unix};
use runtime::{Error, Server};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::Arc;

/// The address as a socket of `model`'s family would show it.
fn in_family(address: SocketAddr, model: SocketAddr) -> SocketAddr {
    let ip = match (address.ip().to_canonical(), model) {
        (IpAddr::V4(ip), SocketAddr::V6(_)) => ip.to_ipv6_mapped().into(),
        (IpAddr::V6(_), SocketAddr::V4(_)) => Ipv4Addr::LOCALHOST.into(),
        (ip, _) => ip,
    };
    SocketAddr::new(ip, address.port())
}

/// A captured socket that has an address: the one that the program asked for, while the entry has the one it got.
struct Claim {
    entry: Arc<Entry>,
    service: usize,
    asked: SocketAddr,
    only_v6: bool,
}

impl Claim {
    fn of(entry: Arc<Entry>) -> Option<Self> {
        let (Role::Bound { service, asked, only_v6 } | Role::Listener { service, asked, only_v6, .. }) = entry.role
        else {
            return None;
        };
        Some(Self { entry, service, asked, only_v6 })
    }

    fn all() -> impl Iterator<Item = Self> {
        table::all().into_iter().filter_map(|(_, entry)| Self::of(entry))
    }

    /// It has the service's port only because `MEAD_SERVICE` gives that to the first listener.
    fn is_guess(&self) -> bool {
        self.asked.port() != self.entry.local.port()
    }

    fn is_listening(&self) -> bool {
        self.entry.is_swapped()
    }

    /// Whether the other is the same listener on a further address. That asks for the same port, or for the one that
    /// this was told it got, and on an address that the kernel would allow beside this one.
    fn has_twin(&self, other: &Self) -> bool {
        let port = if self.asked.port() == 0 { self.entry.local.port() } else { self.asked.port() };
        let covers = |wide: &Self, narrow: &Self| {
            let (ip, other) = (wide.asked.ip().to_canonical(), narrow.asked.ip().to_canonical());
            ip == other || ip.is_unspecified() && (ip.is_ipv4() == other.is_ipv4() || ip.is_ipv6() && !wide.only_v6)
        };
        other.asked.port() == port && (self.asked.port() != 0 || !covers(self, other) && !covers(other, self))
    }
}

pub fn bind(fd: RawFd, asked: SocketAddr) -> Outcome {
    let Some(setup) = setup::get().filter(|_| is_tcp_for(fd, asked)) else { return Ok(false) };
    if table::get(fd).is_some() {
        return Err(io::Error::from_raw_os_error(libc::EINVAL).into());
    }
    let ip = asked.ip().to_canonical();
    let overlaps = |endpoint: SocketAddr| {
        let own = endpoint.ip().to_canonical();
        own == ip
            || own.is_unspecified()
            || ip.is_unspecified()
            || own.is_loopback() && ip.is_loopback() && own.is_ipv4() != ip.is_ipv4()
    };
    let twin = Claim::all()
        .find(|it| asked.port() != 0 && [it.asked, it.entry.local].iter().any(|it| it.port() == asked.port()));
    let (service, port) = match (setup.service_at(asked.port(), overlaps)?, twin, setup.declared) {
        (Some(service), ..) => (service, asked.port()),
        (_, Some(twin), _) => (twin.service, twin.entry.local.port()),
        (.., Some(service)) if !has_listened() && Claim::all().all(|it| it.is_guess()) => {
            (service, setup.place(service)?.service.endpoints[0].port)
        }
        _ => return Ok(false),
    };
    let local = SocketAddr::new(asked.ip(), port);
    let only_v6 = asked.is_ipv6() && options::is_set(fd, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY);
    Server::check_port(setup.place(service)?, local, only_v6)?;
    process::join(setup, service)?;
    unix::adopt_early()?;
    table::claim(fd, &Entry::new(Role::Bound { service, asked, only_v6 }, local, Options::default()));
    Ok(true)
}

/// For a socket that only believed that it was bound, and has turned out not to be the service's.
pub fn bind_really(fd: RawFd, entry: &Arc<Entry>, asked: SocketAddr) -> io::Result<()> {
    table::disclaim(entry);
    with_socket(fd, |socket| socket.bind(&asked.into()))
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
    let Some(new) = table::get(fd).and_then(Claim::of) else { return Ok(false) };
    if new.is_listening() {
        return Ok(true);
    }
    let is_twin = |it: Claim| it.is_listening() && (it.has_twin(&new) || new.has_twin(&it));
    if new.is_guess() && has_listened() && !Claim::all().any(is_twin) {
        bind_really(fd, &new.entry, new.asked)?;
        trace::note("socket", new.asked);
        return Ok(false);
    }
    listen_for(setup, &new.entry, new.service, new.asked, new.only_v6)?;
    if !new.is_guess() {
        Claim::all().filter(|it| it.is_guess() && it.is_listening() && !it.has_twin(&new)).try_for_each(give_back)?;
    }
    Ok(true)
}

/// Another listener has asked for the service's port by its number, so this one gets what it had asked for after all.
fn give_back(Claim { entry, asked, .. }: Claim) -> Result<(), Error> {
    let socket = Socket::new(Domain::for_address(asked), Type::STREAM, None)?;
    entry.options.restore(socket.as_raw_fd());
    if let Err(error) = socket.bind(&asked.into()).and_then(|()| socket.listen(libc::SOMAXCONN)) {
        // The program has long been told that it listens.
        log::warn!("cannot listen on {asked}, which is not the service's port: {error}; give each replica its own");
        let _ = socket.bind(&SocketAddr::new(asked.ip(), 0).into());
        socket.listen(libc::SOMAXCONN)?;
    }
    trace::note("socket", asked);
    let socket = OwnedFd::from(socket);
    table::duplicates(&entry).into_iter().try_for_each(|fd| swap::swap(fd, &socket))?;
    table::disclaim(&entry);
    Ok(())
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
    if process::note_listening() && setup.declared.is_some() {
        // SAFETY: this only shortens the list, so at worst another thread's `getenv` looks at an entry twice.
        // Programs that the server starts from now on are no replicas.
        unsafe { libc::unsetenv(c"MEAD_SERVICE".as_ptr()) };
    }
    Ok(())
}

/// A server that has daemonised after `listen` goes on as a replica once it turns to one of its listeners.
pub fn inherit(is_watched: impl Fn(RawFd) -> bool) -> Outcome {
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
    let entry = Entry::new(
        Role::Stream { socket, peer: Address::Tcp(peer), is_served: true },
        local,
        listener.options.inherit(fd.as_raw_fd()),
    );
    let fd = fd.into_raw_fd();
    // SAFETY: these calls take integers.
    unsafe {
        real::fcntl(fd, libc::F_SETFD, (flags & libc::SOCK_CLOEXEC != 0).into());
        real::fcntl(fd, libc::F_SETFL, (flags & libc::SOCK_NONBLOCK) as libc::c_ulong);
    }
    table::insert(fd, entry.clone());
    stream::adopt(&entry);
    Some((fd, peer))
}
