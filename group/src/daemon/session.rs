//! One membership, from its first view on: frames and changes in, frames and events out, and no I/O.

use super::assembly::{Assembly, Source};
use super::authenticator::{Authenticator, Incarnation, Trust};
use super::link::Change;
use super::outbound::{FRAME, Outbound};
use crate::frame::{Codec, Frame, Item, Route};
use crate::stall::Stall;
use crate::{Event, Hint, MemberId, MemberKind, View, ViewCause};
use bytes::Bytes;
use std::collections::VecDeque;
use std::time::Duration;

/// How long a new member keeps its messages back for a reader's challenge, in case there is a reader.
const CHALLENGE_WAIT: Duration = Duration::from_secs(1);
/// How long everything waits behind a message whose sender is unproven.
const PROOF_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Settings {
    pub member_kind: MemberKind,
    pub codec: Codec,
    pub relaxes_order: bool,
    /// See [`Daemon::QUEUE`](super::link::Daemon::QUEUE).
    pub queue: Option<u64>,
}

/// What has arrived and takes effect in order.
enum Pending {
    Change(Change),
    Caller(MemberId),
    Message { incarnation: Incarnation, is_direct: bool, item: Item },
}

pub struct Session {
    me: MemberId,
    member_kind: MemberKind,
    codec: Codec,
    session: u64,
    sequence: u64,
    authenticator: Authenticator,
    pub outbound: Outbound,
    /// Set until this member has a challenge to echo. Its messages are held back meanwhile, since readers could not yet
    /// tell them from a replay.
    awaits_challenge: Option<Stall>,
    greetings: VecDeque<Item>,
    owes_hello: bool,
    acks: VecDeque<(MemberId, Item)>,
    /// The sequence number of the last own frame to everyone that came back.
    returned: u64,
    is_closing: bool,

    steps: VecDeque<Pending>,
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
            member_kind: settings.member_kind,
            codec: settings.codec.clone(),
            session,
            sequence: 0,
            authenticator: Authenticator::new(first.me, settings.codec.signs()),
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
        if self.member_kind == MemberKind::Reader && self.authenticator.has(to) {
            self.outbound.send(to, head, body, hint);
        }
    }

    pub fn change(&mut self, change: Change) {
        self.owes_hello |= change.cause == ViewCause::Network;
        self.authenticator.change(&change);
        self.outbound.change(&change);
        self.steps.push_back(Pending::Change(change));
    }

    pub fn receive(&mut self, from: MemberId, bytes: Bytes) {
        let admitted = self.codec.decode(from, bytes).map_err(|error| error.to_string());
        let (incarnation, frame) = match admitted.and_then(|frame| Ok((self.authenticator.admit(from, &frame)?, frame)))
        {
            Ok(admitted) => admitted,
            Err(why) => return self.ignore(from, &why),
        };
        if from == self.me && frame.route == Route::Everyone {
            self.returned = frame.sequence;
        }
        let is_direct = matches!(frame.route, Route::Direct(_));
        for item in frame.items {
            match item {
                Item::Hello { is_reader, challenge } => self.hello(incarnation, is_reader, challenge),
                Item::Echo(challenge) => self.authenticator.echo(incarnation, challenge),
                Item::Vouch { member, session } if self.member_kind == MemberKind::Reader => {
                    self.authenticator.vouch(incarnation, member, session)
                }
                Item::Vouch { .. } => {}
                Item::Probe(frames) => self.acks.push_back((from, Item::Ack { direct: is_direct, frames })),
                Item::Ack { direct, frames } => self.outbound.acknowledge(from, direct, frames),
                // A caller takes no records. It only follows its own, to learn whether a split one must be sent again.
                _ if self.member_kind == MemberKind::Caller && !is_direct && from != self.me => {}
                item => self.steps.push_back(Pending::Message { incarnation, is_direct, item }),
            }
        }
    }

    fn hello(&mut self, incarnation: Incarnation, is_reader: bool, challenge: u64) {
        if !self.authenticator.hello(incarnation, challenge) {
            return;
        }
        match is_reader {
            true => self.outbound.note_reader(incarnation.member),
            false => self.steps.push_back(Pending::Caller(incarnation.member)),
        }
        // Callers never receive from each other, so they need not prove themselves to each other.
        if incarnation.member != self.me && (is_reader || self.member_kind == MemberKind::Reader) {
            self.greetings.push_back(Item::Echo(challenge));
            self.owes_hello = true;
            if is_reader {
                self.awaits_challenge = None;
            }
            if is_reader && self.member_kind == MemberKind::Reader {
                self.greetings.extend(self.authenticator.vouches_for(incarnation));
            }
        }
    }

    fn ignore(&mut self, from: MemberId, why: &str) {
        self.events.push((Event::Ignored { reason: format!("a message from member {:x}: {why}", from.0) }, None));
    }

    /// Turns what has arrived into events. An error ends the membership.
    pub fn advance(&mut self) -> Result<(), String> {
        // Other readers may have taken the records that this one ignored.
        if std::mem::take(&mut self.authenticator.was_wrong) && self.member_kind == MemberKind::Reader {
            return Err("records were ignored as a replay, but their sender has now proved itself".into());
        }
        self.awaits_challenge
            .take_if(|waited| self.authenticator.has_heard_everyone() || waited.observe(0) >= CHALLENGE_WAIT);
        while let Some(step) = self.steps.pop_front() {
            match step {
                Pending::Change(change) => self.show(change),
                Pending::Caller(caller) => self.assembly.note_caller(caller),
                Pending::Message { incarnation, is_direct, item } => match self.authenticator.trust(incarnation) {
                    Trust::Proven => self.take(Source { from: incarnation.member, is_direct }, item),
                    Trust::Unproven if self.awaits_proof.observe(self.steps_taken) < PROOF_WAIT => {
                        self.steps.push_front(Pending::Message { incarnation, is_direct, item });
                        break;
                    }
                    _ => {
                        self.authenticator.set_trust(incarnation, Trust::Doubted);
                        self.ignore(incarnation.member, "its sender answers no challenge, so it counts as a replay");
                    }
                },
            }
            self.steps_taken += 1;
        }
        Ok(())
    }

    fn show(&mut self, change: Change) {
        self.assembly.change(&change);
        if self.member_kind == MemberKind::Reader || self.steps_taken == 0 || change.cause == ViewCause::Network {
            self.events.push((Event::View(View { me: self.me, members: change.members, cause: change.cause }), None));
        }
    }

    fn take(&mut self, source: Source, item: Item) {
        let (hint, bytes) = match item {
            Item::Whole { hint, bytes } => (hint, bytes),
            Item::Begin => return self.assembly.begin(source),
            Item::Part(bytes) => return self.assembly.extend(source, &bytes),
            Item::End { hint, length } => {
                let has_parts = source.is_direct || self.member_kind == MemberKind::Reader;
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

    /// Starts or continues closing. True once the daemon has ordered all that this member sent, which is known when a
    /// final `Hello` comes back.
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
            items.push(Item::Hello { is_reader: self.member_kind == MemberKind::Reader, challenge });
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
