//! Joins one state machine to its engine and its sockets.
//!
//! Whichever thread has something to do locks the hub and drives it: an application thread inside a hook, or the
//! hub's own pump, which sleeps on the sockets and covers for application threads that stay away.

mod channel;
mod io;
mod pump;
mod socket;
mod spin;

pub use channel::{Key, Reader};
pub use io::{FIRST_LISTENER, Io};
pub use socket::{Reading, Received, Socket, Ticket};

use crate::{Error, clock};
use giop::Message;
use group::descriptor::Kept;
use group::{Bell, Engine, Event, Wake};
use nix::sys::eventfd::{EfdFlags, EventFd};
use replicator_core::{Cause, Now};
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// Events taken before the machine acts on them; they share one commit.
const BATCH: usize = 256;
/// No channel is read while this much waits for the engine.
const MAX_BACKLOG: usize = 64 << 20;

/// How a channel's other side ended.
pub enum Ending {
    /// `unread` says that it left bytes that were written to it.
    Closed {
        unread: bool,
    },
    Garbage(giop::Error),
    /// All channels together held too many bytes of unfinished messages.
    Shed,
}

/// For a stream that is held to `max_message`.
pub fn explain(error: &giop::Error) -> String {
    format!("{error}{}", if matches!(error, giop::Error::TooLarge { .. }) { "; raise max_message" } else { "" })
}

pub trait Machine: Send + 'static {
    /// A channel is not read while this much waits for its own other side.
    const MAX_UNREAD: usize = usize::MAX;

    fn set_time(&mut self, now: Now);
    fn event(&mut self, io: &mut Io, event: Event);
    /// `cause` is what the writing thread was doing, where that is known.
    fn message(&mut self, io: &mut Io, key: Key, message: Message, cause: Option<Cause>);
    /// Its other side will write no more, but the channel stays for now.
    fn fell_silent(&mut self, _key: Key) {}
    /// The channel is gone already.
    fn ended(&mut self, io: &mut Io, key: Key, ending: Ending);
    /// Carries out what is due. True if more is due at once.
    fn act(&mut self, io: &mut Io) -> bool;
    /// Returns how soon it wants the next.
    fn tick(&mut self, io: &mut Io) -> Duration;
    /// Whom the engine must wake, given that the pump ticks often. `Always` while it does not.
    fn wake(&self, io: &Io) -> Wake;
    /// The reader or the state of a channel has changed.
    fn review(&mut self, _io: &mut Io, _key: Key) {}
    fn takes_more(&self, _key: Key) -> bool {
        true
    }
    /// Whether a channel that has finished writing is still owed something.
    fn owes(&self, _key: Key) -> bool {
        false
    }
    fn listener_ready(&mut self, _io: &mut Io, _listener: u64) {}
    /// A thread has written to a channel through its socket.
    fn note_cause(&mut self, _key: Key, _cause: Option<Cause>) {}
    /// MEAD itself has failed, and the hub is about to stop.
    fn panicked(&self) {}
}

pub struct Inner<M> {
    pub io: Io,
    pub machine: M,
    /// The pump ticks often, so threads may promise to look at the engine themselves.
    is_brisk: bool,
    /// Something has happened since the last tick that brisk ticks are there for.
    is_lively: bool,
    wake: Wake,
    /// Work was left over, or the pump's sleep is too long for what has happened.
    wants_pump: bool,
    max_unfinished: usize,
    unfinished: usize,
}

pub struct Hub<M> {
    inner: Mutex<Option<Inner<M>>>,
    bell: Option<Arc<dyn Bell>>,
    poke: Kept<OwnedFd>,
    is_stopping: AtomicBool,
}

impl<M: Machine> Hub<M> {
    pub fn start(engine: Box<dyn Engine>, machine: M, limits: &knobs::Limits) -> Result<Running<M>, Error> {
        let (bell, io) = (engine.bell(), Io::new(engine, limits.max_message as usize)?);
        let poke = Kept::new(OwnedFd::from(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?));
        io.watch(&*poke, io::POKE)?;
        let poller = io.poller.clone();
        let inner = Inner {
            io,
            machine,
            is_brisk: false,
            is_lively: false,
            wake: Wake::Always,
            wants_pump: false,
            max_unfinished: limits.max_unfinished as usize,
            unfinished: 0,
        };
        let hub = Arc::new(Self { inner: Mutex::new(Some(inner)), bell, poke, is_stopping: AtomicBool::new(false) });
        let shared = hub.clone();
        let pump = group::thread::spawn("pump", 1 << 20, move || shared.pump(&poller))?;
        Ok(Running { hub, pump: Some(pump) })
    }

