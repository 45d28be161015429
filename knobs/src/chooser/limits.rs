//! Assesses one setting against the limits of each knob.

use std::time::Duration;

use super::latencies::Latencies;
use super::model::Model;
use crate::units::from_seconds;
use crate::{
    Availability, Faults, Knobs, ProfileRow, RealTime, Scalability, Setting, show_bandwidth, show_duration, show_share,
};

/// Beyond this share of a limit, a contract is at risk.
const NEAR: f64 = 0.9;

/// How a setting stands against one limit, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Margin {
    Within,
    Near,
    /// The profile has no row for it.
    Unknown,
    Beyond,
}

/// The knobs, from the last to be given up to the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Knob {
    Faults,
    Availability,
    RealTime,
    Scalability,
}

impl Knob {
    pub const ALL: [Knob; 4] = [Knob::Faults, Knob::Availability, Knob::RealTime, Knob::Scalability];

    pub fn name(self) -> &'static str {
        match self {
            Knob::Faults => "faults",
            Knob::Availability => "availability",
            Knob::RealTime => "real_time",
            Knob::Scalability => "scalability",
        }
    }

    pub fn is_in(self, knobs: &Knobs) -> bool {
        match self {
            Knob::Faults => knobs.faults.is_some(),
            Knob::Availability => knobs.availability.is_some(),
            Knob::RealTime => knobs.real_time.is_some(),
            Knob::Scalability => knobs.scalability.is_some(),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Assessment {
    pub knob: Knob,
    pub margin: Margin,
    pub text: String,
}

impl Assessment {
    /// A quantity that uses `share` of its limit.
    fn of(knob: Knob, share: f64, quantity: String, limit: String) -> Self {
        let (margin, word) = match share {
            ..NEAR => (Margin::Within, "is within"),
            NEAR..=1.0 => (Margin::Near, "is near"),
            _ => (Margin::Beyond, "exceeds"),
        };
        Self { knob, margin, text: format!("{quantity} {word} {limit}") }
    }

    fn of_time(knob: Knob, what: &str, time: Duration, key: &str, limit: Duration) -> Self {
        let (quantity, name) = (format!("{what} {}", show_duration(time)), format!("{key} {}", show_duration(limit)));
        Self::of(knob, time.div_duration_f64(limit), quantity, name)
    }

    /// Whether it bars the setting from being chosen.
    pub fn disqualifies(&self) -> bool {
        self.margin >= Margin::Unknown
    }
}

/// The texts of some findings, as one sentence.
pub(super) fn summarise<'a>(assessments: impl IntoIterator<Item = &'a Assessment>) -> String {
    assessments.into_iter().map(|assessment| assessment.text.as_str()).collect::<Vec<_>>().join("; ")
}

/// Assesses settings against one contract, under the latest measurement.
pub(super) struct Evaluator<'a> {
    pub knobs: &'a Knobs,
    /// The profile at the present number of clients.
    pub rows: Vec<ProfileRow>,
    model: Model<'a>,
    latencies: &'a Latencies,
}

impl<'a> Evaluator<'a> {
    pub fn new(knobs: &'a Knobs, model: Model<'a>, latencies: &'a Latencies) -> Self {
        let rows = knobs.scalability.as_ref().map(|knob| knob.profile.at(model.m.clients)).unwrap_or_default();
        Self { knobs, rows, model, latencies }
    }

    pub fn row(&self, setting: &Setting) -> Option<&ProfileRow> {
        self.rows.iter().find(|row| (row.style, row.replicas) == (setting.style, setting.replicas))
    }

    pub fn cost(&self, setting: &Setting) -> Option<f64> {
        let row = self.row(setting)?;
        Some(self.knobs.scalability.as_ref()?.cost(row.latency_us, row.bandwidth_mb_s))
    }

    /// What the profile and the models expect of a setting of which `processes` run.
    pub fn expect(&self, setting: &Setting, processes: u32) -> Vec<Assessment> {
        let running = Setting { replicas: processes, ..setting.clone() };
        let mut assessments = Vec::new();
        assessments.extend(self.knobs.scalability.iter().flat_map(|knob| self.scalability(knob, setting)));
        assessments.extend(self.knobs.faults.map(|knob| faults(knob, &running)));
        assessments.extend(self.knobs.availability.iter().map(|knob| self.availability(knob, &running)));
        assessments.extend(self.knobs.real_time.iter().flat_map(|knob| self.real_time(knob, setting, &running)));
        assessments
    }

