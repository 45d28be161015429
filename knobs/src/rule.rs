//! Plain thresholds.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{from_seconds, show_number};
use crate::{Measurement, Metric, Overrides, show_bandwidth, show_duration, show_share, show_size};

/// The side of a value on which a rule applies, in the unit of its [`Metric`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Threshold {
    Above(f64),
    Below(f64),
}

/// Holds some low-level knobs while a metric is beyond a threshold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub metric: Metric,
    pub threshold: Threshold,
    /// How long the metric stays on one side before the rule starts or stops to apply.
    pub hold: Duration,
    pub set: Overrides,
}

impl Rule {
    /// Whether the metric is beyond the threshold, and that comparison in words.
    pub(crate) fn test(&self, m: &Measurement) -> (bool, String) {
        let value = match self.metric {
            Metric::RequestRate => m.request_rate,
            Metric::Clients => f64::from(m.clients),
            Metric::Latency => m.latency.mean().unwrap_or_default().as_secs_f64(),
            Metric::Bandwidth => m.bandwidth,
            Metric::Cpu => m.cpu,
            Metric::Memory => m.memory as f64,
        };
        let (beyond, sign, limit) = match self.threshold {
            Threshold::Above(limit) if value > limit => (true, ">", limit),
            Threshold::Above(limit) => (false, "<=", limit),
            Threshold::Below(limit) if value < limit => (true, "<", limit),
            Threshold::Below(limit) => (false, ">=", limit),
        };
        (beyond, format!("{} {} {sign} {}", self.metric, self.show(value), self.show(limit)))
    }

    fn show(&self, value: f64) -> String {
        match self.metric {
            Metric::RequestRate | Metric::Clients => show_number(value, if value < 100.0 { 1 } else { 0 }),
            Metric::Latency => show_duration(from_seconds(value)),
            Metric::Bandwidth => show_bandwidth(value),
            Metric::Cpu => show_share(value),
            Metric::Memory => show_size(value as u64),
        }
    }
}

/// Such as `request_rate > 500 for 1s: style=active`.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, limit) = match self.threshold {
            Threshold::Above(limit) => ('>', limit),
            Threshold::Below(limit) => ('<', limit),
        };
        let set = self.set.describe().join(" ");
        write!(f, "{} {sign} {} for {}: {set}", self.metric, self.show(limit), show_duration(self.hold))
    }
}
