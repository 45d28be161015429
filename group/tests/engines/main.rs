//! Tests of all engines, with real processes and real daemons.
//!
//! Those on Corosync need root, and those on Spread also need `MEAD_TEST_SPREAD` to name a daemon binary. They say so
//! when they are skipped.

mod bed;
mod child;
mod conformance;
mod crashes;
mod daemons;
mod frames;
mod lab;
mod limits;
mod local;
mod member;
mod signing;
mod stand_in;
