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
//! | `MEAD_TEST_LONG` | run the long forms of tests that have one; `scripts/test` then runs the ignored tests too |
//! | `MEAD_TEST_SKIPPED` | a file to which [`skip`] appends; `scripts/test` sets it |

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

use std::fs::File;
use std::io::Write;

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

/// Reports that the calling test cannot run here. The test runner will count it as passed, so `scripts/test` lists it.
pub fn skip(why: &str) {
    let line = format!("skipped {}: {why}\n", std::thread::current().name().unwrap_or_default());
    // Unlike `eprintln!`, this is not captured by the test runner.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    if let Some(list) = std::env::var_os("MEAD_TEST_SKIPPED") {
        File::options().append(true).open(list).unwrap().write_all(line.as_bytes()).unwrap();
    }
}

/// Whether the test runs as root. If not, reports it as skipped.
pub fn is_root() -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        skip("it needs root");
    }
    is_root
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
