//! A server that shuts down. From then on it speaks for nobody: its replies would say that the objects are gone, and
//! its calls that the service is.
//!
//! One that was told to by a signal leaves at once. One that does so by itself first reports which requests may have
//! been the cause; see `inquiry` and `trial`.

use super::run::Progress;
use super::sequence::Removal;
use super::{Action, Exit, Replica, Step};
use crate::history::BATCH;
use crate::ids::{CallId, Index, Member};
use crate::report::EventKind;
use crate::roster::Seat;
use crate::store::{Store, StoreError};
use crate::wire::{Control, Entry, Logged, Outcome};
use giop::Digest;
use std::time::Duration;

/// For the request that has made the server shut down to be answered.
const TO_REPLY: Duration = Duration::from_secs(1);
/// Longer than a caller takes to report what its client has seen, which the log must still get.
const LINGER: Duration = Duration::from_millis(50);
/// A signal that may mean "reload" or "stop" has shown which by then.
const WARY_FOR: Duration = Duration::from_secs(2);
/// How far the log is searched for more rejections.
const MAX_SEARCH: u64 = 1 << 17;

#[derive(Default)]
pub struct Ending {
    stage: Stage,
    wary_until: Duration,
    /// Since when it waits for the log to take its list of rejected calls. No other holder may be there to log it.
    spoilt: Option<Duration>,
}

#[derive(Default, Clone, Copy)]
enum Stage {
    #[default]
    Running,
    /// Since then, it waits for the requests at hand.
    Finishing(Duration),
    /// Since then, it has said what it knows.
    Lingering(Duration),
}

impl Ending {
    pub fn is_spoilt(&self) -> bool {
        self.spoilt.is_some()
    }

    pub fn has_begun(&self) -> bool {
        !matches!(self.stage, Stage::Running)
    }
}

impl<S: Store> Replica<S> {
    /// The server has been told to stop, for this reason.
    pub fn leave(&mut self, reason: String) {
        self.guarded(|this| this.depart(reason, true));
    }

    /// The server has had a signal at which some stop and others go on.
    pub fn beware(&mut self) {
        self.ending.wary_until = self.now.steady + WARY_FOR;
    }

    /// The server has closed its last listener, or exits.
    pub fn resign(&mut self) {
        if self.may_be_ending() {
            self.leave("it has had a signal".into());
        } else if !self.ending.has_begun() {
            self.ending.stage = Stage::Finishing(self.now.steady);
            self.guarded(Self::mind_ending);
        }
    }

    /// Whether the server has shut down by itself in the middle of a request, and never answered it.
    pub fn has_died_in_request(&self) -> bool {
        self.is_ending() && self.is_finishing()
    }

    fn is_finishing(&self) -> bool {
        self.executor.runs.iter().any(|run| run.alone && matches!(run.progress, Progress::Running))
    }

    pub(super) fn is_ending(&self) -> bool {
        self.ending.has_begun()
    }

    /// While this holds, exceptions and calls outside any request are held back.
    pub(super) fn may_be_ending(&self) -> bool {
        self.now.steady < self.ending.wary_until
    }

    pub(super) fn mind_ending(&mut self) -> Step {
        if self.ending.spoilt.is_some_and(|since| self.now.since(since) >= TO_REPLY) {
            return self.give_up_spoilt();
        }
        match self.ending.stage {
            Stage::Running => {}
            _ if !self.is_serving() => return self.depart(String::new(), false),
            Stage::Finishing(since) if self.is_finishing() && self.now.since(since) < TO_REPLY => {}
            Stage::Finishing(since) => {
                self.ending.stage = Stage::Lingering(self.now.steady);
                match self.explain_exit(since) {
                    Some(entry) => self.act(Action::Publish(entry.encode())),
                    None => return self.depart(self.last_deed(), false),
                }
            }
            Stage::Lingering(since) if self.now.since(since) >= LINGER => return self.depart(self.last_deed(), false),
            Stage::Lingering(_) => {}
        }
        Ok(())
    }

