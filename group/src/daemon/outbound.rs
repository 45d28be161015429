//! Queued messages, packed or split into frames at a pace that their receivers keep up with.
//!
//! Neither daemon slows a sender for a receiver's sake: Spread disconnects the receiver, and Corosync grows without
//! bound. So receivers acknowledge frames, and a sender stays within a window, for as long as its patience lasts.

use super::link::Change;
use crate::frame::{Item, Route};
use crate::stall::{PATIENCE, Stall};
use crate::{Hint, MemberId, ViewCause};
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Bytes of items in a frame, well within Spread's limit.
pub const FRAME: usize = 128 * 1024;
/// A frame counts once more for each this many bytes, so that large ones do not queue up in the daemon ahead of
/// everyone else's.
const FRAME_WEIGHT: usize = 12 * 1024;
const WINDOW: u64 = 96;
const NARROWEST_WINDOW: u64 = 2;
const PROBES_PER_WINDOW: u64 = 3;

/// All members may send at once, so their windows together must fit into the daemon's queue for a stalled receiver. A
/// fifth of it is left for views, greetings and acknowledgements.
fn window(queue: Option<u64>, members: usize) -> u64 {
    queue.map_or(WINDOW, |queue| (queue * 4 / 5 / members.max(1) as u64).clamp(NARROWEST_WINDOW, WINDOW))
}

enum SendState {
    New,
    /// This many bytes have gone out in parts.
    Split(usize),
    /// All parts are sent. The record stays queued until its end comes back, since it must be sent again if a reader
    /// joined meanwhile.
    Ended,
}

struct Queued {
    head: Bytes,
    body: Bytes,
    hint: Option<Hint>,
    progress: SendState,
}

impl Queued {
    fn length(&self) -> usize {
        self.head.len() + self.body.len()
    }

    /// Up to `limit` bytes from `start` on.
    fn piece(&self, start: usize, limit: usize) -> Bytes {
        let end = self.length().min(start + limit);
        match start.checked_sub(self.head.len()) {
            Some(start) => self.body.slice(start..end - self.head.len()),
            None if end <= self.head.len() => self.head.slice(start..end),
            None => [&self.head[start..], &self.body[..end - self.head.len()]].concat().into(),
        }
    }
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Queued>,
    bytes: usize,
    frames: u64,
    /// The count of frames in the last probe.
    probed: u64,
}

impl Queue {
    fn push(&mut self, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        self.bytes += head.len() + body.len();
        let head = Bytes::copy_from_slice(head);
        self.messages.push_back(Queued { head, body: body.clone(), hint, progress: SendState::New });
    }

    fn pop(&mut self) {
        self.bytes -= self.messages.pop_front().map_or(0, |message| message.length());
    }

    /// The next frame. `route` says where a whole message with this hint goes; the frame holds one route's only.
    fn next(&mut self, window: u64, route: impl Fn(Option<Hint>) -> Route) -> Option<(Route, Vec<Item>)> {
        let first = self.messages.front_mut()?;
        let (length, ordered) = (first.length(), route(None));
        let is_record = ordered == Route::Readers;
        let bounds = if is_record { Route::Everyone } else { ordered };
        let (chosen, mut items) = match first.progress {
            SendState::New if length + Item::OVERHEAD <= FRAME => {
                let chosen = route(first.hint);
                (chosen, self.pack(|hint| route(hint) == chosen))
            }
            SendState::New => {
                first.progress = SendState::Split(0);
                return Some((bounds, vec![Item::Begin]));
            }
            SendState::Split(sent) if sent < length => {
                first.progress = SendState::Split(sent + FRAME);
                (ordered, vec![Item::Part(first.piece(sent, FRAME))])
            }
            SendState::Split(_) => {
                let end = Item::End { hint: first.hint, length: length as u64 };
                first.progress = SendState::Ended;
                if !is_record {
                    self.pop();
                }
                return Some((bounds, vec![end]));
            }
            SendState::Ended => return None,
        };
        self.frames += 1 + (items.iter().map(Item::size).sum::<usize>() / FRAME_WEIGHT) as u64;
        if self.frames - self.probed >= window / PROBES_PER_WINDOW {
            self.probed = self.frames;
            items.push(Item::Probe(self.frames));
        }
        Some((chosen, items))
    }

    fn pack(&mut self, belongs: impl Fn(Option<Hint>) -> bool) -> Vec<Item> {
        let (mut items, mut size) = (Vec::new(), 0);
        while let Some(next) = self.messages.front() {
            size += next.length() + Item::OVERHEAD;
            if size > FRAME || !belongs(next.hint) {
                break;
            }
            items.push(Item::Whole { hint: next.hint, bytes: next.piece(0, FRAME) });
            self.pop();
        }
        items
    }
}

/// How far one receiver has come.
#[derive(Default)]
struct Credit {
    acknowledged: u64,
    stall: Stall,
    /// The receiver has stalled for longer than the sender's patience. The sender no longer waits for it, and leaves it
    /// to the daemon to queue or disconnect, until it acknowledges again.
    is_excused: bool,
}

impl Credit {
    fn at(acknowledged: u64) -> Self {
        Self { acknowledged, ..Self::default() }
    }

    fn holds_up(&mut self, queue: &Queue, window: u64, patience: Duration) -> bool {
        // Wait only if a probe is unanswered. A window that has just narrowed may be full with no probe under way, and
        // then no acknowledgement would ever come.
        let is_asked = queue.probed > self.acknowledged;
        if self.is_excused || !is_asked || queue.frames.saturating_sub(self.acknowledged) < window {
            return false;
        }
        self.is_excused = self.stall.observe(self.acknowledged) >= patience;
        !self.is_excused
    }
}

