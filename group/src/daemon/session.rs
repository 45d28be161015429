//! One membership, from its first view on: frames and changes in, frames and events out, and no I/O.

use super::assembly::{Assembly, Source};
use super::link::Change;
use super::outbound::{FRAME, Outbound};
use super::roster::{Roster, Standing, Stay};
use crate::frame::{Codec, Frame, Item, Route};
use crate::stall::Stall;
use crate::{Cause, Event, Hint, MemberId, Seat, View};
use bytes::Bytes;
use std::collections::VecDeque;
use std::time::Duration;

/// How long a new member keeps its messages back for a reader's challenge, in case there is a reader.
const CHALLENGE_WAIT: Duration = Duration::from_secs(1);
/// How long everything waits behind a message whose sender is unproven.
const PROOF_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Settings {
    pub seat: Seat,
    pub codec: Codec,
    pub relaxes_order: bool,
    /// See [`Daemon::QUEUE`](super::link::Daemon::QUEUE).
    pub queue: Option<u64>,
}

/// What has arrived and takes effect in order.
enum Step {
    Change(Change),
    Caller(MemberId),
    Message { stay: Stay, is_direct: bool, item: Item },
}

pub struct Session {
    me: MemberId,
    seat: Seat,
    codec: Codec,
    session: u64,
    sequence: u64,
    roster: Roster,
    pub outbound: Outbound,
    /// Set while messages are kept back, since they would reach the readers before the proof.
    awaits_challenge: Option<Stall>,
    greetings: VecDeque<Item>,
    owes_hello: bool,
    acks: VecDeque<(MemberId, Item)>,
    /// The sequence number of the last own frame to everyone that came back.
    returned: u64,
    is_closing: bool,

    steps: VecDeque<Step>,
    steps_taken: u64,
    awaits_proof: Stall,
    assembly: Assembly,
    pub events: Vec<(Event, Option<Hint>)>,
}

impl Session {
    /// `session` is a fresh random number.
    pub fn new(settings: &Settings, session: u64, first: Change) -> Self {
        let mut this = Self {
            me: first.me,
            seat: settings.seat,
            codec: settings.codec.clone(),
            session,
            sequence: 0,
            roster: Roster::new(first.me, settings.codec.signs()),
            outbound: Outbound::new(first.me, settings.relaxes_order, settings.queue),
            awaits_challenge: settings.codec.signs().then(Stall::default),
            greetings: VecDeque::new(),
            owes_hello: true,
            acks: VecDeque::new(),
            returned: 0,
            is_closing: false,
            steps: VecDeque::new(),
            steps_taken: 0,
            awaits_proof: Stall::default(),
            assembly: Assembly::default(),
            events: Vec::new(),
        };
        this.change(first);
        this
    }

    pub fn send(&mut self, to: MemberId, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        if self.seat == Seat::Reader && self.roster.has(to) {
            self.outbound.send(to, head, body, hint);
        }
    }

    pub fn change(&mut self, change: Change) {
        self.owes_hello |= change.cause == Cause::Network;
        self.roster.change(&change);
        self.outbound.change(&change);
        self.steps.push_back(Step::Change(change));
    }

    pub fn receive(&mut self, from: MemberId, bytes: Bytes) {
        let admitted = self.codec.decode(from, bytes).map_err(|flaw| flaw.to_string());
        let (stay, frame) = match admitted.and_then(|frame| Ok((self.roster.admit(from, &frame)?, frame))) {
            Ok(admitted) => admitted,
            Err(why) => return self.ignore(from, &why),
        };
        if from == self.me && frame.route == Route::Everyone {
            self.returned = frame.sequence;
        }
        let is_direct = matches!(frame.route, Route::Direct(_));
        for item in frame.items {
            match item {
                Item::Hello { is_reader, challenge } => self.hello(stay, is_reader, challenge),
                Item::Echo(challenge) => self.roster.echo(stay, challenge),
                Item::Vouch { member, session } if self.seat == Seat::Reader => {
                    self.roster.vouch(stay, member, session)
                }
                Item::Vouch { .. } => {}
                Item::Probe(frames) => self.acks.push_back((from, Item::Ack { direct: is_direct, frames })),
                Item::Ack { direct, frames } => self.outbound.acknowledge(from, direct, frames),
                // Of the records, a caller follows only the bounds of its own.
                _ if self.seat == Seat::Caller && !is_direct && from != self.me => {}
                item => self.steps.push_back(Step::Message { stay, is_direct, item }),
            }
        }
    }

