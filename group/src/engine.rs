//! The contract that every engine keeps.

use bytes::Bytes;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

/// Names one membership. No two members of a view share an id; a later member may get a departed one's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u64);

/// What a member takes from the group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberKind {
    /// Gets every record and view in the one order, and may send direct messages.
    Reader,
    /// Publishes records and gets direct messages. Of the views it is promised only the first after each join,
    /// which lists at least the readers.
    Caller,
}

/// Why a view differs from the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ViewCause {
    /// Processes came or went. The members that stay have all seen the same records.
    Process,
    /// Hosts were lost or found. Each side may have seen records that the other has not, and messages may be lost.
    Network,
}

/// The members at one position of the stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    pub me: MemberId,
    /// Readers and callers, `me` included, in ascending order.
    pub members: Vec<MemberId>,
    pub cause: ViewCause,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The first event of a membership, and each later change.
    View(View),
    /// A published record, the reader's own included.
    Record { from: MemberId, bytes: Bytes },
    /// A message for this member alone. It keeps its order only among those of the same sender.
    Direct { from: MemberId, bytes: Bytes },
    /// The membership ended or could not begin, and the backlog was dropped. The engine joins again by itself, with
    /// back-off; a `View` says when it has. What is sent in between is dropped.
    Lost { reason: String },
    /// A message was ignored because it was malformed, unsigned, signed with another key or seen before.
    Ignored { reason: String },
}

/// Marks a message as routine traffic, and says which thread of the receiver wants it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint {
    pub channel: u64,
    /// A thread that waits for a later serial is not woken. Serials wrap around.
    pub serial: u32,
}

/// Whom a message with a [`Hint`] wakes. All other events always make the descriptor readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// The thread that waits on its channel; if there is none, the descriptor.
    Always,
    /// Only a thread that waits on its channel: the member promises to poll soon anyway.
    Waiters,
    /// Nobody: the member promises to poll soon anyway.
    Never,
}

/// How a wait on a [`Bell`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Woken {
    Rung,
    TimedOut,
    /// A signal handler ran. Without a time-out, one installed with `SA_RESTART` does not end the wait.
    Interrupted,
}

/// Lets a thread sleep on the engine itself, so that no other thread stands between it and the sender.
///
/// The order is: `reserve`, one more `Engine::poll` until it is empty, `wait`, `release`. Then poll until empty again,
/// even if there was no `wait`: what rang the channel has woken nobody else.
pub trait Bell: Send + Sync {
    /// Reserves the hint's channel for this thread. False if another thread has it, or one that hashes alike.
    fn reserve(&self, from: Hint) -> bool;
    /// Sleeps until the channel has been rung since `reserve`.
    fn wait(&self, channel: u64, timeout: Option<Duration>) -> Woken;
    /// Whether the channel has been rung since `reserve`; cheap enough to spin on.
    fn is_rung(&self, channel: u64) -> bool;
    fn release(&self, channel: u64);
    /// Wakes the thread of this process that has reserved the channel.
    fn ring(&self, channel: u64);
}

/// One membership of one group. No method blocks, and a message of any size arrives whole or not at all.
///
/// A message is `head` followed by `body`. One sender's records keep their order.
pub trait Engine: Send {
    /// Queues a record for every reader.
    fn publish(&mut self, head: &[u8], body: &Bytes, hint: Option<Hint>);

    /// Queues a message for one member; only readers may. A slow receiver delays no other.
    fn send(&mut self, to: MemberId, head: &[u8], body: &Bytes, hint: Option<Hint>);

    /// Hands queued messages on, as far as there is room, and wakes their receivers.
    fn flush(&mut self);

    /// The next event. After `None`, a new event or room for the backlog wakes the member, as [`Wake`] says.
    fn poll(&mut self) -> Option<Event>;

    /// Bytes of published records that still wait for room.
    fn backlog(&self) -> usize;

    /// Readable when `clear`, `poll` and `flush` should be called. It is the same for the engine's whole life.
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// Resets the descriptor's readiness. Poll afterwards.
    fn clear(&mut self);

    /// After a change towards `Always`, poll once more: what came before it woke nobody.
    fn set_wake(&mut self, _wake: Wake) {}

    /// How long a reader may hold up this member's records before it is removed, where the engine decides that.
    fn set_patience(&mut self, _patience: Duration) {}

    /// `None` where threads cannot wait on the engine itself.
    fn bell(&self) -> Option<Arc<dyn Bell>> {
        None
    }
}
