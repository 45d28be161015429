//! Totally ordered group channels: shared memory, Spread and Corosync.
//!
//! [`open`] gives an [`Engine`]: one membership of one group. After `fork`, the child must forget its engines
//! rather than use or drop them; it inherits no membership.

mod bell;
mod corosync;
mod daemon;
pub mod descriptor;
mod engine;
pub mod frame;
mod futex;
mod local;
mod options;
mod spread;
mod stall;
pub mod thread;

pub use engine::{Bell, Engine, Event, Hint, MemberId, MemberKind, View, ViewCause, Wake, Woken};
pub use options::{Delivery, Error, Kind, Options};

/// Starts a membership. Its first event is a `View`, or `Lost` if the engine's daemon cannot be reached yet.
pub fn open(options: &Options) -> Result<Box<dyn Engine>, Error> {
    if options.group.is_empty() || options.group.contains(['/', '\0']) {
        return Err(Error::Name(options.group.clone()));
    }
    match &options.kind {
        Kind::Local { dir, mode } => Ok(Box::new(local::Local::open(dir, *mode, &options.group, options.member_kind)?)),
        Kind::Spread { address, delivery } => {
            Ok(Box::new(daemon::Remote::start(options, spread::Spread::new(options, address, *delivery)?)?))
        }
        Kind::Corosync => Ok(Box::new(daemon::Remote::start(options, corosync::Corosync::new(options))?)),
    }
}
