//! Appending to the order: joins, and records by way of the member's outbox.

use super::Fault;
use super::chunk::{Chunk, Queued};
use super::folder::Folder;
use super::mailbox::{Mailbox, OUTBOX};
use super::mapping::Mapping;
use super::peers::Peers;
use super::table::{Member, OrderEntry, READERS, Tail, WINDOW};
use crate::Hint;
use crate::stall::{PATIENCE, Stall};
use bytes::Bytes;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A new membership, the position of its join, and the members there.
pub struct Joined {
    pub me: Member,
    pub position: u64,
    pub members: Vec<Member>,
}

pub struct Publisher {
    folder: Arc<Folder>,
    mailbox: Arc<Mapping<Mailbox>>,
    slot: usize,
    pub patience: Duration,

    /// The readers as of the table's change at `readers_at`.
    readers: Vec<Member>,
    readers_at: Option<u64>,
    /// A reader joined since the current message began, and lacks its first chunks.
    newcomer: bool,
    /// No reader is before this position.
    floor: u64,
    stalls: [Stall; READERS],
    stalled: bool,

    /// Where the next chunk goes in the outbox.
    written: u64,
    /// For each chunk that a reader may still need, its position in the order and in the outbox.
    unread: VecDeque<(u64, u64)>,
    backlog: VecDeque<Queued>,
    backlog_bytes: usize,
    /// The hints of the records whose readers have not been woken yet.
    unannounced: Vec<Option<Hint>>,
}

impl Publisher {
    pub fn new(folder: Arc<Folder>, mailbox: Arc<Mapping<Mailbox>>, slot: usize) -> Self {
        Self {
            folder,
            mailbox,
            slot,
            patience: PATIENCE,
            readers: Vec::new(),
            readers_at: None,
            newcomer: false,
            floor: 0,
            stalls: Default::default(),
            stalled: false,
            written: 0,
            unread: VecDeque::new(),
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            unannounced: Vec::new(),
        }
    }

    /// `None` if the order is full.
    pub fn join(&mut self, peers: &mut Peers) -> Result<Option<Joined>, Fault> {
        let (mut members, mut members_at) = (Vec::new(), None);
        loop {
            let tail = self.tail(peers)?;
            if !self.has_room(tail, 0, peers) {
                return Ok(None);
            }
            let table = &self.folder.table;
            if members_at != self.readers_at {
                (members, members_at) = (table.members().collect(), self.readers_at);
            }
            let me = table.next_member(self.slot);
            table.slots[self.slot].cursor.0.store(tail.position + 1, SeqCst);
            if table.append(tail, OrderEntry::Join(me)) {
                members.insert(members.partition_point(|member| member.slot < me.slot), me);
                self.folder.ring_readers();
                return Ok(Some(Joined { me, position: tail.position, members }));
            }
        }
    }

    pub fn publish(
        &mut self,
        me: Member,
        (head, body, hint): (&[u8], &Bytes, Option<Hint>),
        peers: &mut Peers,
    ) -> Result<(), Fault> {
        let mut sent = 0;
        if self.backlog.is_empty() && self.write(me, head, body, &mut sent, peers)? {
            self.note_written(hint);
        } else {
            self.backlog_bytes += head.len() + body.len();
            self.backlog.push_back(Queued { head: head.to_vec(), body: body.clone(), hint, sent });
        }
        Ok(())
    }

    pub fn flush(&mut self, me: Member, peers: &mut Peers) -> Result<(), Fault> {
        while let Some(mut next) = self.backlog.pop_front() {
            if !self.write(me, &next.head, &next.body, &mut next.sent, peers)? {
                self.backlog.push_front(next);
                break;
            }
            self.backlog_bytes -= next.head.len() + next.body.len();
            self.note_written(next.hint);
        }
        self.announce(peers);
        Ok(())
    }

    pub fn backlog(&self) -> usize {
        self.backlog_bytes
    }

    pub fn is_blocked(&self) -> bool {
        !self.backlog.is_empty()
    }

    pub fn drop_backlog(&mut self) {
        self.backlog.clear();
        self.backlog_bytes = 0;
    }

    fn note_written(&mut self, hint: Option<Hint>) {
        if self.unannounced.last() != Some(&hint) {
            self.unannounced.push(hint);
        }
    }

