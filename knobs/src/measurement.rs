//! What the chooser is told about a service.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Histogram;

/// The picture of a service over one monitor interval.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Measurement {
    /// Since the Unix epoch.
    pub time: Duration,
    /// Requests a second.
    pub request_rate: f64,
    pub clients: u32,
    /// As callers see it.
    pub latency: Histogram,
    /// Bytes a second through the engine.
    pub bandwidth: f64,
    /// The busiest replica's share of one core.
    pub cpu: f64,
    /// The largest replica's bytes.
    pub memory: u64,
    pub host_load: f64,
    pub state_size: u64,
    /// Entries that a new replica must replay.
    pub log_length: u64,
    /// Replicas that are up to date.
    pub ready: u32,
    /// Whether anything can start processes.
    pub supervised: bool,
    pub crashes: u32,
    /// The replica-time over which `crashes` were counted.
    pub observed: Duration,
    /// From the loss of the replica that answers until another does.
    pub failover_time: Option<Duration>,
    /// From the loss of a replica until its replacement is up to date.
    pub recovery_time: Option<Duration>,
    pub checkpoint_time: Option<Duration>,
    /// Entries a second that a replica replays.
    pub replay_rate: Option<f64>,
    /// In this interval.
    pub deadlines_missed: u32,
}
