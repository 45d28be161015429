//! Starts replicas and keeps them up.

mod announcer;
mod backoff;
mod console;
pub mod diagnosis;
mod launch;
mod launcher;
mod placement;
mod process_tree;
mod replicas;
mod rollout;
mod service;
pub mod systemd;
mod tail;

pub use announcer::Announcer;
pub use console::Console;
pub use launcher::{DescriptorLimit, Launcher, expand};
pub use process_tree::ProcessTree;
pub use rollout::restart_failure_file;
pub use service::Supervisor;
pub use tail::OutputTail;