    /// `None` once the hub has stopped.
    pub fn with<T>(&self, work: impl FnOnce(&mut Inner<M>) -> T) -> Option<T> {
        let mut guard = self.inner.lock().unwrap_or_else(PoisonError::into_inner);
        let inner = guard.as_mut()?;
        let result = catch_unwind(AssertUnwindSafe(|| work(inner))).inspect_err(|_| inner.machine.panicked()).ok();
        if result.is_none() || inner.io.is_stopped {
            let waiters: Vec<_> = guard.take()?.io.channels.values().map(|channel| channel.hint.channel).collect();
            self.ring(waiters);
            return result;
        }
        let wants_pump = std::mem::take(&mut inner.wants_pump);
        let to_ring = if inner.io.to_ring.is_empty() { Vec::new() } else { std::mem::take(&mut inner.io.to_ring) };
        // Woken any earlier, those threads would only run into the lock.
        drop(guard);
        self.ring(to_ring);
        if wants_pump {
            self.poke();
        }
        result
    }

    /// Runs `work`, and then whatever follows from it.
    pub fn drive<T>(&self, work: impl FnOnce(&mut M, &mut Io) -> T) -> Option<T> {
        self.with(|inner| {
            inner.machine.set_time(clock::now());
            let result = work(&mut inner.machine, &mut inner.io);
            inner.enliven();
            inner.settle();
            result
        })
    }

    fn ring(&self, channels: Vec<u64>) {
        if let Some(bell) = &self.bell {
            channels.into_iter().for_each(|channel| bell.ring(channel));
        }
    }

    /// Writing to it wakes the pump.
    pub fn poke_descriptor(&self) -> std::os::fd::BorrowedFd<'_> {
        std::os::fd::AsFd::as_fd(&*self.poke)
    }

    fn poke(&self) {
        // It can fail only when it is rung already.
        let _ = nix::unistd::write(&*self.poke, &1u64.to_ne_bytes());
    }
}

impl<M: Machine> Inner<M> {
    /// Has the pump tick often, for the sake of a thread that is about to make a promise.
    fn enliven(&mut self) {
        self.is_lively = true;
        self.wants_pump |= !std::mem::replace(&mut self.is_brisk, true);
    }

    /// Takes the engine's events and acts on them until nothing is left, or leaves the rest to the pump.
    fn settle(&mut self) {
        for _ in 0..8 {
            let mut taken = 0;
            while taken < BATCH
                && let Some(event) = self.io.engine.poll()
            {
                taken += 1;
                self.machine.event(&mut self.io, event);
            }
            self.is_lively |= taken > 0 && self.wake != Wake::Always;
            let mut has_more = self.machine.act(&mut self.io) || taken == BATCH;
            while let Some(key) = self.io.broken.pop() {
                self.end(key, Ending::Closed { unread: true });
                has_more = true;
            }
            has_more |= self.resume();
            let wake = if self.is_brisk { self.machine.wake(&self.io) } else { Wake::Always };
            if wake != self.wake {
                // What came before the change woke nobody.
                has_more |= self.wake == Wake::Never || wake == Wake::Always;
                self.wake = wake;
                self.io.engine.set_wake(wake);
            }
            if std::mem::take(&mut self.io.has_sent) || self.io.engine.backlog() > 0 {
                self.io.engine.flush();
            }
            if !has_more {
                return;
            }
        }
        self.wants_pump = true;
    }

    fn takes_more(&self, key: Key) -> bool {
        self.io.channels.get(&key).is_some_and(|channel| {
            channel.out_bytes <= M::MAX_UNREAD || channel.is_pair && channel.reader != Reader::Absent
        }) && self.machine.takes_more(key)
            && self.io.engine.backlog() <= MAX_BACKLOG
    }

    /// Takes bytes that the channel's other side has written. True if they completed a message.
    fn take(&mut self, key: Key, bytes: &[u8], cause: Option<Cause>) -> bool {
        let Some(channel) = self.io.channels.get_mut(&key) else { return false };
        let before = channel.framer.buffered();
        channel.framer.push(bytes);
        self.unfinished = self.unfinished + channel.framer.buffered() - before;
        let is_whole = self.take_messages(key, cause);
        if self.unfinished > self.max_unfinished {
            self.shed_unfinished();
        }
        is_whole
    }

