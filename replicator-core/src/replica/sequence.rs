//! What a holder that is in step does with each record. Every holder does the same, at the same position.

use super::choice::majority;
use super::{Action, Exit, Replica, Step};
use crate::ids::{CallId, Member, Tip, View};
use crate::report::EventKind;
use crate::roster::{Duty, Seat};
use crate::store::Store;
use crate::wire::{Control, Direct, Entry, Held, Logged, Outcome, Record, Reply, Request};
use bytes::Bytes;
use giop::Kind;
use knobs::Style;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    Planned,
    /// It still answers, so it stays if it is the last that is up to date.
    Unsound,
    Silent,
    /// Its server is shutting down, as it was told to or by itself.
    Leaving {
        was_told: bool,
    },
}

impl<S: Store> Replica<S> {
    pub(super) fn sequence(&mut self, from: Member, record: Record, bytes: Bytes) -> Step {
        self.meters.bytes += bytes.len() as u64;
        match record {
            Record::Logged(Logged::Request(request)) => self.accept_request(from, request, bytes),
            Record::Logged(Logged::Entry(entry)) => return self.accept_entry(from, entry, bytes),
            Record::Control(control) => return self.control(from, *control),
            Record::Part(part) => {
                self.watch.hear(self.now, from);
                self.take_part(from, part);
            }
        }
        Ok(())
    }

    /// Appends an entry that every holder makes for itself.
    pub(super) fn log(&mut self, entry: Entry) {
        let bytes = entry.encode().into_bytes();
        self.append(Logged::Entry(Box::new(entry)), bytes);
    }

    fn append(&mut self, logged: Logged, bytes: Bytes) {
        let size = bytes.len();
        self.history.append(&logged, bytes);
        self.offer_to_executor(logged, size);
    }

    fn accept_request(&mut self, from: Member, mut request: Request, bytes: Bytes) {
        let (id, is_restamped) = (request.id, self.bound_time(&mut request));
        let Some(last) = self.history.ledger.connections.get(&id.conn).map(|connection| connection.last) else {
            if self.is_chair() {
                self.tell(from, Direct::Gone(id.conn));
            }
            return;
        };
        // One before it was lost. The caller will send both again.
        if request.previous > last {
            return;
        }
        let is_new = request.previous == last;
        #[cfg(test)]
        let is_new = is_new || self.flaw == Some(super::Flaw::NoDuplicateSuppression);
        self.executor.stop_waiting(id.conn, &request.seen);
        if !request.logged {
            self.roster.outlook.unlogged += u64::from(request.message.kind() == Kind::Request);
            self.forget_unlogged(id.conn, &request.seen);
            if self.acknowledge(from, id) {
                self.queue_unlogged(request);
            }
            return;
        }
        if is_new && self.history.ledger.full {
            self.log(Entry::Refused { id, seen: request.seen });
        } else if is_new {
            let bytes = if is_restamped { request.encode().into_bytes() } else { bytes };
            self.append(Logged::Request(request), bytes);
            self.note_arrival();
            if self.options.max_log.is_some() && self.is_chair() {
                self.mind_log_size();
            }
        }
        self.acknowledge(from, id);
    }

    /// Sends the reply or this host's word. True if the reply is owed and has yet to be made.
    fn acknowledge(&mut self, to: Member, id: CallId) -> bool {
        let (tip, is_replier) = (self.history.tip, self.is_replier());
        if is_replier && self.send_kept(to, id, tip) {
            return false;
        }
        if self.roster.quorum > 1 && self.speaks_for_host(is_replier) {
            let packet = self.held(id, tip).encode();
            self.actions.push_back((tip.index, Action::Send { to, packet, call: Some(id) }));
        }
        if is_replier {
            self.executor.waiting.insert(id, (to, tip));
        }
        is_replier
    }

    /// A reply is its host's word too, so a separate one is needed only where no reply is coming soon.
    pub(super) fn speaks_for_host(&self, is_replier: bool) -> bool {
        if is_replier {
            return self.executor.is_behind(self.history.tip.index);
        }
        let mut neighbours = self.roster.seats.iter().filter(|seat| seat.host == self.seat.host);
        !neighbours.clone().any(|seat| self.replies(seat)) && self.is_me(neighbours.next())
    }

    pub(super) fn held(&self, id: CallId, tip: Tip) -> Held {
        let quorum = self.roster.quorum;
        #[cfg(test)]
        let quorum = if self.flaw == Some(super::Flaw::EarlyRelease) { 1 } else { quorum };
        Held { id, stamp: tip.hash, host: self.seat.host, quorum }
    }

    fn replies(&self, seat: &Seat) -> bool {
        match self.history.ledger.setting.style {
            Style::Active | Style::Voting => seat.duty == Duty::Ready,
            _ => self.roster.leader().is_some_and(|leader| leader.token == seat.token),
        }
    }

    pub(super) fn is_replier(&self) -> bool {
        self.replies(&self.seat)
    }

