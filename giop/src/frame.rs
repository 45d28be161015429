//! The twelve bytes that begin every message and every fragment.

use std::fmt;

use crate::{Error, Protocol};

pub(crate) const MAGIC: &[u8; 4] = b"GIOP";
pub(crate) const HEADER_LEN: usize = 12;
/// Where the size field lies in the header.
pub(crate) const SIZE_AT: usize = 8;

/// A version of GIOP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    /// No fragments and no wide characters.
    V1_0,
    /// Fragments, of one message at a time.
    V1_1,
    /// Interleaved fragments, and bodies aligned to eight bytes.
    V1_2,
}

impl Version {
    /// The number after the dot.
    pub fn minor(self) -> u8 {
        self as u8
    }

    /// The version `1.minor`, if there is one.
    pub fn from_minor(minor: u8) -> Option<Self> {
        [Self::V1_0, Self::V1_1, Self::V1_2].get(usize::from(minor)).copied()
    }

    /// The bytes that come before the data of a `Fragment`.
    pub(crate) fn fragment_header_len(self) -> usize {
        if self == Self::V1_2 { HEADER_LEN + 4 } else { HEADER_LEN }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "1.{}", self.minor())
    }
}

/// A message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A call.
    Request,
    /// The outcome of a call.
    Reply,
    /// The caller no longer waits for a reply.
    CancelRequest,
    /// Asks whether an object is here.
    LocateRequest,
    /// Says whether it is.
    LocateReply,
    /// An orderly close: unanswered requests were not executed.
    CloseConnection,
    /// The peer could not read a message.
    MessageError,
    /// Continues another message, so a whole [`Message`](crate::Message) is never of this kind.
    Fragment,
}

impl Kind {
    fn from_code(code: u8) -> Option<Self> {
        use Kind::*;
        [Request, Reply, CancelRequest, LocateRequest, LocateReply, CloseConnection, MessageError, Fragment]
            .get(usize::from(code))
            .copied()
    }
}

/// A checked header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Frame {
    pub version: Version,
    pub kind: Kind,
    pub little_endian: bool,
    pub more_fragments: bool,
    /// The bytes that follow the header.
    pub size: u32,
}

impl Frame {
    /// Checks as much of a header as `bytes` holds; `None` means that it is right so far.
    #[inline]
    pub fn peek(bytes: &[u8]) -> Result<Option<Self>, Error> {
        if let Some((&wrong, _)) = bytes.iter().zip(MAGIC).find(|(a, b)| a != b) {
            return Err(Error::NotGiop(Protocol::guess(bytes, wrong)));
        }
        let Some(&major) = bytes.get(4) else { return Ok(None) };
        if major != 1 {
            return Err(Error::Version { part: "major", value: major });
        }
        let Some(&minor) = bytes.get(5) else { return Ok(None) };
        let Some(version) = Version::from_minor(minor) else {
            return Err(Error::Version { part: "minor", value: minor });
        };
        let Some(&[flags, code]) = bytes.get(6..8) else { return Ok(None) };
        let Some(kind) = Kind::from_code(code) else {
            return Err(Error::Invalid { what: "message type", value: code.into() });
        };
        let (little_endian, more_fragments) = (flags & 1 != 0, flags & 2 != 0);
        let may_fragment = match kind {
            Kind::Request | Kind::Reply | Kind::Fragment => version >= Version::V1_1,
            Kind::LocateRequest | Kind::LocateReply => version >= Version::V1_2,
            _ => false,
        };
        if (more_fragments || kind == Kind::Fragment) && !may_fragment {
            return Err(Error::Malformed("this message type cannot be fragmented in this version"));
        }
        let Some(size) = u32_at(bytes, SIZE_AT, little_endian) else { return Ok(None) };
        let frame = Self { version, kind, little_endian, more_fragments, size };
        if frame.has_fragment_id() && size < 4 {
            return Err(Error::Malformed("a fragment has no room for its request id"));
        }
        Ok(Some(frame))
    }

    /// The length with the header.
    pub fn len(self) -> usize {
        HEADER_LEN.saturating_add(self.size as usize)
    }

    /// Whether this is one of several parts of a message.
    pub fn is_part(self) -> bool {
        self.more_fragments || self.kind == Kind::Fragment
    }

    /// Whether the request id that ties parts together follows the header.
    pub fn has_fragment_id(self) -> bool {
        self.is_part() && self.version == Version::V1_2
    }

    /// That id, from the part's own bytes.
    pub fn fragment_id(self, part: &[u8]) -> Option<u32> {
        u32_at(part, HEADER_LEN, self.little_endian).filter(|_| self.has_fragment_id())
    }

    /// Checks that `bytes` is one message with all its fragments and nothing else, and returns the first header.
    pub fn check_whole(bytes: &[u8]) -> Result<Self, Error> {
        let first = Self::peek(bytes)?.ok_or(Error::Truncated)?;
        if first.kind == Kind::Fragment {
            return Err(Error::Malformed("a fragment continues no message"));
        }
        let (mut frame, mut rest) = (first, bytes);
        loop {
            rest = rest.get(frame.len()..).ok_or(Error::Truncated)?;
            if !frame.more_fragments {
                return if rest.is_empty() { Ok(first) } else { Err(Error::Malformed("bytes follow the message")) };
            }
            frame = Self::peek(rest)?.ok_or(Error::Truncated)?;
            if (frame.kind, frame.version, frame.little_endian) != (Kind::Fragment, first.version, first.little_endian)
                || frame.fragment_id(rest) != first.fragment_id(bytes)
            {
                return Err(Error::Malformed("a fragment differs from its message in type, version, order or id"));
            }
        }
    }
}

#[inline]
pub(crate) fn u32_at(bytes: &[u8], at: usize, little_endian: bool) -> Option<u32> {
    let raw = *bytes.get(at..)?.first_chunk()?;
    Some(if little_endian { u32::from_le_bytes(raw) } else { u32::from_be_bytes(raw) })
}

pub(crate) fn u32_bytes(value: u32, little_endian: bool) -> [u8; 4] {
    if little_endian { value.to_le_bytes() } else { value.to_be_bytes() }
}

/// Where the part that begins at `start` ends, if its header is there.
#[inline]
pub(crate) fn part_end(bytes: &[u8], start: usize, little_endian: bool) -> Option<usize> {
    let size = u32_at(bytes, start + SIZE_AT, little_endian)?;
    Some((start + HEADER_LEN).saturating_add(size as usize).min(bytes.len()))
}

/// The extent of each part of a message, header included.
pub(crate) fn parts(bytes: &[u8], little_endian: bool) -> impl Iterator<Item = std::ops::Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let part = start..part_end(bytes, start, little_endian)?;
        start = part.end;
        Some(part)
    })
}
