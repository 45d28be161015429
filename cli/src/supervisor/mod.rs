//! Starts replicas and keeps them up.

mod backoff;
mod console;
mod crew;
pub mod diagnosis;
mod family;
mod keeper;
mod launch;
mod launcher;
mod narrator;
mod placement;
mod rollout;
pub mod systemd;
mod tail;

pub use console::Console;
pub use family::Family;
pub use keeper::Keeper;
pub use launcher::{DescriptorLimit, Launcher, expand};
pub use narrator::Narrator;
pub use rollout::restart_failure_file;
pub use tail::Tail;
