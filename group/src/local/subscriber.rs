//! Reading the order: turns entries into records and views.

use super::Fault;
use super::peers::Peers;
use super::table::{Damaged, Member, OrderEntry, Table};
use crate::{Event, View, ViewCause};
use std::sync::atomic::{Ordering::Acquire, Ordering::SeqCst, fence};

/// Blocked writers are rung after this many bytes, or on catching up, rather than for every small record.
const WAKE_WRITERS_AFTER: u64 = 128 * 1024;

pub fn view(me: Member, members: impl Iterator<Item = Member>) -> Event {
    Event::View(View { me: me.id(), members: members.map(Member::id).collect(), cause: ViewCause::Process })
}

struct Sender {
    member: Member,
    partial: Option<Vec<u8>>,
}

pub struct Subscriber {
    me: Member,
    cursor: u64,
    /// The view at the cursor, by ascending slot.
    senders: Vec<Sender>,
    taken_since_wake: u64,
}

impl Subscriber {
    pub fn new(me: Member, cursor: u64, members: &[Member]) -> Self {
        let senders = members.iter().map(|&member| Sender { member, partial: None }).collect();
        Self { me, cursor, senders, taken_since_wake: 0 }
    }

    pub fn next(&mut self, table: &Table, peers: &mut Peers) -> Result<Option<Event>, Fault> {
        loop {
            let Some(entry) = table.entry(self.cursor)? else {
                self.wake_writers(1, table, peers);
                return Ok(None);
            };
            table.complete(self.cursor, entry);
            let event = self.take(entry, peers)?;
            // A writer overwrites bytes that this reader has not passed only after expelling it. So if it is still a
            // member after the copy, the copy is intact.
            fence(Acquire);
            if !table.has(self.me) {
                return Err(Fault::Expelled);
            }
            self.cursor += 1;
            table.slots[self.me.slot].cursor.0.store(self.cursor, SeqCst);
            self.wake_writers(WAKE_WRITERS_AFTER, table, peers);
            if event.is_some() {
                return Ok(event);
            }
        }
    }

    fn take(&mut self, entry: OrderEntry, peers: &mut Peers) -> Result<Option<Event>, Fault> {
        let find = |slot| self.senders.binary_search_by_key(&slot, |sender| sender.member.slot);
        self.taken_since_wake += 1;
        match entry {
            OrderEntry::Data { slot, offset } => {
                let index = find(slot).map_err(|_| Damaged)?;
                let sender = &mut self.senders[index];
                let header = peers.mailbox(sender.member)?.outbox.read(offset.into(), &mut sender.partial)?;
                self.taken_since_wake += header.size();
                let whole = sender.partial.take_if(|_| header.is_last());
                return Ok(whole.map(|bytes| Event::Record { from: sender.member.id(), bytes: bytes.into() }));
            }
            OrderEntry::Join(member) => {
                let index = find(member.slot).err().ok_or(Damaged)?;
                self.senders.insert(index, Sender { member, partial: None });
            }
            OrderEntry::Leave(member) => {
                let index = find(member.slot).map_err(|_| Damaged)?;
                self.senders.remove(index);
                peers.forget(|peer| peer == member);
            }
        }
        Ok(Some(view(self.me, self.senders.iter().map(|sender| sender.member))))
    }

    fn wake_writers(&mut self, after: u64, table: &Table, peers: &mut Peers) {
        if self.taken_since_wake >= after {
            self.taken_since_wake = 0;
            table.take_blocked(|slot| table.member(slot).into_iter().for_each(|writer| peers.wake(writer, None)));
        }
    }
}