    /// One read from a stranger may hold thousands of requests, so they wait while it is held back.
    fn take_messages(&mut self, key: Key, cause: Option<Cause>) -> bool {
        let mut is_whole = false;
        loop {
            if self.is_holding_back(key) {
                self.pause(key);
                break;
            }
            let Some(channel) = self.io.channels.get_mut(&key) else { break };
            let before = channel.framer.buffered();
            let popped = channel.framer.pop();
            self.unfinished -= before - channel.framer.buffered();
            match popped {
                Ok(Some(message)) => self.machine.message(&mut self.io, key, message, cause),
                Ok(None) => break,
                Err(error) => self.end(key, Ending::Garbage(error)),
            }
            is_whole = true;
        }
        is_whole
    }

    fn is_holding_back(&self, key: Key) -> bool {
        let has_bytes = |channel: &channel::Channel| !channel.is_pair && channel.framer.buffered() > 0;
        self.io.channels.get(&key).is_some_and(has_bytes) && !self.takes_more(key)
    }

    fn pause(&mut self, key: Key) {
        if self.io.channels.get_mut(&key).is_some_and(|channel| !std::mem::replace(&mut channel.is_paused, true)) {
            self.io.paused.push(key);
            self.io.update_interest(key);
        }
    }

    /// Drops the connection that holds the most bytes of messages that it has not finished.
    fn shed_unfinished(&mut self) {
        let sizes = || self.io.channels.iter().map(|(key, channel)| (channel.framer.buffered(), key.0));
        // Channels that the machine has removed are still in the count.
        self.unfinished = sizes().map(|(size, _)| size).sum();
        if let Some((_, key)) = sizes().max().filter(|_| self.unfinished > self.max_unfinished) {
            self.end(Key(key), Ending::Shed);
        }
    }

    fn end(&mut self, key: Key, ending: Ending) {
        if let Ending::Garbage(_) | Ending::Shed = ending {
            self.io.deliver(key, Message::message_error(giop::Version::V1_0).into_bytes(), None);
        }
        if let Ending::Closed { .. } = ending {
            // What it sent before it went still counts, at the pace that held while it was there.
            self.io.abandon(key);
            self.take_messages(key, None);
            if self.io.channels.get(&key).is_some_and(|channel| channel.is_gone && channel.is_paused) {
                return self.machine.fell_silent(key);
            }
        }
        if let Some(channel) = self.io.remove(key) {
            self.unfinished -= channel.framer.buffered();
            self.machine.ended(&mut self.io, key, ending);
        }
    }

    /// Goes back to channels that were held back. True if that has given the machine work.
    fn resume(&mut self) -> bool {
        let mut has_news = false;
        for key in std::mem::take(&mut self.io.paused) {
            let (takes_more, owes) = (self.takes_more(key), self.machine.owes(key));
            match self.io.channels.get_mut(&key) {
                Some(channel) if channel.is_gone && takes_more => {
                    self.end(key, Ending::Closed { unread: false });
                    has_news = true;
                }
                Some(channel) if channel.is_gone => self.io.paused.push(key),
                Some(channel) if channel.at_end && !owes && channel.out.is_empty() => {
                    self.end(key, Ending::Closed { unread: false });
                    has_news = true;
                }
                Some(channel) if !channel.at_end && takes_more => {
                    channel.is_paused = false;
                    self.io.update_interest(key);
                    has_news |= self.take_messages(key, None);
                    self.machine.review(&mut self.io, key);
                }
                Some(_) => self.io.paused.push(key),
                None => {}
            }
        }
        has_news
    }
}

/// A hub and its pump, which stops when this is dropped.
pub struct Running<M: Machine> {
    pub hub: Arc<Hub<M>>,
    pump: Option<std::thread::JoinHandle<()>>,
}

impl<M: Machine> Drop for Running<M> {
    fn drop(&mut self) {
        self.hub.is_stopping.store(true, Relaxed);
        self.hub.poke();
        // A panic has been reported where it happened.
        let _ = self.pump.take().map(std::thread::JoinHandle::join);
    }
}
