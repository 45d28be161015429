//! A replica as the hooks see it: listeners that hand out connections, and connections for its own calls.

use super::attempts::Attempts;
use super::port::Port;
use super::shared::Shared;
use super::start_up::{StartUp, find_objects};
use super::{Holder, Purpose};
use crate::gateway::check_port;
use crate::hub::{Io, Running, Socket};
use crate::store::DiskStore;
use crate::{Error, Identity, Place, clock};
use group::descriptor::Kept;
use replicator_core::replica::{Connecting, Exit, Line, Replica};
use replicator_core::wire::Target;
use replicator_core::{Cause, ConnId, Effect, Token};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

const SOON: Duration = Duration::from_millis(2);
/// A thread waits this long for a reading of the clock to come back through the engine.
const TO_READ_CLOCK: Duration = Duration::from_millis(5);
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
    pub shared: Arc<Shared>,
    /// The threads that wait in `connect`, by their tickets.
    connecting: FxHashMap<u64, Sender<Connecting>>,
}

impl App {
    pub fn new(place: &Arc<Place>, token: Token) -> Result<Self, Error> {
        let (attempts, port) = (Attempts::open(place, token)?, Port::new(place)?);
        Ok(Self {
            listeners: Vec::new(),
            attempts,
            port,
            start_up: None,
            shared: Arc::default(),
            connecting: FxHashMap::default(),
        })
    }

    pub fn pass_word(&mut self, ticket: u64, word: Connecting) {
        let _ = self.connecting.get(&ticket).map(|thread| thread.send(word));
        if word != Connecting::Try {
            self.connecting.remove(&ticket);
        }
    }

