//! Telling whether two replies say the same.

mod hasher;
mod reference;
mod type_code;
mod walk;

use std::fmt;

use hasher::Hasher;
use walk::{Untyped, Walk};

use crate::message::REJECTIONS;
use crate::{Completion, LocateStatus, Message, ReplyStatus, Types, Version};

const PRESENT: u64 = 1 << 63;
const TYPED: u64 = 1 << 62;
const VALUES: u64 = u32::MAX as u64;
const SHAPE: u64 = !(PRESENT | TYPED | VALUES);

/// A fingerprint of a reply that ignores its request id, its service contexts and its CDR padding.
///
/// Logs store it, so its value for a given reply and IDL never changes.
///
/// | Bits | Hold |
/// |---|---|
/// | 63 | always 1 |
/// | 62 | [`Digest::is_typed`] |
/// | 32 to 61 | a hash of the shape: status, body length and exception id |
/// | 0 to 31 | a hash of every value if typed, else of the body bytes at offsets that padding cannot reach |
///
/// Before GIOP 1.2 the body follows the contexts unaligned, so contexts of another length can change its padding,
/// and with that its length and the bytes sampled.
///
/// ```
/// use giop::{Digest, Message, Types, Version};
///
/// let request = Message::request(Version::V1_2, 1, "Bank", "motto", None);
/// let digest = |body: &[u8]| Digest::of(&Message::reply_to(&request, Some(body)), b"motto", &Types::default());
/// // Without IDL, only a different shape counts as disagreement.
/// assert!(digest(b"be thrifty").agrees(digest(b"spend more")));
/// assert!(!digest(b"be thrifty").agrees_strictly(digest(b"spend more")));
/// assert!(!digest(b"be thrifty").agrees(digest(b"spend")));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(u64);

impl Digest {
    /// The digest of a `Reply` to `operation`, or of a `LocateReply`.
    pub fn of(reply: &Message, operation: &[u8], types: &Types) -> Self {
        Self::sampling(reply, operation, types, false)
    }

    /// As [`Digest::of`], but without IDL it also covers the last bytes of the body, where no padding can be. The two
    /// kinds cannot be compared with each other.
    pub fn with_tail(reply: &Message, operation: &[u8], types: &Types) -> Self {
        Self::sampling(reply, operation, types, true)
    }

    fn sampling(reply: &Message, operation: &[u8], types: &Types, covers_tail: bool) -> Self {
        let mut values = Hasher::new();
        let typed = hash_typed(reply, operation, types, &mut values).is_ok();
        if !typed {
            values.reset();
            hash_samples(reply, &mut values);
            if covers_tail && !reply.is_fragmented() {
                hash_tail(reply, &mut values);
            }
        }
        Self(PRESENT | if typed { TYPED } else { 0 } | shape(reply) & SHAPE | values.finish() & VALUES)
    }

    /// Whether every value was hashed. What GIOP itself defines, such as a system exception, needs no IDL for that.
    pub fn is_typed(self) -> bool {
        self.0 & TYPED != 0
    }

    /// Whether the shapes are the same, and the values too if both are typed. Healthy replicas always agree.
    pub fn agrees(self, other: Self) -> bool {
        let compared = if self.is_typed() && other.is_typed() { SHAPE | VALUES } else { SHAPE };
        (self.0 ^ other.0) & compared == 0
    }

    /// As [`Digest::agrees`], but two untyped digests must also have the same samples.
    ///
    /// Healthy replicas can fail this if an octet sequence or an encapsulation holds padding of its own.
    pub fn agrees_strictly(self, other: Self) -> bool {
        if self.is_typed() == other.is_typed() { self == other } else { self.agrees(other) }
    }

