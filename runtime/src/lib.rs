//! Drives the MEAD replicator: sockets, threads, timers, the log on disk and the status file.

mod callers;
mod claim;
mod clock;
mod error;
mod events;
mod gateway;
mod heap;
mod holder;
mod hub;
mod identity;
mod lock;
mod operator;
mod place;
pub mod status;
pub mod store;
mod unix;

pub use callers::Client;
pub use error::Error;
pub use events::EventCursor;
pub use gateway::Gateway;
pub use heap::Heap;
pub use holder::{Accepted, Server, Shared, Witness, note_crash};
pub use hub::{Reading, Received, Socket, Ticket};
pub use operator::command;
pub use place::{Place, Supervision, find_config};
pub use replicator_core::replica::{Connecting, Moment};
pub use replicator_core::wire::Target;
pub use replicator_core::{Cause, Effect, EffectKind, Identity};
pub use unix::handover;

/// A replica's exit status when a fresh process will do.
pub const EXIT_REBUILD: i32 = 75;
/// A replica's exit status when a fresh process would meet the same trouble.
pub const EXIT_REFUSED: i32 = 78;
