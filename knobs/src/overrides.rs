//! Low-level knobs that are held at a value, by an operator or by a rule.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::words::{fold, unknown};
use crate::{MAX_REPLICAS, Setting, Style, parse_duration, show_duration};

const KEYS: &[&str] =
    &["style", "replicas", "checkpoint.interval", "checkpoint.every", "fault_timeout", "monitor_interval"];

/// The part of a [`Setting`] that is held.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overrides {
    pub style: Option<Style>,
    pub replicas: Option<u32>,
    pub checkpoint_interval: Option<Duration>,
    /// Zero turns checkpoints by count off.
    pub checkpoint_every: Option<u64>,
    pub fault_timeout: Option<Duration>,
    pub monitor_interval: Option<Duration>,
}

fn parse_replicas(text: &str) -> Result<u32, String> {
    let count = text.trim().parse().ok().filter(|n| (1..=MAX_REPLICAS).contains(n));
    count.ok_or_else(|| format!("{text:?} is not a number of replicas; use a whole number from 1 to {MAX_REPLICAS}"))
}

fn parse_every(text: &str) -> Result<u64, String> {
    if matches!(fold(text).as_str(), "off" | "none" | "never") {
        return Ok(0);
    }
    text.trim().parse().map_err(|_| format!("{text:?} is not a number of requests; use a whole number, or \"off\""))
}

/// A timer of less than a millisecond would keep a core busy.
fn parse_period(text: &str) -> Result<Duration, String> {
    let period = parse_duration(text)?;
    if period < Duration::from_millis(1) {
        Err(format!("{text:?} is too short; the least is \"1ms\""))
    } else {
        Ok(period)
    }
}

impl Overrides {
    /// Applies `KEY=VALUE`. The value `auto` releases the key. An error changes nothing.
    pub fn assign(&mut self, assignment: &str) -> Result<(), String> {
        let Some((key, value)) = assignment.split_once('=') else {
            return Err(format!("{assignment:?} is not KEY=VALUE; write it as in style=active"));
        };
        let value = value.trim().trim_matches(['"', '\'']);
        self.set(key.trim(), (!value.eq_ignore_ascii_case("auto")).then_some(value))
    }

    /// Holds `key` at `value`, or releases it.
    pub(crate) fn set(&mut self, key: &str, value: Option<&str>) -> Result<(), String> {
        match fold(key).as_str() {
            "style" => self.style = value.map(str::parse).transpose()?,
            "replicas" => self.replicas = value.map(parse_replicas).transpose()?,
            "checkpointinterval" | "interval" => self.checkpoint_interval = value.map(parse_period).transpose()?,
            "checkpointevery" | "every" => self.checkpoint_every = value.map(parse_every).transpose()?,
            "faulttimeout" => self.fault_timeout = value.map(parse_period).transpose()?,
            "monitorinterval" => self.monitor_interval = value.map(parse_period).transpose()?,
            _ => return Err(unknown("key", key, KEYS)),
        }
        Ok(())
    }

    /// `base`, with what is held put in its place.
    pub fn over(&self, base: &Setting) -> Setting {
        Setting {
            style: self.style.unwrap_or(base.style),
            replicas: self.replicas.unwrap_or(base.replicas),
            checkpoint_interval: self.checkpoint_interval.unwrap_or(base.checkpoint_interval),
            checkpoint_every: self.checkpoint_every.or(base.checkpoint_every).filter(|n| *n > 0),
            fault_timeout: self.fault_timeout.unwrap_or(base.fault_timeout),
            monitor_interval: self.monitor_interval.unwrap_or(base.monitor_interval),
        }
    }

    /// These, and those of `weaker` for the keys that these leave free.
    pub(crate) fn or(&self, weaker: &Overrides) -> Overrides {
        Overrides {
            style: self.style.or(weaker.style),
            replicas: self.replicas.or(weaker.replicas),
            checkpoint_interval: self.checkpoint_interval.or(weaker.checkpoint_interval),
            checkpoint_every: self.checkpoint_every.or(weaker.checkpoint_every),
            fault_timeout: self.fault_timeout.or(weaker.fault_timeout),
            monitor_interval: self.monitor_interval.or(weaker.monitor_interval),
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What is held, each as the `KEY=VALUE` that [`Overrides::assign`] reads.
    pub fn describe(&self) -> Vec<String> {
        let values = [
            self.style.map(|style| style.to_string()),
            self.replicas.map(|n| n.to_string()),
            self.checkpoint_interval.map(show_duration),
            self.checkpoint_every.map(|n| if n == 0 { "off".to_owned() } else { n.to_string() }),
            self.fault_timeout.map(show_duration),
            self.monitor_interval.map(show_duration),
        ];
        KEYS.iter().zip(values).filter_map(|(key, value)| Some(format!("{key}={}", value?))).collect()
    }
}
