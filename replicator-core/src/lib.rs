//! The caller and replica state machines of MEAD, without I/O.
//!
//! Both take an event and the time, and queue actions for whoever drives them: the runtime or the simulator.

#![forbid(unsafe_code)]

pub mod caller;
mod checkpoint;
mod effect;
mod history;
mod ids;
mod inquiry;
mod ledger;
mod memory;
pub mod replica;
pub mod report;
mod roster;
#[cfg(test)]
mod sim;
mod store;
mod tally;
pub mod wire;

pub use effect::{Effect, EffectKind};
pub use ids::{CallId, Cause, ConnId, Identity, Index, Member, Now, Tip, Token, View};
pub use memory::MemoryStore;
pub use store::{Claim, Lapse, Standing, Store, StoreError, Stored};
