//! The hub's own thread: sockets, timers, and the engine when no application thread attends to it.

use super::io::{ENGINE, FIRST_CHANNEL, POKE, Poller};
use super::{Ending, Hub, Inner, Key, Machine, Reader};
use crate::clock;
use nix::sys::epoll::{EpollEvent, EpollFlags};
use nix::sys::socket::{MsgFlags, recv};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The longest that a message waits for a thread that was expected and did not come.
const BRISK: Duration = Duration::from_millis(5);
const TRIM_EVERY: Duration = Duration::from_secs(1);
const READ: usize = 128 << 10;
/// Reads from one channel before the others get their turn.
const TURN: usize = 16;

impl<M: Machine> Hub<M> {
    pub(super) fn pump(&self, poller: &Poller) {
        let (mut events, mut buffer) = ([EpollEvent::empty(); 64], vec![0; READ]);
        let (mut count, mut next_tick) = (0, Duration::ZERO);
        let (mut is_first, mut trimmed) = (true, Duration::ZERO);
        while !self.is_stopping.load(Relaxed) {
            let sleep = self.with(|inner| {
                let now = clock::now();
                inner.machine.set_time(now);
                let mut is_rung = std::mem::take(&mut is_first);
                for event in &events[..count] {
                    match event.data() {
                        ENGINE => is_rung = true,
                        POKE => drop(nix::unistd::read(&*self.poke, &mut [0; 8])),
                        key if key < FIRST_CHANNEL => inner.machine.listener_ready(&mut inner.io, key),
                        key => inner.serve(Key(key), event.events(), &mut buffer),
                    }
                }
                if is_rung {
                    inner.io.engine.clear();
                }
                inner.io.has_sent |= is_rung;
                // Whatever has happened may have started a timer, so the next tick comes soon.
                if count > 0 {
                    (inner.is_brisk, next_tick) = (true, next_tick.min(now.steady + BRISK));
                }
                inner.settle();
                if now.steady >= next_tick {
                    next_tick = now.steady + inner.tick();
                }
                if now.since(trimmed) >= TRIM_EVERY {
                    trimmed = now.steady;
                    crate::heap::trim();
                }
                if std::mem::take(&mut inner.wants_pump) {
                    Duration::ZERO
                } else {
                    next_tick.saturating_sub(now.steady)
                }
            });
            let Some(sleep) = sleep else { return };
            let millis = sleep.as_micros().div_ceil(1000).min(u16::MAX.into()) as u16;
            count = poller.0.wait(&mut events, millis).unwrap_or(0);
        }
        *self.inner.lock().unwrap_or_else(std::sync::PoisonError::into_inner) = None;
    }

    /// Takes in what the application has written to its sockets. For the end of the process.
    pub fn drain(&self) {
        self.with(|inner| {
            let mut buffer = vec![0; READ];
            for key in inner.io.channels.keys().copied().collect::<Vec<_>>() {
                inner.serve(key, EpollFlags::EPOLLIN, &mut buffer);
            }
            inner.settle();
        });
    }
}

impl<M: Machine> Inner<M> {
    /// Returns how long until the next.
    fn tick(&mut self) -> Duration {
        self.io.ticks += 1;
        for key in self.io.expected.clone() {
            let is_overdue = |reader| matches!(reader, Reader::Expected(since) if since + 2 <= self.io.ticks);
            if let Some(channel) = self.io.channels.get_mut(&key).filter(|channel| is_overdue(channel.reader)) {
                if !channel.out.is_empty() {
                    channel.break_habit();
                }
                self.give_up_on(key);
            }
        }
        let wait = self.machine.tick(&mut self.io);
        self.is_brisk = std::mem::take(&mut self.is_lively) || !self.io.expected.is_empty();
        self.settle();
        if self.is_brisk { wait.min(BRISK) } else { wait }
    }

    /// No thread is about to read the channel, so its socket must say when there is something.
    pub(super) fn give_up_on(&mut self, key: Key) {
        self.io.set_reader(key, Reader::Absent);
        self.io.spill(key);
        self.machine.review(&mut self.io, key);
    }

    fn serve(&mut self, key: Key, events: EpollFlags, buffer: &mut [u8]) {
        if events.contains(EpollFlags::EPOLLOUT) {
            self.io.spill(key);
        }
        let is_hung_up = events.intersects(EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR);
        for _ in 0..if is_hung_up { usize::MAX } else { TURN } {
            let takes_more = self.takes_more(key);
            let Some(channel) = self.io.channels.get_mut(&key) else { return };
            if channel.at_end && is_hung_up {
                return self.end(key, Ending::Closed { unread: false });
            } else if channel.at_end || channel.is_paused && !is_hung_up {
                return;
            } else if !takes_more && !is_hung_up {
                return self.pause(key);
            }
            match recv(channel.socket.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT) {
                Ok(0) if is_hung_up || !self.machine.owes(key) && channel.out.is_empty() => {
                    let unread = !channel.out.is_empty() || channel.sees_reads && channel.spilled > 0;
                    return self.end(key, Ending::Closed { unread });
                }
                // It has only shut its own direction, and still gets its replies.
                Ok(0) => {
                    channel.at_end = true;
                    self.io.paused.push(key);
                    self.machine.fell_silent(key);
                    return self.io.update_interest(key);
                }
                Ok(count) => {
                    channel.in_socket -= count as isize;
                    channel.has_unseen_writer |= channel.in_socket < 0 && channel.plain_writers == 0;
                    self.take(key, &buffer[..count], None);
                    self.machine.review(&mut self.io, key);
                    if count < buffer.len() && !is_hung_up {
                        return;
                    }
                }
                Err(nix::Error::EAGAIN | nix::Error::EINTR) => return,
                Err(_) => return self.end(key, Ending::Closed { unread: true }),
            }
        }
    }
}
