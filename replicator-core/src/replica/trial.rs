//! One replica's part in an inquiry into an exit of the server: resting between the suspects, and saying what came
//! of it. `inquiry` gives the reasoning.

use super::{Action, Exit, Replica, Step};
use crate::ids::{CallId, Index, Now};
use crate::inquiry::{Accused, Finding, Suspects};
use crate::ledger::push_bounded;
use crate::roster::Duty;
use crate::store::Store;
use crate::wire::{Entry, Outcome};
use giop::Message;
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The requests of this time before an exit are suspects, four times as many after each inquiry in vain.
const WINDOW: Duration = Duration::from_millis(300);
const MAX_WIDENINGS: u32 = 3;
/// Failing those, the last request is one if it came this long before the exit.
const IDLE_WINDOW: Duration = Duration::from_secs(2);
/// An exit that comes later than this after a request is never blamed on it.
const LONGEST_EXIT: Duration = Duration::from_secs(10);
/// A process that exits this soon after its start may have met the same request as the one before it.
const YOUNG: Duration = Duration::from_secs(60);
const MARGIN: Duration = Duration::from_millis(100);
const MAX_REST: Duration = Duration::from_secs(30);
const SAMPLE_EVERY: Duration = Duration::from_millis(50);
const MAX_SAMPLES: usize = 512;
/// A request unlike these many before it is the likeliest cause, and is tried by itself.
const USUAL: u64 = 1000;
const MAX_UNUSUAL: u32 = 4;
/// The rest are tried in this many parts.
const PARTS: u64 = 4;

struct Last {
    id: CallId,
    index: Index,
    request: Message,
    reply: Option<Message>,
    began: Duration,
    at: Duration,
}

#[derive(Default)]
pub struct Trial {
    /// When it began some of the latest requests.
    samples: VecDeque<(Duration, Index)>,
    last: Option<Last>,
    round: Round,
    /// It has taken part in a trial of the open inquiry, which another replica may have ended.
    is_involved: bool,
    /// Where the log ended when it was last on trial.
    doubt_ends: Index,
    /// The accused request, if this replica has left it out before the verdict.
    left_out: Option<Accused>,
    /// When the server last made a call, or tried to, that a farewell may consist of.
    last_call: Option<Duration>,
}

/// What it has done in the trial with this number.
#[derive(Default)]
struct Round {
    number: u64,
    kinds: BTreeSet<u64>,
    unusual: u32,
    takes_part: bool,
    resting_since: Option<Duration>,
    /// It has lived through a rest after this entry, and begun so many requests since.
    survived: Option<(Index, u64)>,
    /// The request that it has begun last is tried by itself.
    rests_next: bool,
    /// The suspect that it has decided to begin, once any rest is over.
    next: Index,
    is_over: bool,
}

impl Round {
    /// True if the rest goes on.
    fn rest(&mut self, now: Now, length: Duration, applied: Index) -> bool {
        if self.resting_since.take_if(|since| now.since(*since) >= length).is_some() {
            self.survived = Some((applied, 0));
        }
        self.resting_since.is_some()
    }
}

impl Trial {
    pub fn begin(&mut self, now: Now, id: CallId, index: Index, request: &Message) {
        if self.samples.back().is_none_or(|(at, _)| now.since(*at) >= SAMPLE_EVERY) {
            push_bounded(&mut self.samples, (now.steady, index), MAX_SAMPLES);
        }
        self.last = Some(Last { id, index, request: request.clone(), reply: None, began: now.steady, at: now.steady });
        self.round.survived.iter_mut().for_each(|(_, begun)| *begun += 1);
    }

    pub fn finish(&mut self, now: Now, id: CallId, reply: Option<&Message>) {
        if let Some(last) = self.last.as_mut().filter(|last| last.id == id) {
            (last.reply, last.at) = (reply.cloned(), now.steady);
        }
    }

    pub fn note_call(&mut self, now: Now) {
        self.last_call = Some(now.steady);
    }

    pub fn left_out(&self, id: CallId) -> Option<Outcome> {
        let accused = self.left_out.as_ref().filter(|accused| accused.id == id)?;
        Some(accused.reply.clone().map_or(Outcome::Dropped, Outcome::Answer))
    }

    /// The request at `index` is fatal. Returns it if this replica has left it out already.
    pub fn convict(&mut self, index: Index) -> Option<Accused> {
        self.left_out.take_if(|accused| accused.index == index)
    }

