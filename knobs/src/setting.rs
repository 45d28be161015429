//! The low-level knobs: what can be turned while a service runs.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Style, show_duration};

/// The most replicas that a service may have.
pub const MAX_REPLICAS: u32 = 16;

/// One position of all low-level knobs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setting {
    pub style: Style,
    pub replicas: u32,
    pub checkpoint_interval: Duration,
    /// Also take a checkpoint after this many requests.
    pub checkpoint_every: Option<u64>,
    /// Silence after which a replica counts as hung.
    pub fault_timeout: Duration,
    pub monitor_interval: Duration,
}

impl Default for Setting {
    fn default() -> Self {
        let second = Duration::from_secs(1);
        Self {
            style: Style::Active,
            replicas: 3,
            checkpoint_interval: second,
            checkpoint_every: None,
            fault_timeout: second,
            monitor_interval: second,
        }
    }
}

impl Setting {
    /// How many replicas run at once.
    pub fn processes(&self) -> u32 {
        if self.style == Style::ColdPassive { 1 } else { self.replicas }
    }

    /// What differs, such as `warm-passive -> active, replicas 3 -> 2`.
    pub fn describe_change(&self, to: &Setting) -> String {
        let changes: Vec<String> = std::iter::zip(self.shown(), to.shown())
            .filter(|(from, to)| from != to)
            .map(|((label, from), (_, to))| format!("{label}{from} -> {to}"))
            .collect();
        if changes.is_empty() { "no change".to_owned() } else { changes.join(", ") }
    }

    fn shown(&self) -> [(&'static str, String); 6] {
        [
            ("", self.style.to_string()),
            ("replicas ", self.replicas.to_string()),
            ("checkpoint.interval ", show_duration(self.checkpoint_interval)),
            ("checkpoint.every ", self.checkpoint_every.map_or("off".to_owned(), |n| n.to_string())),
            ("fault_timeout ", show_duration(self.fault_timeout)),
            ("monitor_interval ", show_duration(self.monitor_interval)),
        ]
    }
}

/// Style and count, such as `active x3`.
impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} x{}", self.style, self.processes()))
    }
}
