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
/// After losing ground under the hardest brake for this long, a joiner leaves the service alone for `RESPITE`.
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
    losing_since: Option<Duration>,
    gave_up: Option<Duration>,
    /// What each joiner has asked for, and until when.
    brakes: BTreeMap<Member, (u8, Duration)>,
    free_at: Duration,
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
            (pace.lap, pace.wanted, pace.losing_since) = (None, 0, None);
            return 0;
        }
        let here = (now.steady, self.executor.finished(), self.history.tip.index);
        let (began, finished, end) = *pace.lap.get_or_insert(here);
        let (done, added) = (here.1.since(finished), here.2.since(end));
        if now.since(began) < LAP.0 || done < LAP.1 {
            return if now.since(began) < STUCK { pace.wanted } else { 0 };
        }
        pace.lap = Some(here);
        let is_losing = pace.wanted == HARDEST && added >= done;
        pace.losing_since = is_losing.then(|| pace.losing_since.unwrap_or(began));
        // A brake is a last resort, but once it is on, it is to be over soon.
        if 3 * added > 2 * done || pace.wanted > 0 && 2 * added > done {
            pace.wanted = HARDEST.min(pace.wanted + 1);
        } else if 5 * added < done {
            pace.wanted = pace.wanted.saturating_sub(1);
        }
        let is_hopeless = pace.losing_since.is_some_and(|since| now.since(since) >= HOPELESS);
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
    }

    /// Earns the rest that follows a request. The time of a concurrent one is mostly waiting, and does not count.
    pub(super) fn charge(&mut self, run: &Run) {
        let Some(brake) = self.pace.brakes.values().map(|(brake, _)| *brake).max() else { return };
        if run.alone && run.index().is_some() {
            let (share, from) = (1 << brake, self.pace.free_at.max(run.since.saturating_sub(CREDIT)));
            self.pace.free_at = (from + self.now.since(run.since) * share).min(self.now.steady + LONGEST_REST * share);
        }
    }

    /// Holding a request back slows nobody once its client has an answer, and must not cost it a deadline.
    pub(super) fn must_wait(&self, request: &Request) -> bool {
        let waited = || Duration::from_nanos(self.now.wall.saturating_sub(request.time));
        self.pace.is_braked()
            && self.now.steady < self.pace.free_at
            && self.executor.waiting.contains_key(&request.id)
            && self.history.ledger.policy.deadlines.iter().all(|(_, deadline)| waited() < deadline / 2)
    }
}
