//! The engine for one host: shared memory, no daemon and no lock.
//!
//! A member copies a record into the outbox of its own [mailbox], then wins a position in the shared [table] with one
//! compare-and-swap. Before that nobody sees the record and after it everybody does, so a process may be killed or
//! stopped at any instruction. Joins and leaves are entries in the same order, which gives every reader the same views.

mod chunk;
mod direct;
mod folder;
mod liveness;
mod mailbox;
mod mapping;
mod peers;
mod publisher;
mod subscriber;
mod table;
mod watchdog;

use crate::bell::BellOf;
use crate::{Bell, Engine, Error, Event, Hint, MemberId, MemberKind, Wake};
use bytes::Bytes;
use direct::{Incoming, Outgoing};
use folder::Folder;
use peers::Peers;
use publisher::{Joined, Publisher};
use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use subscriber::Subscriber;
use table::{Damaged, Member};
use watchdog::Watchdog;

/// The pause before joining again after a fault that may well recur.
const BACK_OFF: Duration = Duration::from_millis(500);

/// What ends a membership.
enum Fault {
    Expelled,
    Damaged,
    File(Error),
}

impl From<Damaged> for Fault {
    fn from(_: Damaged) -> Self {
        Self::Damaged
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::File(error)
    }
}

pub struct Local {
    folder: Arc<Folder>,
    member_kind: MemberKind,
    /// The slot, and with it descriptor and bell, is held from one membership to the next.
    watchdog: Watchdog,
    me: Option<Member>,
    join_after: Option<Instant>,
    /// Events that come before any from shared memory.
    notices: VecDeque<Event>,
    peers: Peers,
    publisher: Publisher,
    subscriber: Option<Subscriber>,
    outgoing: Outgoing,
    incoming: Box<Incoming>,
    directs_first: bool,
}

impl Local {
    pub fn open(dir: &Path, mode: u32, group: &str, member_kind: MemberKind) -> Result<Self, Error> {
        let folder = Arc::new(Folder::open(dir, group, mode)?);
        let watchdog = Watchdog::start(folder.clone(), member_kind)?;
        let mut engine = Self {
            member_kind,
            me: None,
            join_after: None,
            notices: VecDeque::new(),
            peers: Peers::new(folder.clone()),
            publisher: Publisher::new(folder.clone(), watchdog.held.mailbox.clone(), watchdog.held.slot),
            subscriber: None,
            outgoing: Outgoing::new(folder.clone()),
            incoming: Box::default(),
            directs_first: false,
            watchdog,
            folder,
        };
        engine.join();
        Ok(engine)
    }

    fn join(&mut self) {
        if self.join_after.is_none_or(|time| time <= Instant::now()) {
            match self.publisher.join(&mut self.peers) {
                Ok(Some(Joined { me, position, members })) => {
                    self.me = Some(me);
                    self.subscriber =
                        (self.member_kind == MemberKind::Reader).then(|| Subscriber::new(me, position + 1, &members));
                    self.notify(subscriber::view(me, members.into_iter()));
                }
                Ok(None) => {}
                Err(fault) => self.lose(fault),
            }
        }
        self.watchdog.set_ticking(self.me.is_none());
    }

    fn notify(&mut self, event: Event) {
        self.notices.push_back(event);
        self.watchdog.held.fifo.ring();
    }

    fn leave(&mut self) {
        if self.me.take().is_some_and(|me| self.folder.table.remove(me)) {
            self.folder.ring_readers();
        }
    }

    fn lose(&mut self, fault: Fault) {
        // To an expelled reader, reused memory and removed files look like damage.
        let fault = if self.me.is_some_and(|me| !self.folder.table.has(me)) { Fault::Expelled } else { fault };
        self.join_after = (!matches!(fault, Fault::Expelled)).then(|| Instant::now() + BACK_OFF);
        let path = self.folder.path.display();
        let reason = match fault {
            Fault::Expelled => format!("this process was removed from {path}: it stopped reading and held up others"),
            Fault::Damaged => format!("the shared memory in {path} is damaged: restart all processes of the service"),
            Fault::File(error) => error.to_string(),
        };
        self.leave();
        self.subscriber = None;
        self.publisher.drop_backlog();
        self.outgoing.drop_backlog();
        self.peers.forget(|_| true);
        self.notify(Event::Lost { reason });
        self.watchdog.set_ticking(true);
    }

    fn receive(&mut self, me: Member) -> Result<Option<Event>, Fault> {
        if !self.folder.table.has(me) {
            return Err(Fault::Expelled);
        }
        self.directs_first = !self.directs_first;
        for directs in [self.directs_first, !self.directs_first] {
            let event = match &mut self.subscriber {
                _ if directs => self.incoming.next(me, &self.watchdog.held.mailbox, &mut self.peers),
                Some(subscriber) => subscriber.next(&self.folder.table, &mut self.peers)?,
                None => None,
            };
            if event.is_some() {
                return Ok(event);
            }
        }
        Ok(None)
    }
}

impl Engine for Local {
    fn publish(&mut self, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        let Some(me) = self.me else { return };
        if let Err(fault) = self.publisher.publish(me, (head, body, hint), &mut self.peers) {
            self.lose(fault);
        }
    }

    fn send(&mut self, to: MemberId, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        let (MemberKind::Reader, Some(me), Some(to)) = (self.member_kind, self.me, Member::from_id(to)) else { return };
        self.outgoing.send(me, to, (head, body, hint), &mut self.peers);
        if let Some(error) = self.outgoing.failure.take() {
            self.notify(Event::Ignored { reason: format!("direct messages are held up: {error}") });
        }
    }

    fn flush(&mut self) {
        let Some(me) = self.me else { return };
        self.outgoing.flush(me, &mut self.peers);
        match self.publisher.flush(me, &mut self.peers) {
            Ok(()) => {
                let owes_rings = self.peers.retry();
                self.watchdog.set_ticking(owes_rings || self.publisher.is_blocked() || self.outgoing.is_blocked());
            }
            Err(fault) => self.lose(fault),
        }
    }

    fn poll(&mut self) -> Option<Event> {
        let event = match self.me {
            _ if !self.notices.is_empty() => None,
            Some(me) => self.receive(me).unwrap_or_else(|fault| {
                self.lose(fault);
                None
            }),
            None => {
                self.join();
                None
            }
        };
        let event = event.or_else(|| self.notices.pop_front());
        if let Some(Event::View(_)) = event {
            self.watchdog.review();
        }
        event
    }

    fn backlog(&self) -> usize {
        self.publisher.backlog()
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.watchdog.held.fifo.as_fd()
    }

    fn clear(&mut self) {
        self.watchdog.held.fifo.drain();
        self.watchdog.held.mailbox.note_cleared();
    }

    fn set_wake(&mut self, wake: Wake) {
        self.watchdog.held.mailbox.waiters.set_wake(wake);
    }

    fn set_patience(&mut self, patience: Duration) {
        self.publisher.patience = patience;
    }

    fn bell(&self) -> Option<Arc<dyn Bell>> {
        Some(Arc::new(BellOf(self.watchdog.held.mailbox.clone())))
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.flush();
        self.leave();
    }
}
