//! Totally ordered group channels: shared memory, Spread and Corosync.

pub mod descriptor;
mod engine;

pub use engine::{Bell, Cause, Engine, Event, Hint, MemberId, Seat, View, Wake, Woken};
