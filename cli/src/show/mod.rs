//! The status and the plan in each of their forms. These modules do no I/O.

pub mod chart;
pub mod prometheus;
pub mod screen;
pub mod text;

use std::fmt::Display;
use std::time::Duration;

use knobs::{Contract, StateSource, show_duration};
use replicator_core::report::{ReplicaReport, Report, State};

use crate::output::{count, escape};
use crate::services::is_ready;

/// The word that stands for a state, a role or a kind in JSON.
pub fn word(value: impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|it| it.as_str().map(str::to_owned)).unwrap_or_default()
}

pub fn list(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// How far a joining replica has come.
pub fn progress(report: &Report, replica: &ReplicaReport) -> String {
    let share = u128::from(replica.applied) * 100 / u128::from(report.requests.max(replica.applied).max(1));
    format!("{} of {} ({share}%)", replica.applied, report.requests)
}

/// The setting in force, and where it comes from.
pub fn setting(report: &Report) -> String {
    let source = match report.setting.source.as_str() {
        "manual" => format!("manual: {}", report.overrides.join(" ")),
        "policy" => "chosen by policy".to_owned(),
        other => format!("from the {other}"),
    };
    escape(&format!("{} with {} ({source})", report.style, count(report.setting.processes, "replica")))
}

fn seconds(seconds: f64) -> String {
    show_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

/// With three digits or so, for a value that keeps changing.
fn rounded(value: f64, units: &[&str]) -> String {
    let steps = (1..units.len()).take_while(|step| value >= 999.5 * 1000_f64.powi(*step as i32 - 1)).count();
    let value = value / 1000_f64.powi(steps as i32);
    format!("{value:.*}{}", usize::from(steps > 0 && value < 99.95), units[steps])
}

fn bytes(value: f64) -> String {
    rounded(value, &["B", "kB", "MB", "GB", "TB"])
}

fn micros(value: f64) -> String {
    rounded(value, &["us", "ms", "s"])
}

fn age(seconds: f64) -> String {
    match seconds as u64 {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}min", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

#[derive(Clone, Copy)]
enum Health {
    Good,
    Doubtful,
    Bad,
}

impl From<State> for Health {
    fn from(state: State) -> Self {
        match state {
            State::Serving => Self::Good,
            State::Recovering => Self::Doubtful,
            State::NoQuorum | State::Down => Self::Bad,
        }
    }
}

impl From<Contract> for Health {
    fn from(contract: Contract) -> Self {
        match contract {
            Contract::Met => Self::Good,
            Contract::AtRisk | Contract::Degraded => Self::Doubtful,
            Contract::Broken => Self::Bad,
        }
    }
}

/// What follows the word for the contract's state.
fn contract_reason(report: &Report) -> String {
    let under = report.fallback.as_ref().map(|name| format!(" (fallback {name})")).unwrap_or_default();
    let colon = if report.contract_reason.is_empty() { "" } else { ": " };
    escape(&format!("{under}{colon}{}", report.contract_reason))
}

fn load(report: &Report) -> String {
    let it = &report.measurements;
    let latency = [("mean", it.latency_mean_us), ("p99", it.latency_p99_us)];
    let traffic = [
        format!("{} at {:.0}/s", count(report.requests, "request"), it.request_rate),
        count(it.clients, "client"),
        format!("{}/s", bytes(it.bandwidth)),
    ];
    list(
        traffic
            .into_iter()
            .chain(latency.iter().filter_map(|(name, time)| Some(format!("{name} {}", micros((*time)?))))),
    )
}

fn storage(report: &Report) -> String {
    let it = &report.setting;
    let every = it.checkpoint_every.map(|n| format!(" or {}", count(n, "request"))).unwrap_or_default();
    let has_interval = it.state == StateSource::Checkpointable || report.style.is_passive();
    let interval = has_interval.then(|| format!(" every {}{every}", seconds(it.checkpoint_interval_s)));
    let (state, log) = (it.state.to_string() + &interval.unwrap_or_default(), bytes(report.log_bytes as f64));
    format!("{state}, durability {}, log {log}, fault_timeout {}", it.durability, seconds(it.fault_timeout_s))
}

/// A heading, then a row for each replica.
fn replica_rows(report: &Report, now: f64) -> Vec<Vec<String>> {
    let row = |it: &ReplicaReport| {
        vec![
            it.id.to_string(),
            escape(&it.host),
            it.pid.to_string(),
            word(it.role),
            if is_ready(it) { it.applied.to_string() } else { progress(report, it) },
            format!("{:.0}%", it.cpu * 100.0),
            bytes(it.memory as f64),
            age(now - it.started),
        ]
    };
    let heading = ["REPLICA", "HOST", "PID", "ROLE", "APPLIED", "CPU", "MEMORY", "AGE"].map(str::to_owned).into();
    std::iter::once(heading).chain(report.replicas.iter().map(row)).collect()
}

fn hosts(report: &Report) -> Option<String> {
    let host = |it: &replicator_core::report::HostReport| {
        let marks = [(!it.present, "absent"), (it.present && !it.supervised, "no mead up"), (it.drained, "drained")];
        match list(marks.iter().filter(|(applies, _)| *applies).map(|(_, mark)| mark)) {
            marks if marks.is_empty() => it.name.clone(),
            marks => format!("{} ({marks})", it.name),
        }
    };
    (report.hosts.len() > 1).then(|| escape(&list(report.hosts.iter().map(host))))
}

/// What needs the operator's eye, each with a label.
fn remarks(report: &Report) -> Vec<(&'static str, String)> {
    let listed =
        |label, items: &[String], what| (!items.is_empty()).then(|| (label, format!("{what}: {}", list(items))));
    let ignored = || ("ignored", format!("{} with no valid signature or form", count(report.ignored, "message")));
    (report.advice.iter().map(|advice| ("advice", advice.clone())))
        .chain(report.notes.iter().map(|note| ("note", note.clone())))
        .chain(listed("set aside", &report.set_aside, "requests that crashed the server"))
        .chain(listed("no IDL", &report.compared_by_shape, "values are not checked in replies to"))
        .chain((report.ignored > 0).then(ignored))
        .map(|(label, text)| (label, escape(&text)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changing_values_keep_about_three_digits() {
        assert_eq!([0.0, 999.4, 999.6, 12_340.0, 5e9].map(micros), ["0us", "999us", "1.0ms", "12.3ms", "5000s"]);
    }
}