    fn accept_entry(&mut self, from: Member, entry: Box<Entry>, bytes: Bytes) -> Step {
        let ledger = &self.history.ledger;
        let seated = self.roster.seat(from).is_some();
        let is_news = match &*entry {
            Entry::Open { conn, .. } => !ledger.connections.contains_key(conn),
            Entry::Seen { conn, .. } | Entry::Close { conn, .. } => ledger.connections.contains_key(conn),
            Entry::Full(full) => seated && *full != ledger.full,
            Entry::SetAside { id, logged, .. } => {
                seated && !(*logged && ledger.is_answered(*id)) && !ledger.is_set_aside(*id)
            }
            Entry::Fatal { index, .. } => {
                seated && ledger.inquiries.accused().is_some_and(|(it, _)| it.index == *index)
            }
            Entry::Retract(key) => seated && ledger.failed_start_up.as_ref() == Some(key),
            Entry::Claim { .. } | Entry::Finding(_) | Entry::Rejected(_) | Entry::ClockSetBack(_) => seated,
            Entry::Answer { .. } => true,
            // Holders make the other kinds themselves.
            _ => false,
        };
        if is_news {
            self.append(Logged::Entry(entry.clone()), bytes);
        }
        match *entry {
            Entry::Open { conn, caller, .. } => {
                self.watch.callers.insert(caller, from);
                let (id, tip) = (CallId { conn, number: 0 }, self.history.tip);
                let packet = Reply { held: self.held(id, tip), voters: 1, digest: 0, outcome: Outcome::Done }.encode();
                self.actions.push_back((tip.index, Action::Send { to: from, packet, call: Some(id) }));
            }
            Entry::Seen { conn, seen } => self.executor.stop_waiting(conn, &seen),
            Entry::Close { conn, .. } => self.forget_connection(conn),
            Entry::SetAside { id, operation, .. } if is_news => return self.set_aside(id, &operation),
            Entry::Claim { .. } | Entry::Answer { .. } if is_news => self.note_outcall(*entry),
            Entry::Fatal { .. } | Entry::Rejected(_) if is_news => {
                return self.note_exit(&entry, from == self.view.me);
            }
            Entry::ClockSetBack(time) if is_news => self.set_clock_back(time),
            _ => {}
        }
        Ok(())
    }

    fn control(&mut self, from: Member, control: Control) -> Step {
        let epoch = self.history.tip.epoch;
        match control {
            Control::Hello { terms } if from != self.view.me => self.answer_hello(from, &terms),
            Control::Offer(offer) if offer.ballot > epoch && offer.terms == self.terms() => {
                self.call_election(offer.ballot)?;
                self.count(from, offer);
            }
            Control::Offer(offer) if offer.terms != self.terms() => self.answer_hello(from, &offer.terms),
            // It has missed this epoch's election, and has promised nothing that would keep it from joining.
            Control::Offer(_) if self.roster.seat(from).is_none() => self.tell(from, Direct::Serving),
            Control::Install(install) if install.ballot > epoch => self.seek()?,
            Control::Mark { promised, .. } if promised > epoch => self.call_election(promised.saturating_add(1))?,
            Control::Mark { nonce, seat, donor, .. } if seat.member == from => self.admit(nonce, seat, donor),
            Control::Probe { caller } => {
                self.watch.callers.insert(caller, from);
                if self.is_chair() {
                    self.tell(from, Direct::Here(self.here()));
                }
            }
            Control::Outvoted { member, id, operation } => {
                let reason = format!("it was outvoted on '{operation}' (request {} of its connection)", id.number);
                self.evict(member, &reason, Removal::Unsound)?;
            }
            Control::Latency { latency, deadlines_missed } => self.meters.add(&latency, deadlines_missed),
            Control::Note(text) => self.note(text),
            Control::Command { id, time, command } => self.obey(from, id, time, command)?,
            control if self.roster.seat(from).is_some() => self.control_from_seat(from, control)?,
            _ => {}
        }
        Ok(())
    }

    fn control_from_seat(&mut self, from: Member, control: Control) -> Step {
        match control {
            Control::Ready { replayed, took } => {
                let joining = self.roster.seat(from).filter(|seat| seat.duty == Duty::Joining).cloned();
                if let Some(seat) = joining {
                    self.event(EventKind::Join, format!("{} is up to date", self.name(&seat)));
                    self.pace.release(from);
                    if self.history.ledger.failed_start_up.is_some() {
                        self.log(Entry::Started);
                    }
                    self.meters.recovered(self.service_time(), &seat, replayed, took);
                    self.reseat(|roster| roster.add(Seat { duty: Duty::Ready, ..seat }));
                }
            }
            Control::Beat(beat) => self.hear_beat(from, beat),
            Control::Batch(index) if self.roster.leader().is_some_and(|leader| leader.member == from) => {
                self.take_batch(index);
            }
            Control::Evict { member, reason } => {
                self.evict(member, &reason, if member == from { Removal::Unsound } else { Removal::Silent })?
            }
            Control::Leave { reason, was_told } => self.hear_leave(from, &reason, was_told)?,
            Control::Clock(time) => self.hear_clock(from, time),
            Control::Effect(effect) => self.hear_effect(from, effect),
            Control::Measure(measurement) => self.decide(*measurement),
            _ => {}
        }
        Ok(())
    }

