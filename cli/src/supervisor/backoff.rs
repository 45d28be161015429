//! How long to wait before starting a server that keeps failing.

use std::time::{Duration, Instant};

/// Retries that are made at once: a request that crashes the server is set aside only after several crashes, and
/// clients wait until then.
const FREE_ROUNDS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A replica that has served for this long shows that the command works.
pub const PROVEN_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Backoff {
    rounds: u32,
    last_failure: Option<Instant>,
}

impl Backoff {
    /// Counts the failure of a process that `began` then. Those that were started together count once.
    pub fn fail(&mut self, began: Instant, could_serve: bool, now: Instant) {
        if self.last_failure.is_none_or(|last| began >= last) {
            (self.rounds, self.last_failure) = (self.rounds.saturating_add(1), Some(now));
        }
        if !could_serve {
            self.rounds = self.rounds.max(FREE_ROUNDS + 1);
        }
    }

    /// A process that `began` then has proved itself.
    pub fn succeed(&mut self, began: Instant) {
        if self.last_failure.is_some_and(|last| began >= last) {
            *self = Self::default();
        }
    }

    pub fn remaining(&self, now: Instant) -> Duration {
        let (Some(last), Some(doublings)) = (self.last_failure, self.rounds.checked_sub(FREE_ROUNDS + 1)) else {
            return Duration::ZERO;
        };
        (last + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << doublings.min(16)))).saturating_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pause, in milliseconds, after each of eight rounds in which three replicas die.
    fn pauses(backoff: &mut Backoff, could_serve: bool) -> Vec<u128> {
        let mut now = Instant::now();
        let round = |_| {
            let began = now;
            now += Duration::from_millis(5);
            (0..3).for_each(|_| backoff.fail(began, could_serve, now));
            backoff.remaining(now).as_millis()
        };
        (0..8).map(round).collect()
    }

    #[test]
    fn a_command_that_never_serves_waits_longer_each_time_up_to_a_limit() {
        assert_eq!(pauses(&mut Backoff::default(), false), [250, 500, 1000, 2000, 4000, 8000, 10_000, 10_000]);
    }

    #[test]
    fn a_server_that_crashes_after_joining_is_first_replaced_at_once() {
        assert_eq!(pauses(&mut Backoff::default(), true)[..5], [0, 0, 0, 250, 500]);
    }

    #[test]
    fn only_a_replica_started_after_the_failures_ends_the_pause() {
        let (mut backoff, before) = (Backoff::default(), Instant::now());
        let now = before + Duration::from_secs(1);
        backoff.fail(before, false, now);
        backoff.succeed(before);
        assert!(!backoff.remaining(now).is_zero());
        backoff.succeed(now);
        assert!(backoff.remaining(now).is_zero());
    }
}