pub struct Outbound {
    me: MemberId,
    relaxes_order: bool,
    daemon_queue: Option<u64>,
    window: u64,
    pub patience: Duration,
    records: Queue,
    readers: BTreeMap<MemberId, Credit>,
    directs: BTreeMap<MemberId, (Queue, Credit)>,
    /// The receivers for whom direct messages wait, in the order of their turns.
    turns: VecDeque<MemberId>,
    records_first: bool,
}

impl Outbound {
    pub fn new(me: MemberId, relaxes_order: bool, daemon_queue: Option<u64>) -> Self {
        Self {
            me,
            relaxes_order,
            daemon_queue,
            window: WINDOW,
            patience: PATIENCE,
            records: Queue::default(),
            readers: BTreeMap::new(),
            directs: BTreeMap::new(),
            turns: VecDeque::new(),
            records_first: false,
        }
    }

    pub fn publish(&mut self, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        self.records.push(head, body, hint);
    }

    pub fn send(&mut self, to: MemberId, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        let (queue, _) = self.directs.entry(to).or_default();
        if queue.messages.is_empty() {
            self.turns.push_back(to);
        }
        queue.push(head, body, hint);
    }

    pub fn backlog(&self) -> usize {
        self.records.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.records.messages.is_empty() && self.turns.is_empty()
    }

    pub fn change(&mut self, change: &Change) {
        self.window = window(self.daemon_queue, change.members.len());
        let stays =
            |member: &MemberId| change.members.binary_search(member).is_ok() && !change.arrived.contains(member);
        self.readers.retain(|member, _| stays(member));
        self.directs.retain(|member, _| stays(member));
        self.turns.retain(stays);
        if change.cause == ViewCause::Network {
            // Probes and their answers may have been lost.
            self.readers.values_mut().for_each(|credit| *credit = Credit::at(self.records.frames));
            self.directs.values_mut().for_each(|(queue, credit)| *credit = Credit::at(queue.frames));
        }
    }

    pub fn note_reader(&mut self, reader: MemberId) {
        self.readers.entry(reader).or_insert_with(|| Credit::at(self.records.frames));
    }

    pub fn acknowledge(&mut self, from: MemberId, direct: bool, frames: u64) {
        let credit =
            if direct { self.directs.get_mut(&from).map(|lane| &mut lane.1) } else { self.readers.get_mut(&from) };
        if let Some(credit) = credit {
            *credit = Credit::at(credit.acknowledged.max(frames));
        }
    }

    /// The end of this member's split record has come back, and the readers took it or did not.
    pub fn settle(&mut self, was_taken: bool) {
        match self.records.messages.front_mut() {
            Some(Queued { progress: SendState::Ended, .. }) if was_taken => self.records.pop(),
            Some(Queued { progress: progress @ SendState::Ended, .. }) => *progress = SendState::New,
            _ => {}
        }
    }

    pub fn next(&mut self) -> Option<(Route, Vec<Item>)> {
        self.records_first = !self.records_first;
        match self.records_first {
            true => self.next_records().or_else(|| self.next_directs()),
            false => self.next_directs().or_else(|| self.next_records()),
        }
    }

    fn next_records(&mut self) -> Option<(Route, Vec<Item>)> {
        self.records.messages.front()?;
        let mut is_held_up = false;
        for (&reader, credit) in &mut self.readers {
            // Only a stalled daemon keeps a member from answering itself, and more frames would not help that.
            let patience = if reader == self.me { Duration::MAX } else { self.patience };
            is_held_up |= credit.holds_up(&self.records, self.window, patience);
        }
        let relaxes = self.relaxes_order;
        let route =
            |hint: Option<Hint>| if relaxes && hint.is_some() { Route::ReadersUnordered } else { Route::Readers };
        if is_held_up { None } else { self.records.next(self.window, route) }
    }

    fn next_directs(&mut self) -> Option<(Route, Vec<Item>)> {
        (0..self.turns.len()).find_map(|_| {
            let to = self.turns.pop_front()?;
            let (queue, credit) = self.directs.get_mut(&to)?;
            let frame = if credit.holds_up(queue, self.window, self.patience) {
                None
            } else {
                queue.next(self.window, |_| Route::Direct(to))
            };
            if !queue.messages.is_empty() {
                self.turns.push_back(to);
            }
            frame
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READER: MemberId = MemberId(1);

    fn meet(outbound: &mut Outbound, members: u64) {
        let members = (0..members).map(MemberId).collect();
        outbound.change(&Change { me: MemberId(0), members, arrived: Vec::new(), cause: ViewCause::Process });
    }

    /// The items of the frame that carries one more record, unless the window is full.
    fn send(outbound: &mut Outbound) -> Option<Vec<Item>> {
        outbound.publish(b"record", &Bytes::new(), None);
        outbound.next().map(|(_, items)| items)
    }

    #[test]
    fn a_sender_whose_window_narrows_waits_only_for_an_answer_that_it_has_asked_for() {
        let mut outbound = Outbound::new(MemberId(0), false, Some(1000));
        outbound.patience = Duration::MAX;
        meet(&mut outbound, 2);
        outbound.note_reader(READER);
        (0..20).for_each(|_| assert_eq!(send(&mut outbound).unwrap().len(), 1));
        meet(&mut outbound, 100);
        let Some(Item::Probe(frames)) = send(&mut outbound).unwrap().pop() else { panic!("it sent no probe") };
        assert!(send(&mut outbound).is_none());
        outbound.acknowledge(READER, false, frames);
        assert!(send(&mut outbound).is_some());
    }
}
