//! The engine and the channels of one hub, as its machine sees them.

use super::channel::{Channel, Key, Reader};
use crate::Error;
use bytes::Bytes;
use group::descriptor::Kept;
use group::{Engine, Hint, MemberId};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use replicator_core::replica::Moment;
use replicator_core::wire::Packet;
use replicator_core::{CallId, Member};
use rustc_hash::FxHashMap;
use socket2::{Domain, Socket, Type};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

/// Keys below this name the engine, the hub's own wake-up, and listeners.
pub const FIRST_CHANNEL: u64 = 1 << 16;
pub const ENGINE: u64 = 0;
pub const POKE: u64 = 1;
pub const FIRST_LISTENER: u64 = 2;
/// Readers that MEAD does not see, such as stdio, never use their moments up.
const MAX_MOMENTS: usize = 1024;

/// An epoll descriptor that the host program cannot close.
pub struct Poller(pub Epoll);

impl Poller {
    pub fn new() -> Result<Self, Error> {
        let epoll = Epoll::new(nix::sys::epoll::EpollCreateFlags::EPOLL_CLOEXEC)?;
        Ok(Self(Epoll(group::descriptor::keep(epoll.0))))
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        group::descriptor::mark(std::os::fd::AsRawFd::as_raw_fd(&self.0.0), false);
    }
}

pub struct Io {
    pub engine: Box<dyn Engine>,
    pub channels: FxHashMap<Key, Channel>,
    pub poller: Arc<Poller>,
    pub max_message: usize,
    last_key: u64,
    /// Channels whose reader is `Expected`.
    pub expected: Vec<Key>,
    pub paused: Vec<Key>,
    /// Channels whose other side turned out to be gone, to be reported to the machine.
    pub broken: Vec<Key>,
    /// Bells to ring once the hub is unlocked.
    pub to_ring: Vec<u64>,
    pub needing_pump: usize,
    pub has_sent: bool,
    pub ticks: u64,
    pub is_stopped: bool,
}

pub fn hint_of(call: CallId) -> Hint {
    Hint { channel: call.conn.0, serial: call.number as u32 }
}

impl Io {
    pub fn new(engine: Box<dyn Engine>, max_message: usize) -> Result<Self, Error> {
        let io = Self {
            engine,
            channels: FxHashMap::default(),
            poller: Arc::new(Poller::new()?),
            max_message,
            last_key: FIRST_CHANNEL,
            expected: Vec::new(),
            paused: Vec::new(),
            broken: Vec::new(),
            to_ring: Vec::new(),
            needing_pump: 0,
            has_sent: false,
            ticks: 0,
            is_stopped: false,
        };
        io.watch(io.engine.descriptor(), ENGINE)?;
        Ok(io)
    }

    /// Ends the hub: it leaves the group and closes every channel.
    pub fn stop(&mut self) {
        self.is_stopped = true;
    }