    pub fn last_operation(&self) -> Option<String> {
        let operation = self.last.as_ref()?.request.operation();
        (!operation.is_empty()).then(|| operation.escape_ascii().to_string())
    }

    /// Those that it has begun within `window` before `exit`, or else the last if that was within `idle_window`.
    fn suspects(&self, exit: Duration, window: Duration, idle_window: Duration) -> Option<Suspects> {
        let last = self.last.as_ref().filter(|last| exit.saturating_sub(last.at) <= idle_window.max(window))?;
        let recent = self.samples.iter().find(|(at, _)| exit.saturating_sub(*at) <= window + SAMPLE_EVERY);
        let (at, first) = recent.copied().unwrap_or((last.at, last.index));
        let rest = (exit.saturating_sub(at).mul_f32(1.25) + MARGIN).min(MAX_REST);
        Some(Suspects { after: Index(first.0 - 1), upto: last.index, rest, is_singled_out: false })
    }
}

fn kind_of(request: &Message) -> u64 {
    xxh3_64_with_seed(request.operation(), xxh3_64(request.object_key().unwrap_or_default()))
}

impl<S: Store> Replica<S> {
    fn due_trial(&mut self) -> Option<Suspects> {
        if self.is_on_trial() {
            self.trial.doubt_ends = self.history.tip.index;
        }
        let due = self.history.ledger.inquiries.trial();
        self.trial.is_involved = due.is_some() && (self.trial.is_involved || self.trial.round.takes_part);
        let Some((number, suspects)) = due else {
            self.trial.round.takes_part = false;
            return None;
        };
        if self.trial.round.number != number {
            self.trial.round = Round { number, ..Round::default() };
        }
        Some(suspects)
    }

    /// Whether it must not be called on, since it may be about to exit.
    pub(super) fn is_on_trial(&self) -> bool {
        let Trial { round, is_involved, .. } = &self.trial;
        let is_under_way = |(number, _)| number != round.number || !round.is_over;
        (*is_involved || round.takes_part) && self.history.ledger.inquiries.trial().is_some_and(is_under_way)
    }

    /// Whether it may have run calls that the exiting server turned away. Their callers say so only later in the log,
    /// and until it has read that far, its state is fit to answer nobody.
    pub(super) fn is_state_in_doubt(&self) -> bool {
        self.is_on_trial() || self.executor.applied.index < self.trial.doubt_ends || self.ending.is_spoilt()
    }

    /// Whether the server that answered the last request may be shutting down, with no inquiry open yet.
    pub(super) fn may_exit_follow(&self) -> bool {
        Duration::from_nanos(self.service_time().saturating_sub(self.executor.ledger.clock)) < LONGEST_EXIT
    }

    /// Whether it has yet to reach the suspects. Only a joiner can be the control, so a backup must stay one.
    pub(super) fn has_trial_ahead(&self) -> bool {
        self.history.ledger.inquiries.trial().is_some_and(|(_, suspects)| self.executor.applied.index <= suspects.after)
    }

    /// Whether the request at `index`, which is the next, must wait for a rest.
    pub(super) fn rests_before(&mut self, index: Index, request: &Message) -> bool {
        let Some(Suspects { after, upto, rest, .. }) = self.due_trial() else { return false };
        let (round, kind) = (&mut self.trial.round, kind_of(request));
        if let Some((accused, reach)) = self.history.ledger.inquiries.accused() {
            // One that answers clients must not do so from a state that may yet prove wrong.
            if index == accused.index && self.seat.duty == Duty::Joining {
                (round.takes_part, self.trial.left_out) = (true, Some(accused.clone()));
            }
            return index > reach && self.is_on_trial();
        } else if index > upto {
            return self.is_on_trial();
        } else if index <= after {
            round.kinds.extend((after.since(index) < USUAL).then_some(kind));
            return false;
        }
        if std::mem::replace(&mut round.next, index) != index {
            let is_unusual = round.kinds.insert(kind) && round.unusual < MAX_UNUSUAL;
            let is_new_part = round.survived.is_none_or(|(at, _)| index.since(at) > upto.since(after).div_ceil(PARTS));
            if std::mem::replace(&mut round.rests_next, is_unusual) || is_unusual || is_new_part {
                round.resting_since = Some(self.now.steady);
            }
            (round.takes_part, round.unusual) = (true, round.unusual + u32::from(is_unusual));
        }
        round.rest(self.now, rest, self.executor.applied.index)
    }