    /// The replica has left the service.
    pub fn close(mut self, died_in_request: bool) {
        self.port.close();
        if !died_in_request {
            self.attempts.begin(None);
        }
        self.shared.has_left.store(true, SeqCst);
        // A listener that fails would disturb a server that is still shutting down, so they just fall silent.
        std::mem::forget(self.listeners);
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

    /// Takes in what the server's threads have noted. It comes before anything that they have written since.
    #[inline]
    pub(super) fn hear_server(&mut self) {
        let Some(app) = &self.app else { return };
        if let Some(time) = app.shared.take_time() {
            self.replica.clock_reached(time);
        }
        let Some(news) = app.shared.take_news() else { return };
        if news.has_other_signal {
            self.replica.beware();
        }
        if let Some(signal) = news.stop_signal.and_then(|number| nix::sys::signal::Signal::try_from(number).ok()) {
            self.replica.leave(format!("it has had {signal}"));
        } else if news.exits {
            self.replica.resign();
        }
    }

    /// Keeps the horizon moving for a thread that watches the clock. Returns how soon it wants to be called again.
    pub(super) fn tend_clock(&mut self) -> Duration {
        if !self.app.as_ref().is_some_and(|app| app.shared.take_wish_for_reading()) {
            return Duration::MAX;
        }
        self.replica.read_clock();
        TO_READ_CLOCK
    }

    /// Returns how soon it wants to be called again.
    pub(super) fn tend_app(&mut self, io: &mut Io) -> Duration {
        let Some(app) = &mut self.app else { return Duration::MAX };
        let Some(start_up) = &mut app.start_up else { return Duration::MAX };
        if self.replica.is_calling_at_start_up() || !start_up.is_over(self.now) {
            return SOON;
        }
        if start_up.may_wait_for_sockets(self.now) && !self.place.are_sockets_open() {
            return 10 * SOON;
        }
        match find_objects(&self.place) {
            Ok(objects) => {
                app.start_up = None;
                app.shared.has_started.store(true, Relaxed);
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
    shared: Arc<Shared>,
}

fn stopped() -> Error {
    Error::Failed("MEAD has stopped".into())
}

impl Server {
    /// Returns once the replica is in step with the others. `assumed` is the identity that the process has shown.
    pub fn join(place: &Place, assumed: Option<Identity>) -> Result<(Self, Identity), Error> {
        let running = Holder::start(place, false, assumed)?;
        let shared = running.hub.with(|inner| inner.machine.app.as_ref().map(|app| app.shared.clone()));
        let server = Self { shared: shared.flatten().ok_or_else(stopped)?, running, place: place.clone() };
        server.shared.set_poke(server.running.hub.poke_descriptor());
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
            if !app.shared.has_started() {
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
            if closed.is_some() && app.listeners.iter().all(Option::is_none) && app.shared.has_started() {
                app.port.close();
                holder.replica.resign();
            }
        });
    }

    fn with_replica<T>(&self, work: impl FnOnce(&mut Replica<DiskStore>) -> T) -> Option<T> {
        self.running.hub.drive(|holder, _| work(&mut holder.replica))
    }

    /// What is to become of the server's `connect` to `target`. `try_really` returns an `errno`, or 0.
    pub fn connecting(&self, target: Target, cause: Option<Cause>, mut try_really: impl FnMut() -> i32) -> Connecting {
        let (sender, words) = channel();
        let ticket = self.running.hub.drive(|holder, _| {
            let ticket = holder.replica.connecting(target, cause);
            holder.attended = None;
            holder.app.as_mut().map(|app| app.connecting.insert(ticket, sender));
            ticket
        });
        loop {
            match (words.recv(), ticket) {
                (Ok(Connecting::Try), Some(ticket)) => {
                    let errno = try_really();
                    self.with_replica(|replica| replica.tried(ticket, errno));
                }
                (Ok(word), _) => return word,
                (Err(_), _) => return Connecting::Own,
            }
        }
    }

    /// A connection for the server's own calls to `target`. `former` is the socket whose place it takes, if a thread
    /// may be waiting on that.
    pub fn call_out(&self, target: Target, former: Option<socket2::Socket>) -> Result<(Socket, OwnedFd), Error> {
        let (hub, channel) = (&self.running.hub, clock::random_u64()?);
        let opened = hub.drive(|holder, io| {
            let (key, fd) = io.add_pair(channel)?;
            io.channels
                .get_mut(&key)
                .into_iter()
                .zip(former)
                .for_each(|(it, former)| it.former = Some(Kept::new(former)));
            holder.replica.line_opened(Line(key.0), target.clone());
            holder.purposes.insert(key, Purpose::Outgoing { target, cause: None });
            Ok((Socket::new(hub.clone(), key), fd))
        });
        // A server that has left the service can call nobody in its name.
        opened.unwrap_or_else(|| Err(std::io::Error::from_raw_os_error(libc::ECONNABORTED).into()))
    }

    #[inline]
    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Moves the horizon up to the present, for a thread that has waited and is about to read the clock.
    pub fn read_clock(&self) {
        let start = clock::steady();
        self.with_replica(Replica::read_clock);
        // On one host the reading comes back at once.
        while self.with_replica(|_| ()).is_some()
            && self.shared.is_horizon_stale()
            && clock::steady() - start < TO_READ_CLOCK
        {
            std::thread::sleep(Duration::from_micros(200));
            self.with_replica(Replica::read_clock);
        }
    }

    pub fn is_running(&self, cause: Cause) -> bool {
        self.running.hub.with(|inner| inner.machine.replica.is_running(cause)).unwrap_or(false)
    }

    /// A timed wait has run out in a thread that has made a call for `cause`.
    pub fn wait_timed_out(&self, cause: Cause) {
        self.with_replica(|replica| replica.wait_timed_out(cause));
    }

    /// The thread that has read a oneway has begun or ceased to wait for further requests.
    pub fn reader_waits(&self, cause: Cause, is_waiting: bool) {
        self.running.hub.drive(|holder, _| {
            holder.attended = None;
            holder.replica.reader_waits(cause, is_waiting);
        });
    }

    /// The thread that works for `cause` is about to close `socket`.
    pub fn closing(&self, socket: &Socket, cause: Cause) {
        let (Cause::Logged(call) | Cause::Unlogged(call)) = cause else { return };
        // What it has written through stdio comes first.
        self.running.hub.drain();
        self.running.hub.drive(|holder, _| {
            if holder.served.get(&call.conn) == Some(&socket.key()) {
                holder.replica.orb_hangs_up(call);
            }
        });
    }

    /// Shows something that MEAD cannot replicate in the service's status.
    pub fn announce(&self, text: String) {
        self.with_replica(|replica| replica.announce(text));
    }

    /// False if the operator has accepted it.
    pub fn report(&self, effect: Effect) -> bool {
        self.with_replica(|replica| replica.report_effect(effect)).unwrap_or(false)
    }

    /// Before the process ends: sees its own oneway calls through, and leaves the service. `is_in_request` says that
    /// the thread that exits has not answered its request.
    pub fn finish(&self, is_in_request: bool) {
        let (hub, start) = (&self.running.hub, clock::steady());
        hub.drain();
        while hub.drive(|holder, _| holder.replica.outgoing_calls() > 0) == Some(true)
            && clock::steady() - start < self.place.service.policy.recovery_timeout
        {
            std::thread::sleep(SOON);
        }
        hub.drive(|holder, _| holder.replica.tick());
        if !is_in_request {
            self.shared.note_exit();
        }
        // A server that exits in the middle of a request has died of it, as much as one that crashes.
        super::note_crash();
    }
}
