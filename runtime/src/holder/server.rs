//! A replica as the hooks see it: listeners that hand out connections, and connections for its own calls.

use super::attempts::Attempts;
use super::port::Port;
use super::start_up::{StartUp, find_objects};
use super::{Holder, Purpose};
use crate::gateway::check_port;
use crate::hub::{Io, Running, Socket};
use crate::{Error, Identity, Place, clock};
use group::descriptor::Kept;
use replicator_core::replica::Exit;
use replicator_core::wire::Target;
use replicator_core::{ConnId, Token};
use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const SOON: Duration = Duration::from_millis(2);
const COMPLAIN_AFTER: Duration = Duration::from_secs(3);

/// The application holds the other end, and reads one byte from it for each connection.
struct Listener {
    bell: Kept<socket2::Socket>,
    address: SocketAddr,
    queue: VecDeque<Accepted<Kept<OwnedFd>>>,
    /// Bytes for which the bell had no room yet.
    owed: usize,
}

impl Listener {
    fn ring(&mut self) {
        while self.owed > 0 && self.bell.send_with_flags(&[0], libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT).is_ok() {
            self.owed -= 1;
        }
    }
}

pub struct Accepted<Fd = OwnedFd> {
    pub socket: Socket,
    pub fd: Fd,
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

pub(super) struct App {
    listeners: Vec<Option<Listener>>,
    pub attempts: Attempts,
    port: Port,
    start_up: Option<StartUp>,
    has_started: Arc<AtomicBool>,
}

impl App {
    pub fn new(place: &Arc<Place>, token: Token) -> Result<Self, Error> {
        let (attempts, port) = (Attempts::open(place, token)?, Port::new(place)?);
        Ok(Self { listeners: Vec::new(), attempts, port, start_up: None, has_started: Arc::default() })
    }
}

impl Holder {
    pub(super) fn connect(&mut self, io: &mut Io, conn: ConnId, addresses: Option<(SocketAddr, SocketAddr)>) {
        if let Err(error) = self.try_to_connect(io, conn, addresses) {
            self.leave(io, Exit::Rebuild(format!("it cannot give the server a connection: {error}")));
        }
    }

    fn try_to_connect(
        &mut self,
        io: &mut Io,
        conn: ConnId,
        addresses: Option<(SocketAddr, SocketAddr)>,
    ) -> Result<(), Error> {
        let (Some(app), Some(hub)) = (&mut self.app, self.hub.upgrade()) else { return Ok(()) };
        // The one that the client would have reached, or failing that any.
        let fit = |listener: &&mut Listener| {
            let (own, reached) = (listener.address.ip(), addresses.map(|(_, local)| local.ip().to_canonical()));
            (reached != Some(own), !own.is_unspecified(), reached.is_some_and(|it| it.is_ipv4() != own.is_ipv4()))
        };
        let Some(listener) = app.listeners.iter_mut().flatten().min_by_key(fit) else {
            return Err(Error::Failed("the server has closed its listener".into()));
        };
        let own = SocketAddr::from((Ipv4Addr::LOCALHOST, listener.address.port()));
        let (peer, local) = addresses.unwrap_or((SocketAddr::new(own.ip(), 1), own));
        let (key, fd) = io.add_pair(conn.0)?;
        listener.queue.push_back(Accepted { socket: Socket::new(hub, key), fd: Kept::new(fd), peer, local });
        listener.owed += 1;
        listener.ring();
        self.purposes.insert(key, Purpose::Served(conn));
        self.served.insert(conn, key);
        Ok(())
    }

    /// A holder has gone: it may have held the port, and it may have died of a request.
    pub(super) fn after_departure(&mut self) {
        if let Some(app) = &mut self.app {
            app.port.hurry();
            app.attempts.review(&mut self.replica);
        }
    }

    /// Returns how soon it wants to be called again.
    pub(super) fn tend_app(&mut self, io: &mut Io) -> Duration {
        let Some(app) = &mut self.app else { return Duration::MAX };
        let Some(start_up) = &mut app.start_up else { return Duration::MAX };
        if self.replica.is_calling_at_start_up() || !start_up.is_over(self.now) {
            return SOON;
        }
        match find_objects(&self.place) {
            Ok(objects) => {
                app.start_up = None;
                app.has_started.store(true, Relaxed);
                app.attempts.review(&mut self.replica);
                self.replica.started(objects);
            }
            Err(_) if start_up.is_young(self.now) => {}
            Err(error) => self.leave(io, Exit::Refused(error.to_string())),
        }
        SOON
    }
}

/// This process as a replica of one service.
pub struct Server {
    running: Running<Holder>,
    place: Place,
    has_started: Arc<AtomicBool>,
}

fn stopped() -> Error {
    Error::Failed("MEAD has stopped".into())
}

impl Server {
    /// Returns once the replica is in step with the others. `assumed` is the identity that the process has shown.
    pub fn join(place: &Place, assumed: Option<Identity>) -> Result<(Self, Identity), Error> {
        let running = Holder::start(place, false, assumed)?;
        let has_started = running.hub.with(|inner| inner.machine.app.as_ref().map(|app| app.has_started.clone()));
        let server = Self { has_started: has_started.flatten().ok_or_else(stopped)?, running, place: place.clone() };
        let (start, mut has_complained) = (clock::steady(), false);
        loop {
            let hub = &server.running.hub;
            if let Some(identity) = hub.with(|inner| inner.machine.replica.assume_identity()).ok_or_else(stopped)? {
                return Ok((server, identity));
            }
            if clock::steady() - start > COMPLAIN_AFTER && !std::mem::replace(&mut has_complained, true) {
                log::warn!(
                    "{}: waiting for the service's history, or for a majority of {:?}",
                    place.service.name,
                    place.hosts
                );
            }
            std::thread::sleep(if has_complained { SOON * 10 } else { SOON / 4 });
        }
    }

