//! The other members' mailboxes and FIFOs, opened at first use.

use super::folder::{Fifo, Folder};
use super::mailbox::Mailbox;
use super::mapping::Mapping;
use super::table::Member;
use crate::{Error, Hint};
use std::collections::VecDeque;
use std::sync::Arc;

/// Descriptors count against the host program's limit.
const OPEN_FIFOS: usize = 48;

pub struct Peers {
    folder: Arc<Folder>,
    /// By slot, with the term for which each was opened.
    mailboxes: Vec<Option<(u32, Mapping<Mailbox>)>>,
    fifos: VecDeque<(Member, Fifo)>,
    /// Members that could not be woken, for lack of a descriptor or of memory. `retry` tries again.
    owed: Vec<Member>,
}

impl Peers {
    pub fn new(folder: Arc<Folder>) -> Self {
        Self { folder, mailboxes: Vec::new(), fifos: VecDeque::new(), owed: Vec::new() }
    }

    /// Maps a member's mailbox. Files are named by slot, so the result is this member's only while the slot cannot have
    /// been reused: while the member is in the table, or the caller is a reader that has not passed its leave.
    pub fn mailbox(&mut self, member: Member) -> Result<&Mailbox, Error> {
        if self.mailboxes.len() <= member.slot {
            self.mailboxes.resize_with(member.slot + 1, || None);
        }
        let known = &mut self.mailboxes[member.slot];
        known.take_if(|(term, _)| *term != member.term);
        match known {
            Some((_, mailbox)) => Ok(mailbox),
            None => Ok(&known.insert((member.term, self.folder.mailbox(member.slot)?)).1),
        }
    }

    /// Wakes a member for a message, as the hint and the member's [`Wake`](crate::Wake) say. Without a hint, rings its
    /// descriptor.
    pub fn wake(&mut self, member: Member, hint: Option<Hint>) {
        let done = self.mailbox(member).is_ok_and(|mailbox| !mailbox.waiters.announce(hint)) || self.ring(member);
        if !done && self.folder.table.has(member) && !self.owed.contains(&member) {
            self.owed.push(member);
        }
    }

    fn ring(&mut self, member: Member) -> bool {
        let Some((_, mailbox)) = &self.mailboxes[member.slot] else { return false };
        // Once the member has gone, the slot's files may belong to a new owner. Marking that mailbox as rung without
        // writing to its FIFO would make other senders skip their wake-ups.
        if !self.folder.table.has(member) {
            return true;
        }
        mailbox.ring_once(|| {
            if let Some((_, fifo)) = self.fifos.iter().find(|(owner, _)| *owner == member) {
                fifo.ring();
                return true;
            }
            if self.fifos.len() == OPEN_FIFOS {
                self.fifos.pop_front();
            }
            let fifo = self.folder.fifo(member.slot).ok().filter(|_| self.folder.table.has(member));
            fifo.inspect(Fifo::ring).map(|fifo| self.fifos.push_back((member, fifo))).is_some()
        })
    }

    /// Tries the failed rings again, and says whether any remain.
    pub fn retry(&mut self) -> bool {
        if !self.owed.is_empty() {
            std::mem::take(&mut self.owed).into_iter().for_each(|member| self.wake(member, None));
        }
        !self.owed.is_empty()
    }

    /// Lets go of the files of departed members, whose memory is not freed while anyone maps it.
    pub fn forget(&mut self, gone: impl Fn(Member) -> bool) {
        for (slot, known) in self.mailboxes.iter_mut().enumerate() {
            known.take_if(|(term, _)| gone(Member { slot, term: *term }));
        }
        self.fifos.retain(|(member, _)| !gone(*member));
    }
}
