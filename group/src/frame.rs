//! What the `spread` and `corosync` engines put into a daemon's messages.
//!
//! A frame is a header, any number of [`Item`]s and, with a key, a signature. Integers are little-endian.
//!
//! | Bytes | Header field |
//! |---|---|
//! | 4 | `MEAD` |
//! | 1 | version |
//! | 1 | 1 if signed, else 0 |
//! | 1 | kind of [`Route`] |
//! | 8 | the receiver of a direct frame, else 0 |
//! | 8 | the sender's session |
//! | 8 | sequence number |
//!
//! The signature is the first 16 bytes of a keyed BLAKE3 hash of the sender's id and all of the above. Its key is
//! derived from the user's key and the group's name.

use crate::{Hint, MemberId};
use bytes::{Buf, BufMut, Bytes, TryGetError};

const MAGIC: [u8; 4] = *b"MEAD";
const VERSION: u8 = 1;
const HEADER: usize = 31;
const SIGNATURE: usize = 16;

/// Who gets a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Readers and callers, in the one order.
    Everyone,
    /// Readers, in the one order.
    Readers,
    /// Readers, by a service that promises less.
    ReadersUnordered,
    Direct(MemberId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// A record or, in a direct frame, a direct message.
    Whole {
        hint: Option<Hint>,
        bytes: Bytes,
    },
    /// A message too large for one frame: `Begin`, its `Part`s, `End`.
    Begin,
    Part(Bytes),
    End {
        hint: Option<Hint>,
        length: u64,
    },
    /// Tells whether the sender is a reader, and asks for an `Echo` of a number that was never used before.
    Hello {
        is_reader: bool,
        challenge: u64,
    },
    Echo(u64),
    /// The sender has seen proof that this session is no replay.
    Vouch {
        member: MemberId,
        session: u64,
    },
    /// Asks for an `Ack` of how many frames the sender has sent on this route, large ones counting as several.
    Probe(u64),
    Ack {
        direct: bool,
        frames: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub route: Route,
    /// A random number that the sender drew for this membership.
    pub session: u64,
    pub sequence: u64,
    pub items: Vec<Item>,
}

/// Why a frame is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it is malformed, or not MEAD's")]
    Malformed,
    #[error("it has frame version {0}, but this MEAD uses version {VERSION}: run the same MEAD on all hosts")]
    Version(u8),
    #[error("it is unsigned, but this host has a key: give all hosts the same key_file")]
    Unsigned,
    #[error("it is signed, but this host has no key: give all hosts the same key_file")]
    NoKey,
    #[error("its signature does not match, so the keys differ or it is forged: give all hosts the same key_file")]
    KeysDiffer,
}

impl From<TryGetError> for DecodeError {
    fn from(_: TryGetError) -> Self {
        Self::Malformed
    }
}

/// Writes and reads one group's frames.
#[derive(Clone)]
pub struct Codec {
    key: Option<[u8; 32]>,
}

impl Codec {
    pub fn new(group: &str, key: Option<&[u8]>) -> Self {
        // A group's name has no NUL, so the two cannot run into each other.
        let derive = |key| blake3::derive_key("MEAD group frames 1", &[group.as_bytes(), &[0], key].concat());
        Self { key: key.map(derive) }
    }

    pub fn signs(&self) -> bool {
        self.key.is_some()
    }

    fn signature(key: &[u8; 32], from: MemberId, bytes: &[u8]) -> u128 {
        let mut signature = [0; SIGNATURE];
        blake3::Hasher::new_keyed(key).update(&from.0.to_le_bytes()).update(bytes).finalize_xof().fill(&mut signature);
        u128::from_le_bytes(signature)
    }

    pub fn encode(&self, from: MemberId, frame: &Frame) -> Vec<u8> {
        let mut out = Vec::with_capacity(HEADER + frame.items.iter().map(Item::size).sum::<usize>() + SIGNATURE);
        let (route, to) = match frame.route {
            Route::Everyone => (0, 0),
            Route::Readers => (1, 0),
            Route::ReadersUnordered => (2, 0),
            Route::Direct(to) => (3, to.0),
        };
        out.put_slice(&MAGIC);
        out.put_slice(&[VERSION, self.signs().into(), route]);
        [to, frame.session, frame.sequence].into_iter().for_each(|number| out.put_u64_le(number));
        frame.items.iter().for_each(|item| item.encode(&mut out));
        if let Some(key) = &self.key {
            out.put_u128_le(Self::signature(key, from, &out));
        }
        out
    }