    fn answer_hello(&mut self, from: Member, terms: &str) {
        if self.accepts_terms(terms) {
            self.snapshots.hold_for_joiner(self.now);
            // It cannot beat before it is in step, which may take as long as its donor does.
            if self.roster.seat(from).is_some_and(|seat| seat.duty == Duty::Joining) {
                self.watch.hear(self.now, from);
            }
            // Its time of start is worked out from the last reading.
            if self.is_chair() {
                self.publish(Control::Clock(self.service_time()));
            }
            self.tell(from, Direct::Serving);
        } else {
            self.tell(from, Direct::Disagree { terms: self.terms() });
        }
    }

    fn admit(&mut self, nonce: u64, seat: Seat, donor: Member) {
        let (joiner, hosts) = (seat.member, self.options.hosts.len());
        if usize::from(seat.host) >= hosts {
            return;
        }
        self.reseat(|roster| {
            roster.seats.retain(|old| old.token != seat.token);
            roster.add(seat);
            roster.quorum = roster.quorum.max(majority(hosts).min(roster.hosts()));
        });
        self.date_seats();
        self.take_seat();
        self.watch.hear(self.now, joiner);
        self.report_loss();
        if donor == self.view.me {
            self.tell(joiner, Direct::Welcome { nonce, tip: self.history.tip, roster: Box::new(self.roster.clone()) });
        }
        self.snapshots.start_new_chain();
        if self.is_leader() || self.roster.quorum > 1 {
            self.beat();
        }
        if self.is_leader() {
            self.publish(Control::Batch(self.executor.finished()));
        }
    }

    pub(super) fn evict(&mut self, member: Member, reason: &str, removal: Removal) -> Step {
        let Some(seat) = self.roster.seat(member).cloned() else { return Ok(()) };
        if matches!(removal, Removal::Planned | Removal::Unsound)
            && seat.duty == Duty::Ready
            && self.roster.ready().count() == 1
        {
            self.note(format!("{} is the last that is up to date, so it stays, although {reason}", self.name(&seat)));
            return Ok(());
        }
        let (kind, fate) = match removal {
            Removal::Leaving { .. } => (EventKind::Leave, "has left"),
            Removal::Planned => (EventKind::Leave, "was removed"),
            Removal::Unsound | Removal::Silent => (EventKind::Fault, "was removed"),
        };
        if seat.token == self.seat.token {
            self.history.commit(self.history.tip.index)?;
            return Err(Exit::Rebuild(format!("it was removed, because {reason}")));
        }
        self.event(kind, format!("{} {fate}, because {reason}", self.name(&seat)));
        // Supervisors do not wait before they replace one that is listed, which a server that keeps exiting needs.
        if removal != (Removal::Leaving { was_told: false }) {
            self.notes.removed(self.now, &seat);
        }
        if removal == Removal::Unsound {
            self.snapshots.distrust_last();
        }
        self.unseat(|other| other.member == member)
    }

    pub(super) fn follow_view(&mut self, view: &View) -> Step {
        for seat in self.roster.seats.clone().iter().filter(|seat| !view.contains(seat.member)) {
            self.event(EventKind::Fault, format!("{} is gone", self.name(seat)));
            self.meters.crashed(self.now, seat, self.roster.leader());
        }
        if view.network {
            return self.call_election(0);
        }
        self.unseat(|seat| !view.contains(seat.member))?;
        if self.is_serving() {
            self.drop_departed_callers(view);
        }
        Ok(())
    }

    pub(super) fn unseat(&mut self, leaves: impl Fn(&Seat) -> bool) -> Step {
        if self.roster.seats.iter().any(&leaves) {
            let before = self.roster.hosts();
            self.reseat(|roster| roster.seats.retain(|seat| !leaves(seat)));
            if self.roster.hosts() < self.roster.quorum.min(before) {
                return self.call_election(0);
            }
        }
        Ok(())
    }

    /// Changes the roster, and has callers send again if a reply or a host's word may be missing.
    fn reseat(&mut self, change: impl FnOnce(&mut crate::roster::Roster)) {
        let heads = |this: &Self| (this.roster.leader().map(|it| it.token), this.roster.chair().map(|it| it.token));
        let before = heads(self);
        change(&mut self.roster);
        self.take_seat();
        let after = heads(self);
        if before.0 != after.0 {
            self.leader_changed();
        }
        if before != after || self.roster.quorum > 1 || self.history.ledger.setting.style == Style::Voting {
            self.new_term();
        }
    }

    pub(super) fn new_term(&mut self) {
        self.roster.term += 1;
        self.greet_callers();
    }

    pub(super) fn greet_callers(&mut self) {
        if self.is_chair() {
            let packet = Direct::Here(self.here()).encode();
            for to in self.view.members.clone() {
                if self.roster.seat(to).is_none() {
                    self.act(Action::Send { to, packet: packet.clone(), call: None });
                }
            }
        }
    }
}