    /// Whether it has the shape of an answer for which [`Message::is_rejection`] holds.
    pub fn is_rejection(self) -> bool {
        let (request, locate) =
            (Message::request(Version::V1_2, 0, "", "", None), Message::locate_request(Version::V1_2, 0, ""));
        let is_shape =
            |request, name| shape(&Message::exception_for(request, name, Completion::No)) & SHAPE == self.0 & SHAPE;
        REJECTIONS.into_iter().any(|name| is_shape(&request, name) || is_shape(&locate, name))
    }

    /// The form to store, which is never 0.
    pub fn to_bits(self) -> u64 {
        self.0
    }

    /// The inverse of [`Digest::to_bits`].
    pub fn from_bits(bits: u64) -> Self {
        Self(bits | PRESENT)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let how = if self.is_typed() { "values" } else { "samples" };
        write!(f, "Digest(shape {:08x}, {how} {:08x})", (self.0 & SHAPE) >> 32, self.0 & VALUES)
    }
}

fn shape(reply: &Message) -> u64 {
    let mut body = reply.body();
    let status = reply.field(reply.layout.status).unwrap_or(0);
    let summary = (body.remaining() as u64) << 16 | (reply.kind() as u64) << 8 | u64::from(status);
    let raises = reply.raises_system_exception() || reply.reply_status() == Some(ReplyStatus::UserException);
    let exception_id = if raises { body.string().unwrap_or_default() } else { Default::default() };
    hasher::chain(summary, &exception_id)
}

/// Fails unless the type of the body is known and describes it exactly.
fn hash_typed(reply: &Message, operation: &[u8], types: &Types, hasher: &mut Hasher) -> Result<(), Untyped> {
    use {LocateStatus as Locate, ReplyStatus as Reply};

    let mut walk = Walk::new(hasher, reply.version());
    let body = &mut reply.body();
    match (reply.reply_status(), reply.locate_status()) {
        (Some(Reply::NoException), _) => {
            walk.values(body, &types.table, types.operations.get(operation).ok_or(Untyped)?)?;
        }
        (Some(Reply::UserException), _) => {
            let members = types.exceptions.get(&*body.string()?).ok_or(Untyped)?;
            walk.values(body, &types.table, members)?;
        }
        (Some(Reply::SystemException), _) | (_, Some(Locate::SystemException)) => {
            walk.octets(body)?;
            walk.primitives(body, 4, 2)?;
        }
        (Some(Reply::LocationForward | Reply::LocationForwardPerm), _)
        | (_, Some(Locate::ObjectForward | Locate::ObjectForwardPerm)) => walk.reference(body)?,
        (Some(Reply::NeedsAddressingMode), _) | (_, Some(Locate::NeedsAddressingMode)) => {
            walk.primitives(body, 2, 1)?;
        }
        (_, Some(Locate::UnknownObject | Locate::ObjectHere)) => {}
        (None, None) => return Err(Untyped),
    }
    if body.remaining() == 0 { Ok(()) } else { Err(Untyped) }
}

/// Padding only ever leads up to an aligned offset, so it never covers one that is divisible by eight.
fn hash_samples(reply: &Message, values: &mut Hasher) {
    let mut body = reply.body();
    body.align(8);
    // The fragments of 1.1 begin at an offset of their own.
    let end = if reply.version() == Version::V1_2 { usize::MAX } else { reply.frame.len() };
    while let Some(bytes) = body.rest_of_fragment().filter(|_| body.position() <= end) {
        values.write_samples(bytes);
    }
}

/// A byte can be padding only if an aligned value of two, four or eight bytes fits behind it.
fn hash_tail(reply: &Message, values: &mut Hasher) {
    let (bytes, end) = (reply.bytes(), reply.bytes().len());
    let may_pad = |at: usize| {
        [2, 4, 8].into_iter().any(|size| !at.is_multiple_of(size) && at.next_multiple_of(size) + size <= end)
    };
    for at in (end - reply.body().remaining().min(15)..end).filter(|at| !may_pad(*at)) {
        values.write(&bytes[at..=at]);
    }
}