    /// Fails if something other than this service holds the address.
    pub fn check_port(place: &Place, address: SocketAddr, only_v6: bool) -> Result<(), Error> {
        check_port(place, (address, only_v6))
    }

    /// Returns the listener's number, and the descriptor that the application is to hold for it.
    pub fn listen(&self, address: SocketAddr, only_v6: bool) -> Result<(usize, OwnedFd), Error> {
        let (ours, theirs) = socket2::Socket::pair(socket2::Domain::UNIX, socket2::Type::STREAM, None)?;
        let thread = nix::unistd::gettid();
        let listening = self.running.hub.drive(|holder, _| {
            let app = holder.app.as_mut()?;
            app.listeners.push(Some(Listener { bell: Kept::new(ours), address, queue: VecDeque::new(), owed: 0 }));
            if !app.has_started.load(Relaxed) {
                app.start_up = Some(StartUp::new(thread, holder.now));
            }
            Some((app.listeners.len() - 1, app.port.clone()))
        });
        let (number, port) = listening.flatten().ok_or_else(stopped)?;
        port.add((address, only_v6))?;
        Ok((number, theirs.into()))
    }

    /// The connection that a byte read from the listener stands for.
    pub fn accept(&self, listener: usize) -> Option<Accepted> {
        self.running.hub.with(|inner| {
            let listener = inner.machine.app.as_mut()?.listeners.get_mut(listener)?.as_mut()?;
            listener.ring();
            let Accepted { socket, fd, peer, local } = listener.queue.pop_front()?;
            // The lowest free number, as `accept` would give.
            let fd = nix::fcntl::fcntl(&*fd, nix::fcntl::FcntlArg::F_DUPFD_CLOEXEC(0)).ok()?;
            // SAFETY: the call has just made this descriptor, so nobody else owns it.
            Some(Accepted { socket, fd: unsafe { OwnedFd::from_raw_fd(fd) }, peer, local })
        })?
    }

    /// The application has closed a listener. With its last one it stops being a replica.
    pub fn unlisten(&self, listener: usize) {
        self.running.hub.drive(|holder, _| {
            let Some(app) = &mut holder.app else { return };
            let closed = app.listeners.get_mut(listener).and_then(Option::take);
            if closed.is_some() && app.listeners.iter().all(Option::is_none) && app.has_started.load(Relaxed) {
                app.port.close();
                app.attempts.begin(None);
                holder.replica.resign();
            }
        });
    }

    /// Whether a connection to `address` is known to carry GIOP before anything is written to it.
    pub fn knows_target(&self, address: SocketAddr) -> bool {
        self.running.hub.with(|inner| inner.machine.replica.knows_target(address)).unwrap_or(false)
    }

    /// A connection for the server's own calls to `address`, which `is_service` says is another MEAD service.
    pub fn call_out(&self, address: SocketAddr, is_service: bool) -> Result<(Socket, OwnedFd), Error> {
        let (hub, channel) = (&self.running.hub, clock::random_u64()?);
        let target = if is_service { Target::Service(address) } else { Target::Plain(address) };
        let opened = hub.drive(|holder, io| {
            let (key, fd) = io.add_pair(channel)?;
            holder.purposes.insert(key, Purpose::Outgoing { target, cause: None });
            Ok((Socket::new(hub.clone(), key), fd))
        });
        opened.ok_or_else(stopped)?
    }

    /// Whether the server's start-up is over, so that its threads see the real time unless they serve a request.
    pub fn has_started(&self) -> bool {
        self.has_started.load(Relaxed)
    }

    /// Shows something that MEAD cannot replicate in the service's status.
    pub fn announce(&self, text: String) {
        self.running.hub.drive(|holder, _| holder.replica.announce(text));
    }

    /// Before the process ends: sees its own oneway calls through.
    pub fn finish(&self) {
        let (hub, start) = (&self.running.hub, clock::steady());
        // A server that calls `exit` in the middle of a request has died of it, as much as one that crashes.
        super::note_crash();
        hub.drain();
        while hub.drive(|holder, _| holder.replica.outgoing_calls() > 0) == Some(true)
            && clock::steady() - start < self.place.service.policy.recovery_timeout
        {
            std::thread::sleep(SOON);
        }
        hub.drive(|holder, _| holder.replica.tick());
    }
}
