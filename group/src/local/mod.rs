//! The engine for one host: shared memory, no daemon and no lock.
//!
//! # The problem
//!
//! Every reader must get the same records, and the same changes of membership, in the same order. A daemon could decide
//! that order, but would add a process switch to every message. A lock could too, but members are other people's
//! programs, which may be killed or stopped at any instruction, and one that was stopped with the lock would stop the
//! service.
//!
//! So the order is a ring of 64-bit entries in a [table] that all members map. An entry says that a member joined, that
//! it left, or that a piece of a record lies at some offset of its outbox. The outbox is a ring of bytes in the
//! member's own [mailbox] file. To publish, a member copies the bytes into its outbox, and then tries to write an entry
//! at the first free position with one compare-and-swap. If another member got there first, it tries the next position.
//! Each reader follows the entries with a cursor of its own.
//!
//! # The invariant
//!
//! All that a reader delivers from the order is decided by the sequence of entries. An entry is either absent or
//! complete, and neither it nor its bytes are reused while a reader that is still a member has yet to pass it.
//!
//! # Why it holds
//!
//! *A writer may die at any point.* Before its compare-and-swap nothing refers to the bytes, and after it nothing is
//! left to write. Each entry carries the number of the ring's lap, so a writer that wakes up late fails its
//! compare-and-swap and overwrites nothing. A large record takes several entries, and readers drop the pieces if the
//! sender's leave comes before the last one.
//!
//! *Everyone agrees on the members.* Joins and leaves are entries too, so all readers see a view change between the
//! same two records. The table also has a slot for each member, which says whether it is joined. Updating the slot is a
//! second step that the entry's author may not live to take, so every writer repeats that step for the previous entry
//! before it appends. A writer that wins a position has therefore seen the exact membership at that position, and one
//! that has been removed cannot publish.
//!
//! *Memory is not reused too early.* A writer that would overtake the slowest reader queues its record in private
//! memory instead. If that reader stands still for too long, the writer expels it by appending its leave, and only then
//! reuses the space. The reader may be halfway through a copy at that time, so it checks after each copy that it is
//! still a member. If it is not, it discards the copy, reports [`Event::Lost`] and joins again. Part of the ring is
//! reserved for leaves, so a full ring never prevents one.
//!
//! *The dead are removed.* Each member's [watchdog] thread holds a robust futex in its slot, which the kernel marks
//! when the process dies or execs. Whichever watchdog sees the mark appends the leave. The dead member's outbox stays
//! until every reader has passed that leave, so what it published is still delivered.
//!
//! Messages for one receiver need no order, and take the [direct] path past the ring. To "ring" a member is to wake it,
//! as with a doorbell: by a byte in its FIFO, or through the futex of a thread that waits on its [`Bell`].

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
    /// Holds the slot. It outlives each membership, so the descriptor and the bell stay the same after a rejoin.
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
