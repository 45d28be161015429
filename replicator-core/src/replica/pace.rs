//! Back-pressure for a joiner. It executes no faster than the service does, so it would never catch up with one that
//! is busy all the time.
//!
//! The joiner asks for a brake in its beats. Under a brake of `n`, replicas that answer clients spend one part in 2ⁿ of
//! their time on logged requests. A brake changes when a request runs, never whether or in which order.

use super::Replica;
use super::run::Run;
use crate::ids::{Index, Member};
use crate::roster::Duty;
use crate::store::Store;
use crate::wire::Request;
use std::collections::BTreeMap;
use std::time::Duration;

const HARDEST: u8 = 4;
/// A brake holds this long after the beat that asked for it, so that a joiner that stops takes its brake along.
const LEASE: Duration = Duration::from_secs(1);
/// The least time and the fewest entries by which a joiner judges whether it gains.
const LAP: (Duration, u64) = (Duration::from_millis(200), 4);
/// A joiner that finishes no lap in this time is stuck, and a brake would not help it.
const STUCK: Duration = Duration::from_secs(10);
/// A joiner that has not gained in this time under the hardest brake leaves the service alone for `RESPITE`.
const HOPELESS: Duration = Duration::from_secs(30);
const RESPITE: Duration = Duration::from_secs(300);
/// Idle time that a replica may save up. It covers ticks that come late.
const CREDIT: Duration = Duration::from_millis(10);
/// Times 2ⁿ, the longest rest, so that one long call is not paid for many times over.
const LONGEST_REST: Duration = Duration::from_millis(25);

#[derive(Default)]
pub struct Pace {
    /// When the joiner's lap began, what it had finished then, and where the log ended.
    lap: Option<(Duration, Index, Index)>,
    wanted: u8,
    /// When the hardest brake went on trial, and how far behind the joiner was then.
    trial: Option<(Duration, u64)>,
    gave_up: Option<Duration>,
    /// What each joiner has asked for, and until when.
    brakes: BTreeMap<Member, (u8, Duration)>,
    free_at: Duration,
    /// When requests came under a brake. The time that they carry is by another host's clock.
    arrivals: BTreeMap<Index, Duration>,
}

impl Pace {
    pub fn has_given_up(&self) -> bool {
        self.gave_up.is_some()
    }

    pub fn is_braked(&self) -> bool {
        !self.brakes.is_empty()
    }

    pub fn release(&mut self, joiner: Member) {
        self.brakes.remove(&joiner);
    }
}

impl<S: Store> Replica<S> {
    /// The brake to ask for in this beat.
    pub(super) fn wanted_brake(&mut self) -> u8 {
        let (now, pace) = (self.now, &mut self.pace);
        pace.gave_up.take_if(|since| now.since(*since) >= RESPITE);
        // Older entries say nothing about the cost of those that come now.
        if self.seat.duty != Duty::Joining || !self.executor.has_passed_goal() || pace.has_given_up() {
            (pace.lap, pace.wanted, pace.trial) = (None, 0, None);
            return 0;
        }
        let here = (now.steady, self.executor.finished(), self.history.tip.index);
        let (began, finished, end) = *pace.lap.get_or_insert(here);
        let (done, added) = (here.1.since(finished), here.2.since(end));
        if now.since(began) < LAP.0 || done < LAP.1 {
            return if now.since(began) < STUCK { pace.wanted } else { 0 };
        }
        pace.lap = Some(here);
        let (gap, is_over) = (here.2.since(here.1), |since| now.since(since) >= HOPELESS);
        pace.trial.take_if(|(since, gap_then)| is_over(*since) && gap < *gap_then);
        let is_hopeless = pace.wanted == HARDEST && is_over(pace.trial.get_or_insert((now.steady, gap)).0);
        // A brake is a last resort, but once it is on, it is to be over soon.
        if 3 * added > 2 * done || pace.wanted > 0 && 2 * added > done {
            pace.wanted = HARDEST.min(pace.wanted + 1);
        } else if 5 * added < done {
            pace.wanted = pace.wanted.saturating_sub(1);
        }
        let name = self.name(&self.seat);
        if is_hopeless {
            (self.pace.gave_up, self.pace.wanted) = (Some(now.steady), 0);
            self.announce(format!("{name} cannot catch up; lower the load, or give it a faster host"));
        } else if self.pace.wanted > 0 {
            self.announce(format!("calls are slowed so that {name} can catch up"));
        }
        self.pace.wanted
    }

    pub(super) fn hear_brake(&mut self, from: Member, brake: u8) {
        if brake > 0 && self.roster.seat(from).is_some_and(|seat| seat.duty == Duty::Joining) {
            self.pace.brakes.insert(from, (brake.min(HARDEST), self.now.steady + LEASE));
        } else {
            self.pace.release(from);
        }
    }

    pub(super) fn mind_brakes(&mut self) {
        self.pace.brakes.retain(|member, (_, until)| self.now.steady < *until && self.roster.seat(*member).is_some());
        let next = self.executor.applied.index.next();
        self.pace.arrivals = if self.pace.is_braked() { self.pace.arrivals.split_off(&next) } else { BTreeMap::new() };
    }

    /// Called when a request has been appended to the log.
    pub(super) fn note_arrival(&mut self) {
        if self.pace.is_braked() && self.is_replier() {
            self.pace.arrivals.insert(self.history.tip.index, self.now.steady);
        }
    }

    /// Earns the rest that follows a request. The time of a concurrent one is mostly waiting, and does not count.
    pub(super) fn charge(&mut self, run: &Run) {
        let Some(brake) = self.pace.brakes.values().map(|(brake, _)| *brake).max() else { return };
        if run.alone && run.index().is_some() {
            let (share, from) = (1 << brake, self.pace.free_at.max(run.since.saturating_sub(CREDIT)));
            self.pace.free_at = (from + self.now.since(run.since) * share).min(self.now.steady + LONGEST_REST * share);
        }
    }

    /// Holding a request back slows nobody once its client has an answer, and must not make its caller give it up.
    pub(super) fn must_wait(&self, index: Index, request: &Request) -> bool {
        let policy = &self.history.ledger.policy;
        let patience = || policy.deadlines.iter().map(|(_, it)| it).fold(policy.recovery_timeout, Duration::min) / 2;
        self.pace.is_braked()
            && self.now.steady < self.pace.free_at
            && self.executor.waiting.contains_key(&request.id)
            && self.pace.arrivals.get(&index).is_some_and(|arrived| self.now.since(*arrived) < patience())
    }
}
