//! Latency can be measured only under the setting in force, so the others are remembered.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Histogram, Measurement, Setting, Style};

/// After this long, a style that was too slow may be tried again.
const LIFETIME: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Sample {
    style: Style,
    processes: u32,
    time: Duration,
    request_rate: u64,
    latency: Histogram,
}

/// The last latencies seen under each setting.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Latencies(Vec<Sample>);

impl Latencies {
    pub fn observe(&mut self, current: &Setting, m: &Measurement) {
        let (style, processes) = (current.style, current.processes());
        let request_rate = m.request_rate as u64;
        self.0.retain(|old| {
            let stale = m.time.abs_diff(old.time) > LIFETIME || request_rate < old.request_rate / 2;
            let superseded = old.style == style && old.processes <= processes && !m.latency.is_empty();
            !stale && !superseded
        });
        if !m.latency.is_empty() {
            self.0.push(Sample { style, processes, time: m.time, request_rate, latency: m.latency.clone() });
        }
    }

    /// The least latency to expect of a setting, given that more replicas are never faster.
    pub fn at_least(&self, setting: &Setting, percentile: f64) -> Option<Duration> {
        let known =
            self.0.iter().filter(|sample| sample.style == setting.style && sample.processes <= setting.processes());
        known.filter_map(|sample| sample.latency.percentile(percentile)).max()
    }
}
