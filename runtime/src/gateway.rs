//! The real TCP port, for clients without the library. Gateways share it; with none, one replica holds it.

use crate::callers::Callers;
use crate::hub::{FIRST_LISTENER, Io, Running};
use crate::lock::{Lock, Locks};
use crate::{Error, Place, clock, unix};
use group::descriptor::Kept;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

const BACKLOG: i32 = 4096;
const LOOK_AGAIN: Duration = Duration::from_millis(250);
const LEAVER_LOOKS: u32 = 50;
const BETWEEN_LEAVER_LOOKS: Duration = Duration::from_millis(20);
/// A client's host may vanish without a word, and its connection would count against the limit for ever.
const KEEPALIVE: Duration = Duration::from_secs(300);

/// An address to listen on, and for IPv6 whether it leaves IPv4 out.
pub(crate) type Door = (SocketAddr, bool);

pub(crate) struct Doors {
    place: Arc<Place>,
    locks: Locks,
    /// A replica holds the port only while no gateway runs.
    is_replica: bool,
    pub wanted: Vec<Door>,
    listeners: Vec<Kept<Socket>>,
    unix: Option<unix::Listeners>,
    max_connections: usize,
    /// Accepting failed for want of descriptors, and rests until the next tick.
    is_resting: bool,
    looked: Duration,
}

fn bind((address, only_v6): Door, is_shared: bool) -> Result<Socket, Error> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(is_shared)?;
        // The list may name other hosts' addresses, or one that moves between hosts.
        socket.set_freebind_v4(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    bind().map_err(|source| Error::Port { address, source })
}

/// Whether another process of this service holds the port.
pub(crate) fn is_taken(locks: &Locks) -> bool {
    locks.is_held_by_another(Lock::Gateway) || locks.is_held_by_another(Lock::Port)
}

/// Sharing the port is safe only with this service's own processes, so the first of them checks that it is free.
fn check_free(locks: &Locks, doors: &[Door]) -> Result<(), Error> {
    if is_taken(locks) {
        return Ok(());
    }
    doors.iter().try_for_each(|door| bind(*door, false).map(drop))
}

/// Fails if something other than this service holds the port.
pub(crate) fn check_port(place: &Place, door: Door) -> Result<(), Error> {
    let locks = place.locks()?;
    outwait_leavers(|| locks.during(Lock::Binding, || check_free(&locks, &[door])))
}

/// A process that is dying, or has just been forked, may let go of its lock a while before its socket.
pub(crate) fn outwait_leavers<T>(mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    for _ in 0..LEAVER_LOOKS {
        match attempt() {
            Err(error) if error.errno() == libc::EADDRINUSE => std::thread::sleep(BETWEEN_LEAVER_LOOKS),
            outcome => return outcome,
        }
    }
    attempt()
}

impl Doors {
    pub fn new(place: &Place, wanted: Vec<Door>, is_replica: bool) -> Result<Self, Error> {
        let (locks, max_connections) = (place.locks()?, place.service.limits.max_connections as usize);
        place.claim(&locks)?;
        let (listeners, looked) = Default::default();
        let place = Arc::new(place.clone());
        Ok(Self { place, locks, is_replica, wanted, listeners, unix: None, max_connections, is_resting: false, looked })
    }

    /// Opens those that are not open yet. False if the port is another's to hold.
    pub fn open(&mut self, io: &Io) -> Result<bool, Error> {
        let Self { locks, wanted, listeners, is_replica, .. } = self;
        locks.during(Lock::Binding, || {
            if *is_replica && is_taken(locks) {
                return Ok(false);
            }
            if listeners.is_empty() {
                check_free(locks, wanted)?;
            }
            let _ = if *is_replica { locks.try_alone(Lock::Port) } else { locks.try_share(Lock::Gateway) };
            for door in &wanted[listeners.len()..] {
                let listener = Kept::new(bind(*door, true)?);
                listener.listen(BACKLOG).map_err(|source| Error::Port { address: door.0, source })?;
                io.watch(&*listener, FIRST_LISTENER + listeners.len() as u64)?;
                listeners.push(listener);
            }
            Ok(true)
        })
    }

    fn close(&mut self, io: &Io) {
        self.listeners.drain(..).for_each(|listener| io.unwatch(&*listener));
        self.unix = None;
        self.locks.release(Lock::Port);
        self.locks.release(Lock::Gateway);
    }

    pub fn is_open(&self) -> bool {
        !self.listeners.is_empty()
    }
}