    fn hello(&mut self, stay: Stay, is_reader: bool, challenge: u64) {
        if !self.roster.hello(stay, challenge) {
            return;
        }
        match is_reader {
            true => self.outbound.note_reader(stay.member),
            false => self.steps.push_back(Step::Caller(stay.member)),
        }
        // Callers have nothing to do with each other.
        if stay.member != self.me && (is_reader || self.seat == Seat::Reader) {
            self.greetings.push_back(Item::Echo(challenge));
            self.owes_hello = true;
            if is_reader {
                self.awaits_challenge = None;
            }
            if is_reader && self.seat == Seat::Reader {
                self.greetings.extend(self.roster.vouches_for(stay));
            }
        }
    }

    fn ignore(&mut self, from: MemberId, why: &str) {
        self.events.push((Event::Ignored { reason: format!("a message from member {:x}: {why}", from.0) }, None));
    }

    /// Turns what has arrived into events. An error ends the membership.
    pub fn advance(&mut self) -> Result<(), String> {
        // Other readers may have taken the records that this one ignored.
        if std::mem::take(&mut self.roster.was_wrong) && self.seat == Seat::Reader {
            return Err("records were ignored as a replay, but their sender has now proved itself".into());
        }
        self.awaits_challenge.take_if(|waited| self.roster.has_heard_everyone() || waited.observe(0) >= CHALLENGE_WAIT);
        while let Some(step) = self.steps.pop_front() {
            match step {
                Step::Change(change) => self.show(change),
                Step::Caller(caller) => self.assembly.note_caller(caller),
                Step::Message { stay, is_direct, item } => match self.roster.standing(stay) {
                    Standing::Proven => self.take(Source { from: stay.member, is_direct }, item),
                    Standing::Unproven if self.awaits_proof.observe(self.steps_taken) < PROOF_WAIT => {
                        self.steps.push_front(Step::Message { stay, is_direct, item });
                        break;
                    }
                    _ => {
                        self.roster.judge(stay, Standing::Doubted);
                        self.ignore(stay.member, "its sender answers no challenge, so it counts as a replay");
                    }
                },
            }
            self.steps_taken += 1;
        }
        Ok(())
    }

    fn show(&mut self, change: Change) {
        self.assembly.change(&change);
        if self.seat == Seat::Reader || self.steps_taken == 0 || change.cause == Cause::Network {
            self.events.push((Event::View(View { me: self.me, members: change.members, cause: change.cause }), None));
        }
    }

    fn take(&mut self, source: Source, item: Item) {
        let (hint, bytes) = match item {
            Item::Whole { hint, bytes } => (hint, bytes),
            Item::Begin => return self.assembly.begin(source),
            Item::Part(bytes) => return self.assembly.extend(source, &bytes),
            Item::End { hint, length } => {
                let has_parts = source.is_direct || self.seat == Seat::Reader;
                let whole = self.assembly.end(source).filter(|bytes| !has_parts || bytes.len() as u64 == length);
                if source.from == self.me && !source.is_direct {
                    self.outbound.settle(whole.is_some());
                }
                let Some(bytes) = whole.filter(|_| has_parts) else { return };
                (hint, bytes)
            }
            _ => return,
        };
        let from = source.from;
        self.events
            .push((if source.is_direct { Event::Direct { from, bytes } } else { Event::Record { from, bytes } }, hint));
    }

    /// Whether `advance` or `next_frame` may have more to give after some time, with nothing arriving.
    pub fn is_waiting(&self) -> bool {
        !self.steps.is_empty() || !self.outbound.is_empty() || self.awaits_challenge.is_some()
    }

    /// Winds up. True once the daemon has ordered everything, which a last hello shows by coming back.
    pub fn close(&mut self) -> bool {
        if self.outbound.is_empty() && !std::mem::replace(&mut self.is_closing, true) {
            self.owes_hello = true;
        }
        self.is_closing && !self.owes_hello && self.returned == self.sequence
    }

    pub fn next_frame(&mut self) -> Option<(Route, Vec<u8>)> {
        let sequence = self.sequence + 1;
        let (route, items) = if self.owes_hello {
            let mut items: Vec<_> = self.greetings.drain(..self.greetings.len().min(FRAME / Item::OVERHEAD)).collect();
            self.owes_hello = !self.greetings.is_empty();
            let challenge = self.session.wrapping_add(sequence);
            items.push(Item::Hello { is_reader: self.seat == Seat::Reader, challenge });
            (Route::Everyone, items)
        } else if let Some((to, ack)) = self.acks.pop_front().filter(|_| !self.is_closing) {
            (Route::Direct(to), vec![ack])
        } else if self.awaits_challenge.is_none() {
            self.outbound.next()?
        } else {
            return None;
        };
        self.sequence = sequence;
        Some((route, self.codec.encode(self.me, &Frame { route, session: self.session, sequence, items })))
    }
}