    /// Accepts any bytes, and allocates only in proportion to them.
    pub fn decode(&self, from: MemberId, mut bytes: Bytes) -> Result<Frame, DecodeError> {
        let route = route(&bytes)?;
        match (&self.key, flag(bytes[5])?) {
            (None, false) => {}
            (None, true) => return Err(DecodeError::NoKey),
            (Some(_), false) => return Err(DecodeError::Unsigned),
            (Some(_), true) if bytes.len() < HEADER + SIGNATURE => return Err(DecodeError::Malformed),
            (Some(key), true) => {
                // As one integer, so that the time taken does not tell how many bytes match.
                let claimed = bytes.split_off(bytes.len() - SIGNATURE).get_u128_le();
                if std::hint::black_box(claimed ^ Self::signature(key, from, &bytes)) != 0 {
                    return Err(DecodeError::KeysDiffer);
                }
            }
        }
        bytes.advance(HEADER - 16);
        let (session, sequence, mut items) = (bytes.get_u64_le(), bytes.get_u64_le(), Vec::new());
        while !bytes.is_empty() {
            items.push(Item::decode(&mut bytes)?);
        }
        Ok(Frame { route, session, sequence, items })
    }
}

/// A frame's route, which is not to be trusted before [`Codec::decode`] has accepted the frame.
pub fn route(bytes: &[u8]) -> Result<Route, DecodeError> {
    match bytes.strip_prefix(&MAGIC) {
        Some(&[version, ..]) if version != VERSION => Err(DecodeError::Version(version)),
        Some(&[_, _, kind, ref rest @ ..]) if bytes.len() >= HEADER => match (kind, (&mut &*rest).get_u64_le()) {
            (0, 0) => Ok(Route::Everyone),
            (1, 0) => Ok(Route::Readers),
            (2, 0) => Ok(Route::ReadersUnordered),
            (3, to) => Ok(Route::Direct(MemberId(to))),
            _ => Err(DecodeError::Malformed),
        },
        _ => Err(DecodeError::Malformed),
    }
}

fn flag(byte: u8) -> Result<bool, DecodeError> {
    if byte <= 1 { Ok(byte == 1) } else { Err(DecodeError::Malformed) }
}

fn put_hint(out: &mut Vec<u8>, hint: Option<Hint>) {
    out.put_u8(hint.is_some().into());
    if let Some(hint) = hint {
        out.put_u64_le(hint.channel);
        out.put_u32_le(hint.serial);
    }
}

fn get_hint(bytes: &mut Bytes) -> Result<Option<Hint>, DecodeError> {
    if !flag(bytes.try_get_u8()?)? {
        return Ok(None);
    }
    Ok(Some(Hint { channel: bytes.try_get_u64_le()?, serial: bytes.try_get_u32_le()? }))
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32_le(bytes.len() as u32);
    out.put_slice(bytes);
}

fn get_bytes(bytes: &mut Bytes) -> Result<Bytes, DecodeError> {
    let length = bytes.try_get_u32_le()? as usize;
    if length <= bytes.len() { Ok(bytes.split_to(length)) } else { Err(DecodeError::Malformed) }
}

impl Item {
    /// The most that an item takes beside the bytes of a message.
    pub const OVERHEAD: usize = 22;

    /// An upper bound on the encoded size.
    pub fn size(&self) -> usize {
        match self {
            Self::Whole { bytes, .. } | Self::Part(bytes) => Self::OVERHEAD + bytes.len(),
            _ => Self::OVERHEAD,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |start: &[u8], numbers: &[u64]| {
            out.put_slice(start);
            numbers.iter().for_each(|&number| out.put_u64_le(number));
        };
        match *self {
            Self::Whole { hint, ref bytes } => {
                put(&[1], &[]);
                put_hint(out, hint);
                put_bytes(out, bytes);
            }
            Self::Begin => put(&[2], &[]),
            Self::Part(ref bytes) => {
                put(&[3], &[]);
                put_bytes(out, bytes);
            }
            Self::End { hint, length } => {
                put(&[4], &[length]);
                put_hint(out, hint);
            }
            Self::Hello { is_reader, challenge } => put(&[5, is_reader.into()], &[challenge]),
            Self::Echo(challenge) => put(&[6], &[challenge]),
            Self::Vouch { member, session } => put(&[7], &[member.0, session]),
            Self::Probe(frames) => put(&[8], &[frames]),
            Self::Ack { direct, frames } => put(&[9, direct.into()], &[frames]),
        }
    }

    fn decode(bytes: &mut Bytes) -> Result<Self, DecodeError> {
        Ok(match bytes.try_get_u8()? {
            1 => Self::Whole { hint: get_hint(bytes)?, bytes: get_bytes(bytes)? },
            2 => Self::Begin,
            3 => Self::Part(get_bytes(bytes)?),
            4 => Self::End { length: bytes.try_get_u64_le()?, hint: get_hint(bytes)? },
            5 => Self::Hello { is_reader: flag(bytes.try_get_u8()?)?, challenge: bytes.try_get_u64_le()? },
            6 => Self::Echo(bytes.try_get_u64_le()?),
            7 => Self::Vouch { member: MemberId(bytes.try_get_u64_le()?), session: bytes.try_get_u64_le()? },
            8 => Self::Probe(bytes.try_get_u64_le()?),
            9 => Self::Ack { direct: flag(bytes.try_get_u8()?)?, frames: bytes.try_get_u64_le()? },
            _ => return Err(DecodeError::Malformed),
        })
    }
}
