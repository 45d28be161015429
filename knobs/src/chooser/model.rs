//! Estimates of what a crash costs under a setting. `docs/knobs.md` states the assumptions.
//!
//! Times are seconds. Only the four exactly rounded operations are used, so that replicas on
//! different machines get the same bits.

use std::time::Duration;

use crate::{Availability, Measurement, Policy, Setting, StateSource, Style};

/// For the kernel to report a death on one host.
const DETECTION: f64 = 0.001;
/// For a supervisor to start a process, until one has been measured.
const START: f64 = 0.25;
/// For a person to start one.
const MANUAL_START: f64 = 900.0;
/// Entries a second, until a replay has been measured.
const REPLAY_RATE: f64 = 5000.0;
/// Bytes of state a second, until a checkpoint has been measured.
const LOAD_RATE: f64 = 100e6;
const MTBF: f64 = 86_400.0;
/// Fewer crashes than this say too little about their rate.
const ENOUGH_CRASHES: u32 = 3;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// A service as it was last measured.
#[derive(Clone, Copy)]
pub(super) struct Model<'a> {
    pub policy: &'a Policy,
    pub m: &'a Measurement,
}

fn seconds(measured: Option<Duration>) -> f64 {
    measured.unwrap_or_default().as_secs_f64()
}

impl Model<'_> {
    fn replay_rate(self) -> f64 {
        self.m.replay_rate.filter(|rate| *rate > 0.0).unwrap_or(REPLAY_RATE.max(self.m.request_rate))
    }

    /// To replay what arrives between two checkpoints.
    fn catch_up(self, setting: &Setting) -> f64 {
        if self.policy.state == StateSource::None {
            return 0.0;
        }
        let by_time = self.m.request_rate.max(0.0) * setting.checkpoint_interval.as_secs_f64();
        setting.checkpoint_every.map_or(by_time, |every| by_time.min(every as f64)) / self.replay_rate()
    }

    /// From a crash until a new process is up to date.
    fn recovery(self, setting: &Setting) -> f64 {
        let state = match self.policy.state {
            StateSource::None => 0.0,
            StateSource::Replay => self.m.log_length as f64 / self.replay_rate(),
            StateSource::Checkpointable => {
                self.m.checkpoint_time.map_or(self.m.state_size as f64 / LOAD_RATE, |time| time.as_secs_f64())
                    + self.catch_up(setting)
            }
        };
        match (self.m.supervised, self.m.recovery_time) {
            (false, _) => MANUAL_START + state,
            (true, Some(measured)) => measured.as_secs_f64().max(DETECTION + state),
            (true, None) => DETECTION + START + state,
        }
    }

    /// How long clients wait when the replica that answers crashes at the worst moment.
    pub fn pause(self, setting: &Setting) -> f64 {
        let measured = seconds(self.m.failover_time);
        match setting.style {
            _ if setting.processes() <= 1 => self.recovery(setting),
            Style::Active | Style::Voting => 0.0,
            Style::SemiActive => measured.max(DETECTION),
            Style::WarmPassive | Style::ColdPassive => measured.max(DETECTION + self.catch_up(setting)),
        }
    }

    /// One replica's mean time between failures: as stated, unless experience is worse.
    pub fn mtbf(self, knob: &Availability) -> f64 {
        let enough = self.m.crashes >= ENOUGH_CRASHES && !self.m.observed.is_zero();
        let observed = enough.then(|| self.m.observed.as_secs_f64() / f64::from(self.m.crashes));
        let stated = knob.replica_mtbf.map(|mtbf| mtbf.as_secs_f64());
        stated.into_iter().chain(observed).reduce(f64::min).unwrap_or(MTBF)
    }

    /// The share of time without an answer: too few replicas up, or a failover under way.
    pub fn unavailability(self, knob: &Availability, setting: &Setting) -> f64 {
        let (mtbf, recovery, count) = (self.mtbf(knob), self.recovery(setting), setting.processes());
        let down = recovery / (mtbf + recovery);
        let needed = if setting.style == Style::Voting { count / 2 + 1 } else { 1 };
        let too_few: f64 = (0..needed).map(|up| chance_of_exactly(up, count, down)).sum();
        let failing_over = if count > 1 { self.pause(setting) / mtbf } else { 0.0 };
        (too_few + failing_over).min(1.0)
    }

    /// The checkpoint interval at which replay takes about half of `max_outage`, at most `own`.
    ///
    /// `current` is kept while it is near that, so that a wavering rate changes nothing.
    pub fn checkpoint_interval(self, max_outage: Duration, own: Duration, current: Duration) -> Duration {
        if self.m.request_rate <= 0.0 || self.policy.state == StateSource::None {
            return own;
        }
        let ideal = (max_outage.as_secs_f64() / 2.0 - DETECTION) * self.replay_rate() / self.m.request_rate;
        // Checkpoints may take up to half of the primary's time.
        let shortest = SHORTEST_INTERVAL.max(self.m.checkpoint_time.unwrap_or_default().saturating_mul(2)).min(own);
        let near = current.as_secs_f64() <= ideal * 1.5 && ideal < current.as_secs_f64() * 3.0;
        if near && (shortest..=own).contains(&current) {
            return current;
        }
        let ladder = (1..7).flat_map(|power| [1, 2, 5].map(|step| Duration::from_millis(step * 10_u64.pow(power))));
        let steps = ladder.chain([own]).filter(|step| (shortest..=own).contains(step));
        steps.clone().filter(|step| step.as_secs_f64() <= ideal).max().or(steps.min()).unwrap_or(own)
    }
}

/// The chance that exactly `up` of `count` replicas are up, if each is `down` independently.
fn chance_of_exactly(up: u32, count: u32, down: f64) -> f64 {
    let factor = |i: u32| if i < up { (1.0 - down) * f64::from(count - i) / f64::from(i + 1) } else { down };
    (0..count).map(factor).product()
}