impl Callers {
    pub(crate) fn admit(&mut self, io: &mut Io, listener: u64) {
        for _ in 0..64 {
            let Some(doors) = &mut self.doors else { return };
            let Some(socket) = doors.listeners.get((listener - FIRST_LISTENER) as usize) else { return };
            let (socket, peer) = match socket.accept() {
                Ok(accepted) => accepted,
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted) => return,
                Err(error) => {
                    doors.is_resting = true;
                    doors.listeners.iter().for_each(|listener| io.unwatch(&**listener));
                    return self.complain(format_args!("cannot accept a connection: {error}"));
                }
            };
            let addresses = peer.as_socket().zip(socket.local_addr().ok().and_then(|local| local.as_socket()));
            if let Some((peer, local)) = addresses {
                self.take_client(io, socket, peer, local);
            }
        }
    }

    fn take_client(&mut self, io: &mut Io, socket: Socket, peer: SocketAddr, local: SocketAddr) {
        let Some(most) = self.doors.as_ref().map(|doors| doors.max_connections).filter(|_| !self.is_winding_down)
        else {
            return;
        };
        if io.channels.len() >= most {
            let _ = socket.set_linger(Some(Duration::ZERO));
            return self
                .complain(format_args!("refused a connection from {peer}: max_connections ({most}) is reached"));
        }
        match io.add(socket, 0, false) {
            Ok(key) => self.attach(io, key, peer, local),
            Err(error) => self.complain(format_args!("cannot take a connection from {peer}: {error}")),
        }
    }

    /// To the server, a client of one of its Unix sockets comes from the loopback address.
    fn listen_at_unix_sockets(&mut self) {
        let Some(doors) = self.doors.as_mut().filter(|doors| doors.is_open() && doors.unix.is_none()) else { return };
        let (hub, local) =
            (self.hub.clone(), SocketAddr::from((Ipv4Addr::LOCALHOST, doors.place.service.endpoints[0].port)));
        let admit = move |socket| {
            let peer = SocketAddr::new(local.ip(), 1);
            hub.upgrade().and_then(|hub| hub.drive(|callers, io| callers.take_client(io, socket, peer, local)));
        };
        match unix::Listeners::start(&doors.place, admit) {
            Ok(listeners) => doors.unix = listeners,
            Err(error) => self.complain(format_args!("cannot listen at the server's Unix sockets: {error}")),
        }
    }

    /// Returns how soon to look again, if the doors may have to open or close.
    pub(crate) fn tend_doors(&mut self, io: &mut Io) -> Option<Duration> {
        let doors = self.doors.as_mut().filter(|_| !self.is_winding_down)?;
        // With its port closed, a service that has stayed away refuses new clients at once.
        let is_away = self.caller.has_given_up();
        if self.now.since(doors.looked) < LOOK_AGAIN / 2 && is_away != doors.is_open() {
            return Some(LOOK_AGAIN);
        }
        doors.looked = self.now.steady;
        if std::mem::take(&mut doors.is_resting) {
            for (listener, key) in doors.listeners.iter().zip(FIRST_LISTENER..) {
                doors.is_resting |= io.watch(&**listener, key).is_err();
            }
        }
        if is_away || doors.is_replica && doors.locks.is_held_by_another(Lock::Gateway) {
            // Those that have connected already would be reset.
            (FIRST_LISTENER..FIRST_LISTENER + doors.listeners.len() as u64).for_each(|key| self.admit(io, key));
            self.doors.as_mut()?.close(io);
        } else if !doors.is_open()
            && let Err(error) = doors.open(io)
        {
            self.complain(format_args!("{error}"));
        }
        self.listen_at_unix_sockets();
        Some(LOOK_AGAIN)
    }
}

/// Holds a service's port until it is dropped. It keeps no state, and several may run.
pub struct Gateway {
    pub(crate) running: Running<Callers>,
}

impl Gateway {
    pub fn start(place: &Place) -> Result<Self, Error> {
        let addresses = place.addresses();
        let has_v4 = addresses.iter().any(SocketAddr::is_ipv4);
        let doors: Vec<_> = addresses.into_iter().map(|address| (address, has_v4)).collect();
        if doors.is_empty() {
            return Err(Error::Failed(format!("no endpoint of '{}' resolves to an address", place.service.name)));
        }
        doors.iter().try_for_each(|door| check_port(place, *door))?;
        outwait_leavers(|| Self::with(place, Doors::new(place, doors.clone(), false)?))
    }

    /// Takes no more connections or requests. It keeps its claim to the port, or a replica would open that again.
    pub fn wind_down(&self) {
        self.running.hub.drive(|callers, io| {
            callers.is_winding_down = true;
            callers.doors.iter_mut().flat_map(|doors| doors.listeners.drain(..)).for_each(|it| io.unwatch(&*it));
        });
    }

    /// After `wind_down`: waits up to `patience` for the replies that are owed, and closes the connections.
    pub fn drain(&self, patience: Duration) {
        let start = clock::steady();
        while self.running.hub.drive(Callers::dismiss_clients) == Some(false) && clock::steady() - start < patience {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub(crate) fn with(place: &Place, doors: Doors) -> Result<Self, Error> {
        let gateway = Self { running: Callers::start(place, Some(doors))? };
        gateway.open(None).map(|()| gateway)
    }

    /// Opens the port now if it is this one's to hold, on one more address if `door` is given.
    pub(crate) fn open(&self, door: Option<Door>) -> Result<(), Error> {
        let opened = self.running.hub.drive(|callers, io| {
            let Some(doors) = &mut callers.doors else { return Ok(false) };
            doors.wanted.extend(door.filter(|door| !doors.wanted.contains(door)));
            doors.open(io)
        });
        opened.unwrap_or(Ok(false)).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_that_is_let_go_of_late_is_taken() {
        let mut leaver = Some(std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let (address, mut attempts) = (leaver.as_ref().unwrap().local_addr().unwrap(), 0);
        let taken = outwait_leavers(|| {
            attempts += 1;
            leaver.take_if(|_| attempts == 10);
            bind((address, false), false)
        });
        assert_eq!((taken.is_ok(), attempts), (true, 10));
    }
}