    /// Ends the inquiry once it has outlived the last suspect.
    pub(super) fn mind_trial(&mut self) {
        let Some(Suspects { upto, rest, .. }) = self.due_trial() else { return };
        let (round, reach) = (&mut self.trial.round, self.history.ledger.inquiries.accused().map(|(_, reach)| reach));
        if round.is_over
            || self.executor.finished() < reach.unwrap_or(upto)
            || self.ending.has_begun()
            || self.ending.is_spoilt()
        {
            return;
        }
        if let Some(Accused { id, index, operation, reply, life, .. }) = self.trial.left_out.clone() {
            let has_rested = self.now.since(*round.resting_since.get_or_insert(self.now.steady)) >= rest;
            // It stays on trial until the verdict comes back, and repeats it in case it gets lost.
            if has_rested && self.now.since(self.born) >= life + (life / 2).min(4 * rest) {
                round.resting_since = None;
                self.act(Action::Publish(Entry::Fatal { id, index, operation, reply }.encode()));
            }
            return;
        }
        // One that ran the suspects along with the replica that has exited may only be a little slower.
        let rest = if round.takes_part { rest } else { 2 * rest + IDLE_WINDOW };
        round.resting_since.get_or_insert(self.now.steady);
        if !round.rest(self.now, rest, upto) {
            round.is_over = true;
            let finding = Finding::Cleared(round.number);
            self.act(Action::Publish(Entry::Finding(finding).encode()));
        }
    }

    /// The control's state is the service's only if the request that it has left out is found to be fatal.
    pub(super) fn check_verdict(&mut self) -> Step {
        let ledger = &self.history.ledger;
        let is_open = |own: &Accused| ledger.inquiries.accused().is_some_and(|(accused, _)| accused.id == own.id);
        match &self.trial.left_out {
            Some(own) if !is_open(own) && !ledger.skipped.contains_key(&own.id) && !self.is_ending() => {
                Err(Exit::Rebuild(format!("it has left out a call of '{}' that was cleared", own.operation)))
            }
            _ => Ok(()),
        }
    }

    /// What the log is to be told of the server's exit at the time `exit`, if a request may have caused it.
    pub(super) fn explain_exit(&mut self, exit: Duration) -> Option<Entry> {
        let (trial, inquiries) = (&self.trial, &self.history.ledger.inquiries);
        if trial.left_out.is_some() && inquiries.accused().is_some() {
            return Some(Entry::Finding(Finding::Cleared(trial.round.number)));
        }
        let (round, last) = (&trial.round, trial.last.as_ref()?);
        let is_young = self.now.since(self.born) < YOUNG;
        let widening = 4u32.pow(if is_young { inquiries.in_vain().min(MAX_WIDENINGS) } else { 0 });
        if !round.takes_part || round.is_over {
            let idle_window = if is_young { LONGEST_EXIT } else { IDLE_WINDOW };
            return trial.suspects(exit, WINDOW * widening, idle_window).map(|it| Entry::Finding(Finding::Exited(it)));
        }
        // Another replica has been quicker.
        let (number, old) = inquiries.trial().filter(|(number, _)| *number == round.number)?;
        let longer = (2 * old.rest).min(MAX_REST);
        let suspects = match round.survived {
            Some((_, 1)) if old.is_singled_out && old.upto == last.index => {
                let accused = Accused {
                    id: last.id,
                    index: last.index,
                    operation: trial.last_operation().unwrap_or_default(),
                    reply: last.reply.clone().map(Message::into_bytes),
                    life: if is_young { exit.saturating_sub(self.born) } else { Duration::ZERO },
                    has_farewell: trial.last_call.is_some_and(|at| at >= last.began),
                };
                return Some(Entry::Finding(Finding::Confirmed(number, accused)));
            }
            Some((after, 1)) => Suspects { after, upto: last.index, rest: longer, is_singled_out: true },
            Some((after, 2..)) => Suspects { after, upto: last.index, is_singled_out: false, ..old },
            // It has not begun any since it rested, so the cause lies further back.
            _ => Suspects { rest: longer, ..trial.suspects(exit, longer + WINDOW * widening, MAX_REST)? },
        };
        Some(Entry::Finding(Finding::Tried(number, suspects)))
    }
}
