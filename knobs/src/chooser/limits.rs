//! What each knob makes of one setting.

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
pub(super) enum Standing {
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
pub(super) struct Finding {
    pub knob: Knob,
    pub standing: Standing,
    pub text: String,
}

impl Finding {
    /// A quantity that uses `share` of its limit.
    fn of(knob: Knob, share: f64, quantity: String, limit: String) -> Self {
        let (standing, word) = match share {
            ..NEAR => (Standing::Within, "is within"),
            NEAR..=1.0 => (Standing::Near, "is near"),
            _ => (Standing::Beyond, "exceeds"),
        };
        Self { knob, standing, text: format!("{quantity} {word} {limit}") }
    }

    fn of_time(knob: Knob, what: &str, time: Duration, key: &str, limit: Duration) -> Self {
        let (quantity, name) = (format!("{what} {}", show_duration(time)), format!("{key} {}", show_duration(limit)));
        Self::of(knob, time.div_duration_f64(limit), quantity, name)
    }

    /// Whether it bars the setting from being chosen.
    pub fn strikes(&self) -> bool {
        self.standing >= Standing::Unknown
    }
}

/// The texts of some findings, as one sentence.
pub(super) fn tell<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> String {
    findings.into_iter().map(|finding| finding.text.as_str()).collect::<Vec<_>>().join("; ")
}

/// One contract at one moment.
pub(super) struct Limits<'a> {
    pub knobs: &'a Knobs,
    /// The profile at the present number of clients.
    pub rows: Vec<ProfileRow>,
    model: Model<'a>,
    latencies: &'a Latencies,
}

impl<'a> Limits<'a> {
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
    pub fn expect(&self, setting: &Setting, processes: u32) -> Vec<Finding> {
        let running = Setting { replicas: processes, ..setting.clone() };
        let mut findings = Vec::new();
        findings.extend(self.knobs.scalability.iter().flat_map(|knob| self.scalability(knob, setting)));
        findings.extend(self.knobs.faults.map(|knob| faults(knob, &running)));
        findings.extend(self.knobs.availability.iter().map(|knob| self.availability(knob, &running)));
        findings.extend(self.knobs.real_time.iter().flat_map(|knob| self.real_time(knob, setting, &running)));
        findings
    }

    /// What the last interval showed, whatever was expected.
    pub fn measure(&self) -> Vec<Finding> {
        let m = self.model.m;
        let mut findings = Vec::new();
        if let Some(knob) = &self.knobs.scalability {
            let latency_us = m.latency.mean().unwrap_or_default().as_nanos() as f64 / 1e3;
            findings.extend(against(knob, "measured ", latency_us, m.bandwidth / 1e6));
        }
        if let Some(knob) = &self.knobs.real_time {
            findings.extend(deadline(knob, "measured ", m.latency.percentile(knob.percentile)));
        }
        findings
    }

    fn scalability(&self, knob: &Scalability, setting: &Setting) -> Vec<Finding> {
        let finding = |standing, text| Finding { knob: Knob::Scalability, standing, text };
        let clients = self.model.m.clients;
        let Some(row) = self.row(setting) else {
            return vec![finding(Standing::Unknown, format!("{setting} is unmeasured at {}", show_clients(clients)))];
        };
        let mut findings = against(knob, "", row.latency_us, row.bandwidth_mb_s).to_vec();
        if clients > row.clients {
            findings.push(finding(
                Standing::Near,
                format!("{clients} clients is unmeasured: the profile ends at {}", row.clients),
            ));
        }
        findings
    }

    fn availability(&self, knob: &Availability, setting: &Setting) -> Finding {
        let lost = self.model.unavailability(knob, setting);
        let (standing, word) = match lost / (1.0 - knob.target) {
            ..NEAR => (Standing::Within, "reaches"),
            NEAR..=1.0 => (Standing::Near, "barely reaches"),
            _ => (Standing::Beyond, "misses"),
        };
        // Rounding must not show 100 %.
        let (expected, target) = (show_share(1.0 - lost.max(1e-11)), show_share(knob.target));
        let mtbf = show_duration(from_seconds(self.model.mtbf(knob)));
        let text = format!("availability {expected} {word} the target {target} with a replica failing every {mtbf}");
        Finding { knob: Knob::Availability, standing, text }
    }

    fn real_time(&self, knob: &RealTime, setting: &Setting, running: &Setting) -> Vec<Finding> {
        let pause = from_seconds(self.model.pause(running));
        let outage =
            knob.max_outage.map(|limit| Finding::of_time(Knob::RealTime, "failover", pause, "max_outage", limit));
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

fn against(knob: &Scalability, label: &str, latency_us: f64, bandwidth_mb_s: f64) -> [Finding; 2] {
    let (latency, bandwidth) = knob.shares(latency_us, bandwidth_mb_s);
    [
        Finding::of(
            Knob::Scalability,
            latency,
            format!("{label}latency {}", show_duration(from_seconds(latency_us / 1e6))),
            format!("max_latency {}", show_duration(knob.max_latency)),
        ),
        Finding::of(
            Knob::Scalability,
            bandwidth,
            format!("{label}bandwidth {}", show_bandwidth(bandwidth_mb_s * 1e6)),
            format!("max_bandwidth {}", show_bandwidth(knob.max_bandwidth)),
        ),
    ]
}

fn deadline(knob: &RealTime, label: &str, latency: Option<Duration>) -> Option<Finding> {
    let what = format!("{label}p{} latency", knob.percentile);
    Some(Finding::of_time(Knob::RealTime, &what, latency?, "the deadline", knob.deadline?))
}

fn faults(knob: Faults, setting: &Setting) -> Finding {
    let asked = format!("faults crash = {}, value = {}", knob.crash, knob.value);
    let (standing, text) = match knob.processes_needed(setting.style) {
        None => (Standing::Beyond, format!("{asked} needs voting")),
        Some(needed) if setting.processes() < needed => {
            (Standing::Beyond, format!("{asked} needs {needed} running replicas, not {}", setting.processes()))
        }
        Some(_) => (Standing::Within, format!("{setting} masks {asked}")),
    };
    Finding { knob: Knob::Faults, standing, text }
}
