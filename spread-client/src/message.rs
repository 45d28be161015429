//! What a client sends and receives.

/// The most destinations that a daemon delivers a message to.
pub const MAX_GROUPS: usize = 43;

/// How a machine stores integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    /// Least significant byte first.
    Little,
    /// Most significant byte first.
    Big,
}

impl ByteOrder {
    /// This machine's order.
    pub const NATIVE: Self = if cfg!(target_endian = "little") { Self::Little } else { Self::Big };
}

/// What Spread promises for a message, from weakest to strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    /// It may be lost.
    Unreliable = 0x01,
    /// It arrives, in any order.
    Reliable = 0x02,
    /// It arrives after the same sender's earlier ones.
    Fifo = 0x04,
    /// It arrives after those that its sender had received.
    Causal = 0x08,
    /// All receivers get it at the same place in one order.
    Agreed = 0x10,
    /// Agreed, and delivered only once every daemon holds it.
    Safe = 0x20,
}

impl Service {
    /// Every service.
    pub const ALL: [Self; 6] = [Self::Unreliable, Self::Reliable, Self::Fifo, Self::Causal, Self::Agreed, Self::Safe];
}

/// A message to send.
#[derive(Clone, Copy, Debug)]
pub struct Multicast<'a> {
    /// The guarantee to give it.
    pub service: Service,
    /// Groups, which the sender need not have joined, and private groups. Each receiver gets one copy.
    pub groups: &'a [&'a str],
    /// A number for the application's own use.
    pub message_type: u16,
    /// Withholds the sender's own copy.
    pub self_discard: bool,
    /// At most [`max_data`](crate::wire::max_data) bytes.
    pub data: &'a [u8],
}

impl<'a> Multicast<'a> {
    /// A message of type 0 that reaches the sender too, if it is among the receivers.
    pub fn new(service: Service, groups: &'a [&'a str], data: &'a [u8]) -> Self {
        Self { service, groups, message_type: 0, self_discard: false, data }
    }
}

/// Anything that a client can ask of its daemon.
#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    /// Send a message.
    Multicast(Multicast<'a>),
    /// Join this group.
    Join(&'a str),
    /// Leave this group.
    Leave(&'a str),
    /// Leave all groups and close the connection.
    Disconnect,
}

/// Anything that a daemon delivers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Another client's message, or this one's own.
    Data(Data),
    /// A group's new membership.
    View(View),
    /// A daemon was lost. Until the group's next view, guarantees hold only among those who stay together.
    Transition {
        /// The group that is affected.
        group: String,
        /// The view that is ending.
        id: ViewId,
    },
    /// This client's leave took effect.
    Left {
        /// The group that it left.
        group: String,
    },
    /// The daemon's access policy forbade a join, leave or multicast.
    Rejected {
        /// The groups that the request named.
        groups: Vec<String>,
        /// The data of a multicast.
        data: Vec<u8>,
    },
}

/// A received message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Data {
    /// The guarantee that it was sent with.
    pub service: Service,
    /// The sender's private group.
    pub sender: String,
    /// All of its destinations.
    pub groups: Vec<String>,
    /// The sender's number for it.
    pub message_type: u16,
    /// Whether the sender's own copy was withheld.
    pub self_discard: bool,
    /// The sender's byte order. `data` is never converted.
    pub byte_order: ByteOrder,
    /// The bytes as they were sent.
    pub data: Vec<u8>,
}

/// Tells a group's views apart while the group has members. Other groups, and a recreated one, reuse ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ViewId(pub [u32; 3]);

/// The members of a group from this point of the order on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    /// The group's name.
    pub group: String,
    /// The same for all members.
    pub id: ViewId,
    /// Private groups, in the same order for all members. It is not the order of joining.
    pub members: Vec<String>,
    /// What changed.
    pub cause: Cause,
}

/// Why a view differs from the one before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// This member joined.
    Join(String),
    /// This member left.
    Leave(String),
    /// This member's connection ended.
    Disconnect(String),
    /// Daemons were lost or found.
    Network {
        /// The new members, divided by the view that they come from.
        sets: Vec<Vec<String>>,
        /// The index of this client's set, whose members have all received the same messages.
        own: usize,
    },
}
