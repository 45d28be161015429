//! Totally ordered group channels: shared memory, Spread and Corosync.
//!
//! [`open`] gives an [`Engine`]: one membership of one group. After `fork`, the child must forget its engines
//! rather than use or drop them; it inherits no membership.

pub mod descriptor;
mod engine;
mod local;
mod options;
pub mod thread;

pub use engine::{Bell, Cause, Engine, Event, Hint, MemberId, Seat, View, Wake, Woken};
pub use options::{Delivery, Error, Kind, Options};

/// Starts a membership. Its first event is a `View`, or `Lost` if the engine's daemon cannot be reached yet.
pub fn open(options: &Options) -> Result<Box<dyn Engine>, Error> {
    if options.group.is_empty() || options.group.contains(['/', '\0']) {
        return Err(Error::Name(options.group.clone()));
    }
    match &options.kind {
        Kind::Local { dir, mode } => Ok(Box::new(local::Local::open(dir, *mode, &options.group, options.seat)?)),
        Kind::Spread { .. } | Kind::Corosync => Err(Error::Start(std::io::ErrorKind::Unsupported.into())),
    }
}