    fn give_up_spoilt(&mut self) -> Step {
        self.history.commit(self.history.tip.index)?;
        Err(Exit::Rebuild("it has run calls that a server turned away as it shut down".into()))
    }

    fn last_deed(&self) -> String {
        let after =
            self.trial.last_operation().map_or(String::new(), |operation| format!(" after a call of '{operation}'"));
        format!("its server has shut down by itself{after}")
    }

    fn depart(&mut self, reason: String, was_told: bool) -> Step {
        if self.is_serving() {
            // No other holder is there to say so.
            if self.roster.seats.len() == 1 {
                self.event(EventKind::Leave, format!("{} has left, because {reason}", self.name(&self.seat)));
            }
            self.publish(Control::Leave { reason, was_told });
        }
        self.step_out().and(Err(Exit::Resigned))
    }

    pub(super) fn hear_leave(&mut self, from: Member, reason: &str, was_told: bool) -> Step {
        self.evict(from, reason, Removal::Leaving { was_told })
    }

    /// These leave together, since their servers are about to be stopped.
    pub(super) fn dismiss(&mut self, seats: &[Seat], reason: &str) -> Step {
        for seat in seats {
            self.event(EventKind::Leave, format!("{} has left, because {reason}", self.name(seat)));
            self.notes.removed(self.now, seat);
        }
        if seats.iter().any(|seat| seat.token == self.seat.token) {
            return self.step_out().and(Err(Exit::Resigned));
        }
        self.unseat(|other| seats.iter().any(|seat| seat.member == other.member))
    }

    /// A client was told that there is no servant, where this replica has run the request. So the answer came from a
    /// server that was shutting down, and that request and those that met the same must be left out.
    pub(super) fn undo_rejected(&mut self, first: CallId, digest: Digest) -> Step {
        let (mut calls, mut from) = (vec![first], self.executor.applied.index);
        let end = self.history.tip.index.min(Index(from.0 + MAX_SEARCH));
        while from <= end
            && let entries = self.history.store.read(from, BATCH)?
            && let Some(last) = entries.last()
        {
            from = last.tip.index.next();
            for stored in entries.into_iter().take_while(|it| it.tip.epoch == self.executor.applied.epoch) {
                let logged = Logged::decode(stored.bytes).map_err(StoreError::from)?;
                let Some((conn, seen)) = logged.seen() else { continue };
                let alike = seen.iter().filter(|seen| seen.digest == digest.to_bits());
                calls.extend(alike.map(|seen| CallId { conn, number: seen.number }).filter(|id| *id != first));
            }
        }
        self.act(Action::Publish(Entry::Rejected(calls).encode()));
        self.ending.spoilt = Some(self.now.steady);
        Ok(())
    }

    /// Called when one of the entries about a server's exit has been logged.
    pub(super) fn note_exit(&mut self, entry: &Entry, is_own: bool) -> Step {
        match entry {
            Entry::Fatal { index, operation, .. } => {
                let text = format!(
                    "the server exits after a call of '{operation}', so that call is left out of replays, and the \
                     service goes on with the state from before it"
                );
                self.event(EventKind::Note, text);
                if let Some(accused) = self.trial.convict(*index) {
                    if is_own && accused.has_farewell {
                        self.repeat_start_up();
                    }
                } else if self.executor.applied.index >= *index && !self.is_ending() {
                    return Err(Exit::Rebuild(format!(
                        "it has run a call of '{operation}' that makes the server exit"
                    )));
                }
            }
            Entry::Rejected(calls) => {
                let text =
                    format!("{} calls that a server turned away as it shut down are left out of replays", calls.len());
                self.event(EventKind::Note, text);
                if self.ending.is_spoilt() {
                    return self.give_up_spoilt();
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// What a request that is left out is answered with.
    pub(super) fn skipped(&self, id: CallId) -> Option<Outcome> {
        self.history.ledger.skipped.get(&id).cloned().or_else(|| self.trial.left_out(id))
    }
}