    pub fn watch(&self, fd: impl AsFd, key: u64) -> Result<(), Error> {
        Ok(self.poller.0.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, key))?)
    }

    /// A forked child may still hold the descriptor, in which case closing it would not end the watch.
    pub fn unwatch(&self, fd: impl AsFd) {
        let _ = self.poller.0.delete(fd);
    }

    pub fn publish(&mut self, packet: &Packet, call: Option<CallId>) {
        self.has_sent = true;
        self.engine.publish(&packet.head, &packet.body, call.map(hint_of));
    }

    pub fn send(&mut self, to: Member, packet: &Packet, call: Option<CallId>) {
        self.has_sent = true;
        self.engine.send(MemberId(to.0), &packet.head, &packet.body, call.map(hint_of));
    }

    pub fn add(&mut self, socket: Socket, channel: u64, is_pair: bool) -> Result<Key, Error> {
        let socket = Kept::new(socket);
        self.last_key += 1;
        self.watch(&*socket, self.last_key)?;
        let hint = Hint { channel, serial: 0 };
        self.channels.insert(Key(self.last_key), Channel::new(socket, hint, self.max_message, is_pair));
        Ok(Key(self.last_key))
    }

    /// A new channel, and the application's end of it.
    pub fn add_pair(&mut self, channel: u64) -> Result<(Key, OwnedFd), Error> {
        let (ours, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None)?;
        Ok((self.add(ours, channel, true)?, theirs.into()))
    }

    pub fn remove(&mut self, key: Key) -> Option<Channel> {
        self.set_needs_pump(key, false);
        let mut channel = self.channels.remove(&key)?;
        self.expected.retain(|other| *other != key);
        self.unwatch(&*channel.socket);
        channel.spill();
        if channel.former.is_some() {
            let _ = channel.socket.shutdown(std::net::Shutdown::Both);
            channel.stir_former();
        }
        if channel.reader == Reader::Waiting {
            self.to_ring.push(channel.hint.channel);
        }
        Some(channel)
    }

    /// Nothing more is read from the channel, and it ends once its other side has been given all that it is owed.
    pub fn close_when_flushed(&mut self, key: Key) {
        self.spill(key);
        if self.channels.get_mut(&key).is_some_and(|channel| !std::mem::replace(&mut channel.at_end, true)) {
            self.paused.push(key);
            self.update_interest(key);
        }
    }

    /// Nothing more is read from the channel's socket, or written to it.
    pub fn abandon(&mut self, key: Key) {
        if let Some(channel) = self.channels.get_mut(&key).filter(|channel| !channel.is_pair) {
            (channel.is_gone, channel.is_paused, channel.out_bytes) = (true, false, 0);
            channel.out.clear();
            let _ = self.poller.0.delete(&*channel.socket);
        }
    }

    pub fn set_reader(&mut self, key: Key, reader: Reader) {
        let Some(channel) = self.channels.get_mut(&key) else { return };
        match (std::mem::replace(&mut channel.reader, reader), reader) {
            (Reader::Expected(_), Reader::Expected(_)) => {}
            (Reader::Expected(_), _) => self.expected.retain(|other| *other != key),
            (_, Reader::Expected(_)) => self.expected.push(key),
            _ => {}
        }
    }

    pub fn set_needs_pump(&mut self, key: Key, needs: bool) {
        if let Some(channel) = self.channels.get_mut(&key) {
            self.needing_pump += usize::from(needs);
            self.needing_pump -= usize::from(std::mem::replace(&mut channel.needs_pump, needs));
        }
    }

    /// Gives bytes to the channel's other side, past the socket if its thread is there to take them.
    pub fn deliver(&mut self, key: Key, bytes: Bytes, moment: Option<Moment>) {
        let Some(channel) = self.channels.get_mut(&key).filter(|channel| !channel.is_gone && !bytes.is_empty()) else {
            return;
        };
        if channel.is_pair {
            if channel.moments.len() >= MAX_MOMENTS {
                let merged = channel.moments.pop_front().map_or(0, |(length, _)| length);
                channel.moments[0].0 += merged;
            }
            channel.moments.push_back((bytes.len(), moment));
        }
        channel.out_bytes += bytes.len();
        channel.out.push_back(bytes);
        match channel.reader {
            Reader::Waiting => self.to_ring.push(channel.hint.channel),
            Reader::Expected(_) if channel.spilled == 0 => {}
            _ => self.spill(key),
        }
    }

    pub fn spill(&mut self, key: Key) {
        let Some(channel) = self.channels.get_mut(&key) else { return };
        let was_blocked = channel.is_blocked;
        if !channel.spill() {
            self.broken.push(key);
        } else if channel.is_blocked != was_blocked {
            self.update_interest(key);
        }
    }

    pub fn update_interest(&mut self, key: Key) {
        let Some(channel) = self.channels.get(&key).filter(|channel| !channel.is_gone) else { return };
        let mut flags = EpollFlags::empty();
        flags.set(EpollFlags::EPOLLIN, !channel.is_paused && !channel.at_end);
        flags.set(EpollFlags::EPOLLOUT, channel.is_blocked);
        // A hang-up is reported whatever is asked for, and a paused channel's bytes must wait all the same.
        flags.set(EpollFlags::EPOLLET, channel.is_paused);
        if self.poller.0.modify(&*channel.socket, &mut EpollEvent::new(flags, key.0)).is_err() {
            self.broken.push(key);
        }
    }
}
