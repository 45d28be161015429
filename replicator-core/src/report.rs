//! What operators are shown. These names are the status file's JSON, so they may be added to but never changed.

use knobs::{Contract, Durability, StateSource, Style};
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime};

/// RFC 3339, to the second.
pub fn show_time(unix_nanos: u64) -> String {
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_nanos(unix_nanos)).to_string()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Serving,
    Recovering,
    NoQuorum,
    #[default]
    Down,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    #[default]
    Joining,
    Active,
    Leader,
    Follower,
    Primary,
    Backup,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub name: String,
    pub state: State,
    pub style: Style,
    pub requests: u64,
    pub contract: Contract,
    pub contract_reason: String,
    pub fallback: Option<String>,
    /// What the policy would do if something could start processes.
    pub advice: Option<String>,
    pub replicas: Vec<ReplicaReport>,
    pub decisions: Vec<Decision>,
    pub setting: SettingReport,
    /// What `mead set` holds in place, as `KEY=VALUE`.
    pub overrides: Vec<String>,
    pub hosts: Vec<HostReport>,
    pub measurements: Measurements,
    /// Trouble of the last minute.
    pub notes: Vec<String>,
    /// The operations of requests that crashed the server.
    pub set_aside: Vec<String>,
    /// What the server does that replication repeats or gets wrong. Any of these breaks the contract.
    #[serde(default)]
    pub effects: Vec<String>,
    /// Under `voting`, operations whose replies are compared only by status, length and exception.
    pub compared_by_shape: Vec<String>,
    /// Replicas that were removed of late; their processes may still hang about.
    pub removed: Vec<ReplicaReport>,
    /// Messages that failed the key's check or could not be read.
    pub ignored: u64,
    /// `mead restart` replaces replicas that started before this, in seconds since the Unix epoch.
    pub restart_before: f64,
    pub epoch: u64,
    /// The index of the last entry of the log, and of the last checkpoint.
    pub position: u64,
    pub checkpoint: u64,
    pub log_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReplicaReport {
    pub id: u32,
    pub pid: u32,
    pub host: String,
    pub role: Role,
    /// How many of the service's requests its state reflects.
    pub applied: u64,
    /// Seconds since the Unix epoch.
    pub started: f64,
    /// A share of one core.
    pub cpu: f64,
    pub memory: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HostReport {
    pub name: String,
    /// Whether a replica or a witness there holds the log.
    pub present: bool,
    /// Whether `mead up` runs there.
    pub supervised: bool,
    pub drained: bool,
    pub load: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SettingReport {
    pub replicas: u32,
    /// How many processes should run: 1 for `cold-passive`, else `replicas`.
    pub processes: u32,
    pub state: StateSource,
    pub durability: Durability,
    pub checkpoint_interval_s: f64,
    pub checkpoint_every: Option<u64>,
    pub fault_timeout_s: f64,
    pub monitor_interval_s: f64,
    pub max_memory: Option<u64>,
    pub max_age_s: Option<f64>,
    /// Where it comes from: `file`, `manual` or `policy`.
    pub source: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurements {
    /// Seconds since the Unix epoch.
    pub time: f64,
    pub request_rate: f64,
    pub clients: u32,
    pub latency_mean_us: Option<f64>,
    pub latency_p50_us: Option<f64>,
    pub latency_p99_us: Option<f64>,
    /// Bytes a second through the engine.
    pub bandwidth: f64,
    pub cpu: f64,
    pub memory: u64,
    pub host_load: f64,
    pub state_size: u64,
    pub crashes: u32,
    pub deadlines_missed: u32,
    pub failover_s: Option<f64>,
    pub recovery_s: Option<f64>,
    pub replay_rate: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub time: String,
    pub change: String,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    Join,
    /// A replica was retired on purpose.
    Leave,
    Fault,
    Switch,
    Contract,
    Election,
    Note,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: String,
    pub kind: EventKind,
    pub text: String,
}

impl Event {
    pub fn new(unix_nanos: u64, kind: EventKind, text: String) -> Self {
        Self { time: show_time(unix_nanos), kind, text }
    }
}

impl Report {
    /// The picture of a service of which nothing runs.
    pub fn down(name: &str, policy: &knobs::Policy) -> Self {
        Self {
            name: name.to_owned(),
            state: State::Down,
            style: policy.setting.style,
            requests: 0,
            contract: Contract::Broken,
            contract_reason: "no replica is running".to_owned(),
            fallback: None,
            advice: None,
            replicas: Vec::new(),
            decisions: Vec::new(),
            setting: SettingReport::new(&policy.setting, policy, "file"),
            overrides: Vec::new(),
            hosts: Vec::new(),
            measurements: Measurements::default(),
            notes: Vec::new(),
            set_aside: Vec::new(),
            effects: Vec::new(),
            compared_by_shape: Vec::new(),
            removed: Vec::new(),
            ignored: 0,
            restart_before: 0.0,
            epoch: 0,
            position: 0,
            checkpoint: 0,
            log_bytes: 0,
        }
    }
}

impl SettingReport {
    pub(crate) fn new(setting: &knobs::Setting, policy: &knobs::Policy, source: &str) -> Self {
        Self {
            replicas: setting.replicas,
            processes: setting.processes(),
            state: policy.state,
            durability: policy.durability,
            checkpoint_interval_s: setting.checkpoint_interval.as_secs_f64(),
            checkpoint_every: setting.checkpoint_every,
            fault_timeout_s: setting.fault_timeout.as_secs_f64(),
            monitor_interval_s: setting.monitor_interval.as_secs_f64(),
            max_memory: policy.max_memory,
            max_age_s: policy.max_age.map(|age| age.as_secs_f64()),
            source: source.to_owned(),
        }
    }
}

impl From<&knobs::Measurement> for Measurements {
    fn from(it: &knobs::Measurement) -> Self {
        let micros = |time: Option<Duration>| time.map(|time| time.as_secs_f64() * 1e6);
        Self {
            time: it.time.as_secs_f64(),
            request_rate: it.request_rate,
            clients: it.clients,
            latency_mean_us: micros(it.latency.mean()),
            latency_p50_us: micros(it.latency.percentile(50.0)),
            latency_p99_us: micros(it.latency.percentile(99.0)),
            bandwidth: it.bandwidth,
            cpu: it.cpu,
            memory: it.memory,
            host_load: it.host_load,
            state_size: it.state_size,
            crashes: it.crashes,
            deadlines_missed: it.deadlines_missed,
            failover_s: it.failover_time.map(|time| time.as_secs_f64()),
            recovery_s: it.recovery_time.map(|time| time.as_secs_f64()),
            replay_rate: it.replay_rate,
        }
    }
}