    /// What the last interval showed, whatever was expected.
    pub fn measure(&self) -> Vec<Assessment> {
        let m = self.model.m;
        let mut assessments = Vec::new();
        if let Some(knob) = &self.knobs.scalability {
            let latency_us = m.latency.mean().unwrap_or_default().as_nanos() as f64 / 1e3;
            assessments.extend(against(knob, "measured ", latency_us, m.bandwidth / 1e6));
        }
        if let Some(knob) = &self.knobs.real_time {
            assessments.extend(deadline(knob, "measured ", m.latency.percentile(knob.percentile)));
        }
        assessments
    }

    fn scalability(&self, knob: &Scalability, setting: &Setting) -> Vec<Assessment> {
        let assessment = |margin, text| Assessment { knob: Knob::Scalability, margin, text };
        let clients = self.model.m.clients;
        let Some(row) = self.row(setting) else {
            return vec![assessment(Margin::Unknown, format!("{setting} is unmeasured at {}", show_clients(clients)))];
        };
        let mut assessments = against(knob, "", row.latency_us, row.bandwidth_mb_s).to_vec();
        if clients > row.clients {
            assessments.push(assessment(
                Margin::Near,
                format!("{clients} clients is unmeasured: the profile ends at {}", row.clients),
            ));
        }
        assessments
    }

    fn availability(&self, knob: &Availability, setting: &Setting) -> Assessment {
        let lost = self.model.unavailability(knob, setting);
        let (margin, word) = match lost / (1.0 - knob.target) {
            ..NEAR => (Margin::Within, "reaches"),
            NEAR..=1.0 => (Margin::Near, "barely reaches"),
            _ => (Margin::Beyond, "misses"),
        };
        // Rounding must not show 100 %.
        let (expected, target) = (show_share(1.0 - lost.max(1e-11)), show_share(knob.target));
        let mtbf = show_duration(from_seconds(self.model.mtbf(knob)));
        let text = format!("availability {expected} {word} the target {target} with a replica failing every {mtbf}");
        Assessment { knob: Knob::Availability, margin, text }
    }

    fn real_time(&self, knob: &RealTime, setting: &Setting, running: &Setting) -> Vec<Assessment> {
        let pause = from_seconds(self.model.pause(running));
        let outage =
            knob.max_outage.map(|limit| Assessment::of_time(Knob::RealTime, "failover", pause, "max_outage", limit));
        // A profile's mean stands in for the percentile until the setting has been tried.
        let no_larger = self.rows.iter().filter(|row| row.style == setting.style && row.replicas <= setting.replicas);
        let nearest = no_larger.max_by_key(|row| row.replicas);
        let profiled = nearest.map(|row| from_seconds(row.latency_us / 1e6));
        let latency = self.latencies.at_least(setting, knob.percentile).or(profiled);
        outage.into_iter().chain(deadline(knob, "", latency)).collect()
    }
}

pub(super) fn show_clients(clients: u32) -> String {
    format!("{clients} client{}", if clients == 1 { "" } else { "s" })
}

fn against(knob: &Scalability, label: &str, latency_us: f64, bandwidth_mb_s: f64) -> [Assessment; 2] {
    let (latency, bandwidth) = knob.shares(latency_us, bandwidth_mb_s);
    [
        Assessment::of(
            Knob::Scalability,
            latency,
            format!("{label}latency {}", show_duration(from_seconds(latency_us / 1e6))),
            format!("max_latency {}", show_duration(knob.max_latency)),
        ),
        Assessment::of(
            Knob::Scalability,
            bandwidth,
            format!("{label}bandwidth {}", show_bandwidth(bandwidth_mb_s * 1e6)),
            format!("max_bandwidth {}", show_bandwidth(knob.max_bandwidth)),
        ),
    ]
}

fn deadline(knob: &RealTime, label: &str, latency: Option<Duration>) -> Option<Assessment> {
    let what = format!("{label}p{} latency", knob.percentile);
    Some(Assessment::of_time(Knob::RealTime, &what, latency?, "the deadline", knob.deadline?))
}

fn faults(knob: Faults, setting: &Setting) -> Assessment {
    let asked = format!("faults crash = {}, value = {}", knob.crash, knob.value);
    let (margin, text) = match knob.processes_needed(setting.style) {
        None => (Margin::Beyond, format!("{asked} needs voting")),
        Some(needed) if setting.processes() < needed => {
            (Margin::Beyond, format!("{asked} needs {needed} running replicas, not {}", setting.processes()))
        }
        Some(_) => (Margin::Within, format!("{setting} masks {asked}")),
    };
    Assessment { knob: Knob::Faults, margin, text }
}
