//! The direct path: what a hook does with a captured socket before, or in place of, the real call.

use super::{Hub, Inner, Key, Machine, Reader};
use crate::clock;
use group::{Bell, Woken};
use replicator_core::Cause;
use replicator_core::replica::Moment;
use std::io::{IoSlice, IoSliceMut};
use std::sync::Arc;

pub enum Received {
    /// So many bytes, what their reader is to see of time and chance, and whether they end a message.
    Bytes(usize, Option<(Moment, bool)>),
    /// Make the real call, and then tell `read_plainly`.
    Plain,
    /// Call `wait`, and then `receive` again.
    NotYet(Ticket),
}

/// A place at the engine's bell.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

/// How a thread comes to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// The real call would not block, or not for as long as it takes.
    Hurried,
    Patient,
    /// After `wait`.
    Again,
}

/// A hub of any machine.
trait AnyHub: Send + Sync {
    fn send(&self, key: Key, parts: &[IoSlice<'_>], cause: Option<Cause>) -> bool;
    fn wrote_plainly(&self, key: Key, count: usize);
    fn receive(&self, key: Key, parts: &mut [IoSliceMut<'_>], reading: Reading) -> Received;
    fn wait(&self, ticket: Ticket) -> bool;
    fn read_plainly(&self, key: Key, count: usize) -> Option<(Moment, bool)>;
    fn go_plain(&self, key: Key);
    fn stop_attending(&self, key: Key, ticket: Option<Ticket>);
}

/// The application's side of one channel.
#[derive(Clone)]
pub struct Socket {
    hub: Arc<dyn AnyHub>,
    key: Key,
}

impl Socket {
    pub(crate) fn new<M: Machine>(hub: Arc<Hub<M>>, key: Key) -> Self {
        Self { hub, key }
    }

    pub(crate) fn key(&self) -> Key {
        self.key
    }

    /// True if all the bytes were taken. Otherwise make the real call, and then tell `wrote_plainly`.
    /// With no parts it only announces such a call.
    pub fn send(&self, parts: &[IoSlice<'_>], cause: Option<Cause>) -> bool {
        self.hub.send(self.key, parts, cause)
    }

    pub fn wrote_plainly(&self, count: usize) {
        self.hub.wrote_plainly(self.key, count);
    }

    /// With no parts, it only makes sure that the socket holds whatever there is to read.
    pub fn receive(&self, parts: &mut [IoSliceMut<'_>], reading: Reading) -> Received {
        self.hub.receive(self.key, parts, reading)
    }

    /// Sleeps with no lock held, so a signal handler may do as it likes. False if one has interrupted it.
    pub fn wait(&self, ticket: Ticket) -> bool {
        self.hub.wait(ticket)
    }

    pub fn read_plainly(&self, count: usize) -> Option<(Moment, bool)> {
        self.hub.read_plainly(self.key, count)
    }

    /// From now on everything goes through the socket, since code that MEAD does not see may use it.
    pub fn go_plain(&self) {
        self.hub.go_plain(self.key);
    }

    /// The thread that last used the socket has turned to something else, from a `wait` if there is a ticket.
    pub fn stop_attending(&self, ticket: Option<Ticket>) {
        self.hub.stop_attending(self.key, ticket);
    }
}

impl<M: Machine> Inner<M> {
    fn receive(&mut self, key: Key, parts: &mut [IoSliceMut<'_>], bell: Option<&dyn Bell>, again: bool) -> Received {
        let Some(channel) = self.io.channels.get_mut(&key) else { return Received::Plain };
        let Some(bell) = bell.filter(|_| again || channel.reader != Reader::Waiting) else {
            // With a second reader, both must use the real socket. The first may even have left its wait for good.
            if !again && channel.reader == Reader::Waiting {
                channel.break_habit();
                self.io.to_ring.push(channel.hint.channel);
            }
            channel.has_habit = false;
            return self.leave_to_socket(key);
        };
        if again {
            self.look_for_message(key)
        } else {
            channel.note_habit()
        }
        while let Some(channel) = self.io.channels.get(&key) {
            if !channel.is_direct() {
                return self.leave_to_socket(key);
            }
            let has_message = !channel.out.is_empty();
            self.enliven();
            if has_message {
                return self.hand_over(key, parts);
            } else if let Some(ticket) = self.take_place(key, bell) {
                return Received::NotYet(ticket);
            }
            self.look_for_message(key);
        }
        Received::Plain
    }

    fn leave_to_socket(&mut self, key: Key) -> Received {
        self.give_up_on(key);
        self.settle_now();
        Received::Plain
    }

    /// For a thread that has left its place at the bell. Its message is usually there, and needs no new place.
    fn look_for_message(&mut self, key: Key) {
        if self.io.channels.get(&key).is_some_and(|channel| channel.is_direct() && channel.out.is_empty()) {
            self.io.set_reader(key, Reader::Expected(self.io.ticks));
            self.enliven();
            self.settle_now();
        }
    }

    /// `None` if the thread is not to sleep at the bell after all, because the channel has changed.
    fn take_place(&mut self, key: Key, bell: &dyn Bell) -> Option<Ticket> {
        self.machine.review(&mut self.io, key);
        let channel = self.io.channels.get_mut(&key)?;
        let hint = channel.hint;
        if !bell.reserve(hint) {
            channel.has_habit = false;
            return None;
        }
        self.io.set_reader(key, Reader::Waiting);
        self.machine.review(&mut self.io, key);
        self.settle_now();
        if self.io.channels.get(&key).is_some_and(|channel| channel.out.is_empty() && channel.hint == hint) {
            return Some(Ticket(hint.channel));
        }
        bell.release(hint.channel);
        self.io.to_ring.retain(|channel| *channel != hint.channel);
        None
    }

    /// Stops at the end of a message, so that each is read under its own moment.
    fn hand_over(&mut self, key: Key, parts: &mut [IoSliceMut<'_>]) -> Received {
        let Some(channel) = self.io.channels.get_mut(&key) else { return Received::Plain };
        let mut rest = channel.out.front().map_or(&[][..], |front| front);
        let count = std::io::Read::read_vectored(&mut rest, parts).unwrap_or(0);
        channel.advance(count);
        let moment = channel.consume(count);
        let reader = if channel.out.is_empty() { Reader::Absent } else { Reader::Expected(self.io.ticks) };
        self.io.set_reader(key, reader);
        self.machine.review(&mut self.io, key);
        if self.machine.wake(&self.io) != self.wake {
            self.settle();
        }
        Received::Bytes(count, moment)
    }

    fn settle_now(&mut self) {
        self.machine.set_time(clock::now());
        self.settle();
    }
}

impl<M: Machine> AnyHub for Hub<M> {
    fn send(&self, key: Key, parts: &[IoSlice<'_>], cause: Option<Cause>) -> bool {
        let taken = self.with(|inner| {
            let takes_more = inner.takes_more(key);
            let channel = inner.io.channels.get_mut(&key)?;
            if !takes_more
                || parts.is_empty()
                || channel.in_socket != 0
                || channel.plain_writers > 0
                || channel.has_unseen_writer
            {
                channel.plain_writers = channel.plain_writers.saturating_add(1);
                inner.machine.note_cause(key, cause);
                return None;
            }
            let will_read = channel.has_habit && channel.reader != Reader::Waiting;
            inner.enliven();
            inner.machine.set_time(clock::now());
            if will_read {
                inner.io.set_reader(key, Reader::Expected(inner.io.ticks));
            }
            if parts.iter().fold(false, |is_whole, part| inner.take(key, part, cause) | is_whole) {
                inner.machine.review(&mut inner.io, key);
                inner.settle();
            }
            Some(())
        });
        taken.flatten().is_some()
    }

    fn wrote_plainly(&self, key: Key, count: usize) {
        self.with(|inner| {
            if let Some(channel) = inner.io.channels.get_mut(&key) {
                channel.plain_writers = channel.plain_writers.saturating_sub(1);
                channel.in_socket += count as isize;
            }
        });
    }

    fn receive(&self, key: Key, parts: &mut [IoSliceMut<'_>], reading: Reading) -> Received {
        let bell = self.bell.as_deref().filter(|_| reading != Reading::Hurried && !parts.is_empty());
        self.with(|inner| inner.receive(key, parts, bell, reading == Reading::Again)).unwrap_or(Received::Plain)
    }

    fn wait(&self, Ticket(channel): Ticket) -> bool {
        let Some(bell) = &self.bell else { return true };
        let woken = if super::spin::until(|| bell.is_rung(channel)) { Woken::Rung } else { bell.wait(channel, None) };
        bell.release(channel);
        woken != Woken::Interrupted
    }

    fn read_plainly(&self, key: Key, count: usize) -> Option<(Moment, bool)> {
        self.with(|inner| {
            let channel = inner.io.channels.get_mut(&key)?;
            channel.spilled = channel.spilled.saturating_sub(count);
            channel.consume(count)
        })?
    }

    fn go_plain(&self, key: Key) {
        self.with(|inner| {
            let Some(channel) = inner.io.channels.get_mut(&key) else { return };
            (channel.has_habit, channel.distrust, channel.has_unseen_writer) = (false, (u32::MAX, 1), true);
            if channel.reader == Reader::Waiting {
                inner.io.to_ring.push(channel.hint.channel);
            }
            inner.give_up_on(key);
            inner.settle_now();
        });
    }

    fn stop_attending(&self, key: Key, ticket: Option<Ticket>) {
        if let Some((bell, Ticket(channel))) = self.bell.as_ref().zip(ticket) {
            bell.ring(channel);
            bell.release(channel);
        }
        self.with(|inner| {
            match inner.io.channels.get_mut(&key) {
                Some(channel) if matches!(channel.reader, Reader::Expected(_)) => channel.break_habit(),
                Some(_) if ticket.is_some() => {}
                _ => return,
            }
            inner.give_up_on(key);
            inner.settle_now();
        });
    }
}
