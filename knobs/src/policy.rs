//! Everything about a service that all replicas must agree on.
//!
//! A policy travels in the stream and is stored in logs. So it holds no paths or commands, and new
//! fields go at the end of a struct, where older records get their default.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Deadlines, Durability, MAX_REPLICAS, Patterns, Profile, Rule, Setting, StateSource, Style, show_bandwidth,
    show_duration, show_share,
};

/// A service's own setting, the facts about its server, and what it must achieve.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    /// In force when no knob, rule or operator says otherwise.
    pub setting: Setting,
    pub state: StateSource,
    pub durability: Durability,
    /// Whether checkpoints use `get_update` and `set_update`.
    pub incremental: bool,
    /// Operations that need not be logged.
    pub read_only: Patterns,
    /// Operations that later requests do not wait for.
    pub concurrent: Patterns,
    /// Operations whose replies may differ between replicas, and are not compared.
    pub unchecked: Patterns,
    pub deadlines: Deadlines,
    /// How long calls wait while there is no replica.
    pub recovery_timeout: Duration,
    /// A replica that grows beyond this many bytes is replaced.
    pub max_memory: Option<u64>,
    /// A replica that is older than this is replaced.
    pub max_age: Option<Duration>,
    /// The contract.
    pub knobs: Knobs,
    /// Weaker contracts, tried in order.
    pub fallbacks: Vec<Fallback>,
    pub rules: Vec<Rule>,
    /// How long the knobs must want a change before it is made.
    pub hold: Duration,
    /// Files, addresses, programs and outgoing operations that every replica and every replay may repeat.
    #[serde(skip_serializing_if = "Patterns::is_empty")]
    pub repeatable: Patterns,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            setting: Setting::default(),
            state: StateSource::default(),
            durability: Durability::default(),
            incremental: false,
            read_only: Patterns::default(),
            concurrent: Patterns::default(),
            unchecked: Patterns::default(),
            deadlines: Deadlines::default(),
            recovery_timeout: Duration::from_secs(30),
            max_memory: None,
            max_age: None,
            knobs: Knobs::default(),
            fallbacks: Vec::new(),
            rules: Vec::new(),
            hold: Duration::from_secs(2),
            repeatable: Patterns::default(),
        }
    }
}

impl Policy {
    /// The knobs, then each fallback with its name.
    pub(crate) fn contracts(&self) -> impl Iterator<Item = (Option<&str>, &Knobs)> {
        let fallbacks = self.fallbacks.iter().map(|fallback| (Some(fallback.name.as_str()), &fallback.knobs));
        std::iter::once((None, &self.knobs)).chain(fallbacks)
    }

    /// Refuses a setting that cannot work for this service, with the reason.
    pub fn check(&self, setting: &Setting) -> Result<(), String> {
        let Setting { style, replicas, .. } = *setting;
        if !(1..=MAX_REPLICAS).contains(&replicas) {
            return Err(format!("replicas = {replicas} cannot work; use 1 to {MAX_REPLICAS}"));
        }
        if style == Style::ColdPassive && self.durability == Durability::Memory && self.state != StateSource::None {
            return Err(
                "cold-passive cannot work with durability = \"memory\": the state would die with the only process; \
                 use durability = \"disk\" or another style"
                    .to_owned(),
            );
        }
        if style == Style::Voting && replicas < 3 {
            return Err(format!("voting with replicas = {replicas} cannot outvote a wrong answer; use 3 or more"));
        }
        let timers = [
            ("checkpoint.interval", setting.checkpoint_interval),
            ("fault_timeout", setting.fault_timeout),
            ("monitor_interval", setting.monitor_interval),
        ];
        match timers.into_iter().find(|(_, period)| period.is_zero()) {
            Some((key, _)) => Err(format!("{key} = \"0s\" cannot work; use \"1ms\" or more")),
            None => Ok(()),
        }
    }
}

/// What a service must achieve. Together, the knobs are a contract.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Knobs {
    pub scalability: Option<Scalability>,
    pub availability: Option<Availability>,
    pub real_time: Option<RealTime>,
    pub faults: Option<Faults>,
}

impl Knobs {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// One line for each knob that is set.
    pub fn describe(&self) -> Vec<String> {
        let lines = [
            self.scalability.as_ref().map(|knob| format!("scalability: {knob}")),
            self.availability.as_ref().map(|knob| format!("availability: {knob}")),
            self.real_time.as_ref().map(|knob| format!("real_time: {knob}")),
            self.faults.as_ref().map(|knob| format!("faults: {knob}")),
        ];
        lines.into_iter().flatten().collect()
    }
}

/// A weaker contract. It stands alone: it inherits no knob from the service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Fallback {
    pub name: String,
    pub knobs: Knobs,
}

/// As many replicas as limits on latency and bandwidth allow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scalability {
    pub max_latency: Duration,
    /// Bytes a second.
    pub max_bandwidth: f64,
    /// From 0 (only bandwidth costs) to 1 (only latency does).
    pub latency_weight: f64,
    pub profile: Profile,
}

impl Scalability {
    /// The weighted share of the two limits that a setting uses.
    pub fn cost(&self, latency_us: f64, bandwidth_mb_s: f64) -> f64 {
        let (latency, bandwidth) = self.shares(latency_us, bandwidth_mb_s);
        self.latency_weight * latency + (1.0 - self.latency_weight) * bandwidth
    }

    /// Latency and bandwidth, each as a share of its limit.
    pub(crate) fn shares(&self, latency_us: f64, bandwidth_mb_s: f64) -> (f64, f64) {
        (latency_us / (self.max_latency.as_nanos() as f64 / 1e3), bandwidth_mb_s / (self.max_bandwidth / 1e6))
    }
}

impl fmt::Display for Scalability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the most replicas within {} and {}",
            show_duration(self.max_latency),
            show_bandwidth(self.max_bandwidth)
        )
    }
}

/// The share of time for which the service must answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Availability {
    /// Between 0 and 1.
    pub target: f64,
    /// One replica's mean time between failures, if it is known.
    pub replica_mtbf: Option<Duration>,
}

impl fmt::Display for Availability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at least {}", show_share(self.target))?;
        self.replica_mtbf.map_or(Ok(()), |mtbf| write!(f, " with a replica failing every {}", show_duration(mtbf)))
    }
}

/// Bounds on latency and on the pause after a crash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RealTime {
    pub deadline: Option<Duration>,
    /// The percentage of calls that must meet the deadline.
    pub percentile: f64,
    pub max_outage: Option<Duration>,
}

impl fmt::Display for RealTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.deadline.map(|time| format!("{}% of calls within {}", self.percentile, show_duration(time))),
            self.max_outage.map(|time| format!("at most {} of pause at a crash", show_duration(time))),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

/// How many replicas may fail at the same time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Faults {
    /// Those that stop.
    pub crash: u32,
    /// Those that answer wrongly.
    pub value: u32,
}

impl Faults {
    /// The fewest processes that mask these faults in a style, or `None` if no number does.
    pub(crate) fn processes_needed(&self, style: Style) -> Option<u32> {
        match style {
            // The right answers must be a majority of the replicas that the crashes leave.
            Style::Voting => Some(self.value.saturating_mul(2).saturating_add(self.crash).saturating_add(1)),
            _ => (self.value == 0).then(|| self.crash.saturating_add(1)),
        }
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mask {} crashed and {} wrong at once", self.crash, self.value)
    }
}