    fn announce(&mut self, peers: &mut Peers) {
        for hint in self.unannounced.drain(..) {
            self.readers.iter().for_each(|&reader| peers.wake(reader, hint));
        }
    }

    /// Appends a message from byte `sent` on, as far as there is room. True once it is whole.
    fn write(
        &mut self,
        me: Member,
        head: &[u8],
        body: &[u8],
        sent: &mut usize,
        peers: &mut Peers,
    ) -> Result<bool, Fault> {
        let mut copied = false;
        loop {
            let tail = self.tail(peers)?;
            if !self.folder.table.has(me) {
                return Err(Fault::Expelled);
            }
            if std::mem::take(&mut self.newcomer) && *sent > 0 {
                (*sent, copied) = (0, false);
            }
            let chunk = Chunk::after(*sent, head, body);
            if !self.has_room(tail, chunk.header.size(), peers) {
                return Ok(false);
            }
            if !copied {
                self.mailbox.outbox.write(self.written, &chunk);
            }
            let entry = OrderEntry::Data { slot: self.slot, offset: (self.written % OUTBOX as u64) as u32 };
            copied = !self.folder.table.append(tail, entry);
            if !copied {
                self.unread.push_back((tail.position, self.written));
                self.written += chunk.header.size();
                *sent += chunk.length();
                if chunk.header.is_last() {
                    return Ok(true);
                }
            }
        }
    }

    /// The first free position, with `readers` brought up to it.
    fn tail(&mut self, peers: &mut Peers) -> Result<Tail, Fault> {
        let table = &self.folder.table;
        let tail = table.tail()?;
        let change = Some(table.last_change());
        if self.readers_at != change {
            let readers: Vec<_> = table.readers().collect();
            self.newcomer |= readers.iter().any(|reader| !self.readers.contains(reader));
            if self.readers.iter().any(|reader| !readers.contains(reader)) {
                peers.forget(|peer| !table.has(peer));
            }
            (self.readers, self.readers_at) = (readers, change);
        }
        Ok(tail)
    }

    /// The position that every reader must have reached for `size` more bytes and one more entry to fit into
    /// one `share`-th of outbox and window.
    fn needed(&self, tail: Tail, size: u64, share: u64) -> u64 {
        let keep_from = (self.written + size).saturating_sub(OUTBOX as u64 / share);
        let in_the_way = match self.unread.front() {
            Some(&(_, start)) if start < keep_from => self.unread.partition_point(|&(_, start)| start < keep_from),
            _ => 0,
        };
        let for_outbox = in_the_way.checked_sub(1).map_or(0, |last| self.unread[last].0 + 1);
        for_outbox.max((tail.position + 1).saturating_sub(WINDOW / share))
    }

    /// Looks at the readers' cursors, which the fast path avoids since they are in other cores' caches.
    fn raise_floor(&mut self, tail: Tail) {
        let cursors = self.readers.iter().map(|reader| self.folder.table.cursor(reader.slot));
        self.floor = cursors.fold(tail.position, u64::min);
        while self.unread.front().is_some_and(|&(position, _)| position < self.floor) {
            self.unread.pop_front();
        }
    }

    fn has_room(&mut self, tail: Tail, size: u64, peers: &mut Peers) -> bool {
        let half = self.needed(tail, size, 2);
        if self.floor < half {
            self.raise_floor(tail);
            for &reader in self.readers.iter().filter(|reader| self.folder.table.cursor(reader.slot) < half) {
                peers.wake(reader, None);
            }
            let needed = self.needed(tail, size, 1);
            if self.floor < needed {
                self.folder.table.note_blocked(self.slot);
                // A reader may have made room just before it could see the note.
                self.raise_floor(tail);
                if self.floor < needed {
                    self.expel_stalled(needed);
                    return false;
                }
            }
        }
        if std::mem::take(&mut self.stalled) {
            self.stalls = Default::default();
        }
        true
    }

    fn expel_stalled(&mut self, needed: u64) {
        self.stalled = true;
        let table = &self.folder.table;
        for &reader in self.readers.iter().filter(|reader| reader.slot != self.slot) {
            let cursor = table.cursor(reader.slot);
            if cursor < needed && self.stalls[reader.slot].observe(cursor) >= self.patience && table.remove(reader) {
                // This wakes the remaining readers. The expelled one was behind, so `has_room` has woken it.
                self.folder.ring_readers();
            }
        }
    }
}
