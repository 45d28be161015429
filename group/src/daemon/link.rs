//! What a daemon has to offer, and all that differs between Spread and Corosync.

use crate::frame::Route;
use crate::{MemberId, ViewCause};
use bytes::Bytes;
use std::os::fd::RawFd;

/// The members according to the daemon.
#[derive(Clone)]
pub struct Change {
    pub me: MemberId,
    /// In ascending order.
    pub members: Vec<MemberId>,
    /// Those who have not seen what this member has: the joiners, and the other sides of a merge.
    pub arrived: Vec<MemberId>,
    pub cause: ViewCause,
}

pub enum Arrival {
    Change(Change),
    Frame { from: MemberId, bytes: Bytes },
}

/// Whether a link takes another frame, or else when to ask again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Now,
    WhenWritable,
    Shortly,
}

/// A connection that has asked to join the group. An error ends it, and is the reason that the user reads.
pub trait Link: Send {
    fn descriptor(&self) -> RawFd;
    /// Takes what has arrived, without waiting for more.
    fn receive(&mut self, arrivals: &mut Vec<Arrival>) -> Result<(), String>;
    /// Whether the last `receive` got only a piece of a frame.
    fn is_mid_frame(&self) -> bool {
        false
    }
    /// Passes on the rest of the last frame.
    fn flush(&mut self) -> Result<Room, String>;
    /// Call only when there is room now.
    fn send(&mut self, route: Route, frame: Vec<u8>) -> Result<(), String>;
}

pub trait Daemon: Send + 'static {
    /// Names the engine's thread.
    const THREAD: &str;
    /// Whether `send` and `flush` never block and need little stack, so that any thread may call them.
    const SENDS_ON_ANY_THREAD: bool;
    /// How many frames it queues for a member before it disconnects that member, if there is such a limit.
    const QUEUE: Option<u64> = None;

    /// The daemon, as a sentence names it.
    fn name(&self) -> String;
    /// Whether records with a hint go by [`Route::ReadersUnordered`].
    fn relaxes_order(&self) -> bool;
    /// May block.
    fn connect(&self) -> Result<Box<dyn Link>, String>;
}

/// Entropy straight from the kernel: the host program's sources may be replicated.
pub fn random() -> Result<u64, String> {
    let mut bytes = [0u8; 8];
    // SAFETY: at most the array's length is written to it.
    match unsafe { libc::syscall(libc::SYS_getrandom, bytes.as_mut_ptr(), bytes.len(), 0) } {
        8 => Ok(u64::from_ne_bytes(bytes)),
        _ => Err(format!("no random numbers: {}", std::io::Error::last_os_error())),
    }
}
