//! A harness for tests of MEAD with real processes.
//!
//! A [`Lab`] is one test's folder, `mead.toml`, ports and processes. When it is dropped it ends everything that it
//! started and, if the test has failed, prints the status and each process's output.
//!
//! ```no_run
//! use system_tests::{Crowd, Lab};
//!
//! let lab = Lab::new();
//! let bank = lab.bank("style = 'warm-passive'");
//! lab.up();
//! let crowd = Crowd::of(&bank, 3, &["--wide"]);
//! bank.replace(bank.await_ready(3).answering().pid);
//! crowd.finish();
//! ```
//!
//! | Variable | Meaning |
//! |---|---|
//! | `MEAD_TEST_BIN` | the folder of `mead` and `libmead.so`; by default `target/release` |
//! | `MEAD_TEST_KEEP` | keep the folder of a test that has failed |
//! | `MEAD_TEST_LONG` | run the long forms of tests that have one |

#![forbid(unsafe_code)]

mod lab;
mod load;
pub mod paths;
mod peer;
mod process;
mod service;
pub mod soak;
mod status;
mod trial;
mod wait;
pub mod wire;

pub use lab::Lab;
pub use load::{Crowd, Load, check_history};
pub use nix::sys::signal::Signal;
pub use peer::{Manner, Peer};
pub use process::{Output, Process, is_alive, kill, private_memory, signal};
pub use service::{Route, Service};
pub use status::{Decision, Replica, Status};
pub use trial::{Mode, Trial};
pub use wait::{PATIENCE, wait_for, wait_until};

pub const STYLES: [&str; 5] = ["active", "semi-active", "voting", "warm-passive", "cold-passive"];

/// Whether the test may go on; if not, says why it is skipped.
pub fn is_root() -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        use std::io::Write;
        // Past the test runner's capture, so that it is seen.
        let _ = writeln!(std::io::stderr(), "skipped {}: it needs root", std::thread::current().name().unwrap_or(""));
    }
    is_root
}

/// Whether a slow or large test is wanted; if not, says that it is skipped.
pub fn is_long() -> bool {
    let is_long = std::env::var_os("MEAD_TEST_LONG").is_some();
    if !is_long {
        eprintln!("skipped: set MEAD_TEST_LONG=1");
    }
    is_long
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
