//! Drives a caller for the connections of a preloaded client, or of a gateway.

use crate::gateway::Doors;
use crate::hub::{Ending, Hub, Io, Key, Machine, Reader, Running, Socket};
use crate::lock::Lock;
use crate::{Error, Place, clock};
use giop::Message;
use group::{Event, MemberKind, Wake};
use replicator_core::caller::{Action, Caller};
use replicator_core::{Cause, ConnId, Member, Now, Token};
use rustc_hash::FxHashMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

const IDLE: Duration = Duration::from_secs(10);
/// How long a first connection waits for the engine, and for a word from the other members.
const FIRST_WORD: Duration = Duration::from_secs(3);
const COMPLAINTS_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Callers {
    name: String,
    pub caller: Caller,
    pub now: Now,
    conns: FxHashMap<Key, (ConnId, SocketAddr)>,
    keys: FxHashMap<ConnId, Key>,
    /// Whether the last view had other members, or else why there is none.
    company: Option<Result<bool, String>>,
    complained: Option<Duration>,
    pub doors: Option<Doors>,
    pub hub: Weak<Hub<Self>>,
    /// No further request is taken from any client.
    pub is_winding_down: bool,
}

impl Callers {
    pub fn start(place: &Place, doors: Option<Doors>) -> Result<Running<Self>, Error> {
        let callers = Self {
            name: place.service.name.clone(),
            caller: Caller::new(Token(clock::random_u64()?), &place.service.policy),
            now: clock::now(),
            conns: FxHashMap::default(),
            keys: FxHashMap::default(),
            company: None,
            complained: None,
            doors,
            hub: Weak::new(),
            is_winding_down: false,
        };
        let running = Hub::start(place.open_engine(MemberKind::Caller)?, callers, &place.service.limits)?;
        running.hub.with(|inner| inner.machine.hub = Arc::downgrade(&running.hub));
        Ok(running)
    }

    /// Opens a connection to the service for a channel that has just been added.
    pub fn attach(&mut self, io: &mut Io, key: Key, peer: SocketAddr, local: SocketAddr) {
        let conn = self.caller.open(self.now, peer, local);
        if let Some(channel) = io.channels.get_mut(&key) {
            channel.hint.channel = conn.0;
        }
        self.conns.insert(key, (conn, peer));
        self.keys.insert(conn, key);
        self.review(io, key);
    }

    /// Strangers can cause these at will, so they are rationed.
    pub fn complain(&mut self, text: std::fmt::Arguments<'_>) {
        if self.complained.is_none_or(|last| self.now.since(last) >= COMPLAINTS_EVERY) {
            self.complained = Some(self.now.steady);
            log::warn!("{}: {text}", self.name);
        }
    }

    /// Closes the connections that are owed nothing, and says whether that was all. Their ORBs are told that what
    /// they have sent since has not run.
    pub fn dismiss_clients(&mut self, io: &mut Io) -> bool {
        for (key, (conn, _)) in self.conns.extract_if(|_, (conn, _)| !self.caller.is_waiting(*conn)).collect::<Vec<_>>()
        {
            self.keys.remove(&conn);
            self.caller.close(conn);
            io.deliver(key, Message::close_connection(giop::Version::V1_0).into_bytes(), None);
            io.close_when_flushed(key);
        }
        io.channels.is_empty()
    }

    fn detach(&mut self, key: Key) -> Option<(ConnId, SocketAddr)> {
        let (conn, peer) = self.conns.remove(&key)?;
        self.keys.remove(&conn);
        Some((conn, peer))
    }
}

impl Machine for Callers {
    const MAX_UNREAD: usize = 1 << 20;

    fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    fn event(&mut self, io: &mut Io, event: Event) {
        match event {
            Event::Direct { from, bytes } => match self.caller.letter(self.now, Member(from.0), bytes) {
                Ok(conn) => {
                    if let Some(key) = conn.and_then(|conn| self.keys.get(&conn)) {
                        self.review(io, *key);
                    }
                }
                Err(error) => self.complain(format_args!("{error}")),
            },
            Event::View(view) => {
                if !matches!(self.company.replace(Ok(view.members.len() > 1)), Some(Ok(_))) {
                    self.caller.joined(self.now);
                }
            }
            Event::Lost { reason } => {
                if self.company.replace(Err(reason.clone())) != Some(Err(reason.clone())) {
                    log::warn!("{}: {reason}", self.name);
                }
            }
            Event::Ignored { reason } => self.complain(format_args!("ignored a message: {reason}")),
            Event::Record { .. } => {}
        }
    }

    fn message(&mut self, _: &mut Io, key: Key, message: Message, _: Option<Cause>) {
        if let Some((conn, _)) = self.conns.get(&key) {
            self.caller.message(self.now, *conn, message);
        }
    }

    fn fell_silent(&mut self, key: Key) {
        if let Some((conn, _)) = self.conns.get(&key) {
            self.caller.fell_silent(*conn);
        }
    }

    fn ended(&mut self, _: &mut Io, key: Key, ending: Ending) {
        let Some((conn, peer)) = self.detach(key) else { return };
        let why = match ending {
            Ending::Garbage(error) => Some(crate::hub::explain(&error)),
            Ending::Shed => Some("max_unfinished is reached, and its unfinished message is the largest".into()),
            Ending::Closed { .. } => None,
        };
        if let Some(why) = why {
            self.complain(format_args!("closed the connection from {peer}: {why}"));
        }
        self.caller.close(conn);
    }

