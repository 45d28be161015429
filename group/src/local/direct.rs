//! Direct messages, which a reader writes into its own lane of the receiver's mailbox.

use super::chunk::{Chunk, Queued};
use super::folder::Folder;
use super::mailbox::{LANE, Mailbox};
use super::peers::Peers;
use super::table::{Damaged, Member, READERS};
use crate::stall::Stall;
use crate::{Error, Event, Hint};
use bytes::Bytes;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// What waits for a receiver that has taken nothing for this long is dropped.
const GIVE_UP: Duration = Duration::from_secs(10);

enum SendResult {
    Whole,
    /// There is no room, and the receiver has read up to this position.
    Blocked(u64),
    Gone,
}

struct Backlog {
    to: Member,
    messages: VecDeque<Queued>,
    stall: Stall,
}

pub struct Outgoing {
    folder: Arc<Folder>,
    backlogs: Vec<Backlog>,
    unannounced: Vec<(Member, Option<Hint>)>,
    /// Why a receiver's lane cannot be used; reported once for each backlog.
    pub failure: Option<Error>,
}

impl Outgoing {
    pub fn new(folder: Arc<Folder>) -> Self {
        Self { folder, backlogs: Vec::new(), unannounced: Vec::new(), failure: None }
    }

    pub fn send(
        &mut self,
        me: Member,
        to: Member,
        (head, body, hint): (&[u8], &Bytes, Option<Hint>),
        peers: &mut Peers,
    ) {
        let queued = |sent| Queued { head: head.to_vec(), body: body.clone(), hint, sent };
        if let Some(backlog) = self.backlogs.iter_mut().find(|backlog| backlog.to == to) {
            return backlog.messages.push_back(queued(0));
        }
        let mut sent = 0;
        match self.write(me, to, (head, body), &mut sent, peers) {
            Ok(SendResult::Whole) => self.unannounced.push((to, hint)),
            Ok(SendResult::Gone) => {}
            blocked => {
                self.failure = blocked.err().filter(|_| self.folder.table.has(to)).or(self.failure.take());
                self.backlogs.push(Backlog { to, messages: [queued(sent)].into(), stall: Stall::default() });
            }
        }
    }

    pub fn flush(&mut self, me: Member, peers: &mut Peers) {
        if !self.backlogs.is_empty() {
            let mut backlogs = std::mem::take(&mut self.backlogs);
            backlogs.retain_mut(|backlog| self.send_backlog(me, backlog, peers));
            self.backlogs = backlogs;
        }
        for (to, hint) in self.unannounced.drain(..) {
            peers.wake(to, hint);
        }
    }

    pub fn is_blocked(&self) -> bool {
        !self.backlogs.is_empty()
    }

    pub fn drop_backlog(&mut self) {
        self.backlogs.clear();
    }

    /// True if some of the backlog is left and worth keeping.
    fn send_backlog(&mut self, me: Member, backlog: &mut Backlog, peers: &mut Peers) -> bool {
        while let Some(next) = backlog.messages.front_mut() {
            match self.write(me, backlog.to, (&next.head, &next.body), &mut next.sent, peers) {
                Ok(SendResult::Whole) => self.unannounced.push((backlog.to, next.hint)),
                Ok(SendResult::Gone) => break,
                Ok(SendResult::Blocked(read)) => return backlog.stall.observe(read) < GIVE_UP,
                Err(_) => return backlog.stall.observe(0) < GIVE_UP,
            }
            backlog.messages.pop_front();
        }
        false
    }

    fn write(
        &self,
        me: Member,
        to: Member,
        (head, body): (&[u8], &[u8]),
        sent: &mut usize,
        peers: &mut Peers,
    ) -> Result<SendResult, Error> {
        if !self.folder.table.has(to) {
            return Ok(SendResult::Gone);
        }
        let mailbox = peers.mailbox(to)?;
        let is_open = mailbox.open_lanes.load(SeqCst) & 1 << me.slot != 0;
        if !is_open {
            self.folder.allocate_lane(to.slot, me.slot)?;
        }
        // The files are named by slot. If the receiver left while they were being opened, they may be a new owner's.
        if !self.folder.table.has(to) {
            return Ok(SendResult::Gone);
        }
        if !is_open {
            mailbox.open_lanes.fetch_or(1 << me.slot, SeqCst);
        }

        let ends = &mailbox.ends[me.slot];
        let mut written = ends.written.load(SeqCst);
        let (outcome, read) = loop {
            let mut chunk = Chunk::after(*sent, head, body);
            (chunk.header.from, chunk.header.to) = (me.term, to.term);
            let (end, read) = (written.wrapping_add(chunk.header.size()), ends.read.0.load(SeqCst));
            if end.wrapping_sub(read) > LANE as u64 {
                // After asking to be rung, look once more: the receiver may have made room just before.
                if ends.blocked.swap(1, SeqCst) == 0 {
                    continue;
                }
                break (SendResult::Blocked(read), read);
            }
            mailbox.lanes[me.slot].write(written, &chunk);
            ends.written.store(end, SeqCst);
            (written, *sent) = (end, *sent + chunk.length());
            if chunk.header.is_last() {
                break (SendResult::Whole, read);
            }
        };
        if written.wrapping_sub(read) > LANE as u64 / 2 {
            peers.wake(to, None);
        }
        Ok(outcome)
    }
}

#[derive(Default)]
pub struct Incoming {
    partial: [Option<Vec<u8>>; READERS],
    /// The lane to look at first, so that a busy sender does not starve the others.
    turn: u32,
}

impl Incoming {
    pub fn next(&mut self, me: Member, mailbox: &Mailbox, peers: &mut Peers) -> Option<Event> {
        let mut lanes = mailbox.open_lanes.load(SeqCst).rotate_right(self.turn);
        while lanes != 0 {
            let lane = (lanes.trailing_zeros() + self.turn) as usize % READERS;
            lanes &= lanes - 1;
            let event = self.read(me, mailbox, lane, peers).unwrap_or_else(|Damaged| {
                self.partial[lane] = None;
                mailbox.ends[lane].read.0.store(mailbox.ends[lane].written.load(SeqCst), SeqCst);
                Some(Event::Ignored { reason: format!("the direct messages from slot {lane} are damaged") })
            });
            if event.is_some() {
                self.turn = lane as u32 + 1;
                return event;
            }
        }
        None
    }

    fn read(
        &mut self,
        me: Member,
        mailbox: &Mailbox,
        lane: usize,
        peers: &mut Peers,
    ) -> Result<Option<Event>, Damaged> {
        let (ends, partial) = (&mailbox.ends[lane], &mut self.partial[lane]);
        loop {
            let read = ends.read.0.load(SeqCst);
            let waiting = ends.written.load(SeqCst).wrapping_sub(read);
            if waiting == 0 {
                return Ok(None);
            }
            let header = mailbox.lanes[lane].read(read, partial)?;
            if waiting > LANE as u64 || header.size() > waiting {
                return Err(Damaged);
            }
            ends.read.0.store(read.wrapping_add(header.size()), SeqCst);
            let from = Member { slot: lane, term: header.from };
            if waiting - header.size() <= LANE as u64 / 2 && ends.blocked.load(SeqCst) != 0 {
                ends.blocked.store(0, SeqCst);
                peers.wake(from, None);
            }
            // A message for an earlier membership of this slot is dropped.
            if let Some(bytes) = partial.take_if(|_| header.is_last()).filter(|_| header.to == me.term) {
                return Ok(Some(Event::Direct { from: from.id(), bytes: bytes.into() }));
            }
        }
    }
}
