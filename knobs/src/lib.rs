//! Reads `mead.toml`, and turns measurements and policy into a setting.
//!
//! [`Config::load`] gives each service's [`Policy`]. Once per monitor interval, [`Chooser::step`]
//! takes that policy and a [`Measurement`] and says what to change and why. It reads no clock and
//! no file, so every replica that runs it on the same records gets the same answer.

#![forbid(unsafe_code)]

mod chooser;
mod config;
mod error;
mod histogram;
mod measurement;
mod overrides;
mod patterns;
mod policy;
mod profile;
mod rule;
mod setting;
mod text;
mod units;
mod words;

pub use chooser::{Chooser, Loser, PlanRow, Verdict, plan};
pub use config::{Config, Endpoint, EngineConfig, Limits, ObjectName, Service};
pub use error::ConfigError;
pub use histogram::Histogram;
pub use measurement::Measurement;
pub use overrides::Overrides;
pub use patterns::{Deadlines, Patterns};
pub use policy::{Availability, Fallback, Faults, Knobs, Policy, RealTime, Scalability};
pub use profile::{Profile, ProfileRow};
pub use rule::{Rule, Threshold};
pub use setting::{MAX_REPLICAS, Setting};
pub use text::read_text;
pub use units::{parse_bandwidth, parse_duration, parse_size, show_duration, show_size};
pub(crate) use units::{parse_share, show_bandwidth, show_share};
pub use words::{Contract, Delivery, Durability, EngineKind, Metric, StateSource, Style};