    fn act(&mut self, io: &mut Io) -> bool {
        while let Some(action) = self.caller.poll() {
            match action {
                Action::Publish { packet, call } => io.publish(&packet, call),
                Action::Deliver { conn, bytes } => {
                    if let Some(key) = self.keys.get(&conn) {
                        io.deliver(*key, bytes, None);
                    }
                }
                Action::Close { conn } => {
                    if let Some(key) = self.keys.get(&conn).copied() {
                        self.detach(key);
                        io.close_when_flushed(key);
                    }
                }
                Action::Reset { conn, reason } => {
                    let Some(key) = self.keys.get(&conn).copied() else {
                        log::warn!("{}: the last oneway calls of a closed connection may be lost: {reason}", self.name);
                        continue;
                    };
                    if let Some(((_, peer), channel)) = self.detach(key).zip(io.remove(key)) {
                        self.complain(format_args!("reset the connection from {peer}: {reason}"));
                        // Without it the connection still ends, only with an end of file in place of a reset.
                        let _ = channel.socket.set_linger(Some(Duration::ZERO));
                    }
                }
            }
        }
        false
    }

    fn tick(&mut self, io: &mut Io) -> Duration {
        let wait = self.caller.tick(self.now).unwrap_or(IDLE);
        self.tend_doors(io).map_or(wait, |sooner| wait.min(sooner))
    }

    fn wake(&self, io: &Io) -> Wake {
        if io.needing_pump > 0 || !io.paused.is_empty() { Wake::Always } else { Wake::Waiters }
    }

    fn review(&mut self, io: &mut Io, key: Key) {
        let (Some((conn, _)), Some(channel)) = (self.conns.get(&key), io.channels.get_mut(&key)) else { return };
        channel.hint.serial = self.caller.awaited(*conn) as u32;
        let needs_pump = channel.reader == Reader::Absent && self.caller.is_waiting(*conn);
        io.set_needs_pump(key, needs_pump);
    }

    fn takes_more(&self, key: Key) -> bool {
        !self.is_winding_down && self.conns.get(&key).is_some_and(|(conn, _)| !self.caller.is_full(*conn))
    }

    fn owes(&self, key: Key) -> bool {
        self.conns.get(&key).is_some_and(|(conn, _)| self.caller.is_waiting(*conn))
    }

    fn listener_ready(&mut self, io: &mut Io, listener: u64) {
        self.admit(io, listener);
    }
}

/// A preloaded client's link to one service.
pub struct Client {
    running: Running<Callers>,
    place: Place,
}

impl Client {
    pub fn start(place: &Place) -> Result<Self, Error> {
        Ok(Self { running: Callers::start(place, None)?, place: place.clone() })
    }

    /// Whether the engine knows the service. If not, the client is to connect over plain TCP.
    pub fn finds_service(&self) -> bool {
        if let Err(error) = self.place.check_namesake() {
            self.running.hub.drive(|callers, _| callers.complain(format_args!("connecting over TCP: {error}")));
            return false;
        }
        let start = clock::steady();
        loop {
            let known = self.running.hub.drive(|callers, _| match &callers.company {
                _ if callers.caller.has_heard() => Some(!callers.caller.has_given_up()),
                // With no holder, a gateway whose port is open still expects one.
                Some(Ok(_)) if !self.place.spans_hosts() => Some(self.place.locks().is_ok_and(|locks| {
                    locks.is_held_by_another(Lock::Presence) || locks.is_held_by_another(Lock::Gateway)
                })),
                Some(Ok(false) | Err(_)) => Some(false),
                _ => callers.caller.has_been_answered().then_some(true),
            });
            match known {
                Some(None) if clock::steady() - start < FIRST_WORD => std::thread::sleep(Duration::from_micros(200)),
                known => return known.flatten().unwrap_or(false),
            }
        }
    }

    /// A new connection, and the descriptor that the application is to hold for it.
    pub fn connect(&self, peer: SocketAddr, local: SocketAddr) -> Result<(Socket, OwnedFd), Error> {
        let hub = &self.running.hub;
        let opened = hub.drive(|callers, io| {
            let (key, fd) = io.add_pair(0)?;
            callers.attach(io, key, peer, local);
            Ok((Socket::new(hub.clone(), key), fd))
        });
        opened.unwrap_or_else(|| Err(Error::Failed("MEAD has stopped".into())))
    }

    /// Before the process ends: sees its oneways through, as the kernel would for bytes in a TCP socket.
    pub fn finish(&self) {
        let hub = &self.running.hub;
        let is_unsent = |io: &Io| io.channels.values().any(|channel| channel.in_socket > 0);
        let wait_for = |is_done: &dyn Fn(&mut Callers, &mut Io) -> bool| {
            let start = clock::steady();
            while hub.drive(is_done) == Some(false)
                && clock::steady() - start < self.place.service.policy.recovery_timeout
            {
                hub.drain();
                std::thread::sleep(Duration::from_micros(200));
            }
        };
        hub.drain();
        wait_for(&|callers, io| !is_unsent(io) && !callers.caller.has_unconfirmed());
        if hub.drive(|callers, _| callers.caller.has_unconfirmed()) == Some(true) {
            log::warn!("{}: the service did not confirm this process's last oneway calls", self.place.service.name);
        }
        hub.drive(|callers, _| callers.caller.close_all());
    }
}
