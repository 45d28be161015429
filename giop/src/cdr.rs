//! Reading and writing CDR.

use std::borrow::Cow;

use crate::Error;
use crate::frame::{self, Frame, HEADER_LEN};

/// Reads values from an encapsulation, or from a message across its fragments.
///
/// Alignment counts from the start of the current fragment, as GIOP 1.1 demands. In 1.2 that is the same as counting
/// from the start of the message, since fragments and their headers are multiples of eight bytes.
#[derive(Clone, Debug)]
pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    /// The current fragment is `start..end`.
    start: usize,
    end: usize,
    at: usize,
    fragment_header_len: usize,
    little_endian: bool,
}

impl<'a> Reader<'a> {
    /// A reader just after the first twelve bytes of a message.
    #[inline]
    pub fn message(bytes: &'a [u8], frame: Frame) -> Self {
        let end = frame.len().min(bytes.len());
        let fragment_header_len = frame.version.fragment_header_len();
        Self { bytes, start: 0, end, at: HEADER_LEN.min(end), fragment_header_len, little_endian: frame.little_endian }
    }

    /// A reader just after the byte-order mark of an encapsulation.
    pub fn encapsulation(bytes: &'a [u8]) -> Result<Self, Error> {
        let little_endian = bytes.first().ok_or(Error::Truncated)? & 1 != 0;
        Ok(Self { bytes, start: 0, end: bytes.len(), at: 1, fragment_header_len: 0, little_endian })
    }

    pub fn is_little_endian(&self) -> bool {
        self.little_endian
    }

    /// The offset of the next byte, fragment headers counted.
    pub fn position(&self) -> usize {
        self.at
    }

    /// Moves forward to an offset that `position` gave.
    #[inline]
    pub fn seek(mut self, at: usize) -> Self {
        while at > self.end && self.next_fragment().is_ok() {}
        self.at = at.clamp(self.start, self.end);
        self
    }

    /// The bytes that are left, fragment headers not counted.
    pub fn remaining(&self) -> usize {
        let mut ahead = self.clone();
        let mut total = ahead.end - ahead.at;
        while ahead.end < ahead.bytes.len() && ahead.next_fragment().is_ok() {
            total += ahead.end - ahead.at;
        }
        total
    }

    fn next_fragment(&mut self) -> Result<(), Error> {
        let end = frame::part_end(self.bytes, self.end, self.little_endian).ok_or(Error::Truncated)?;
        (self.start, self.end) = (self.end, end);
        self.at = (self.start + self.fragment_header_len).min(end);
        Ok(())
    }

    /// Skips padding, as far as the fragment goes.
    #[inline]
    pub fn align(&mut self, to: usize) {
        self.at = (self.at + (self.start.wrapping_sub(self.at) & (to - 1))).min(self.end);
    }

    /// Takes what is left of the current fragment, and moves to the next.
    pub fn rest_of_fragment(&mut self) -> Option<&'a [u8]> {
        while self.at == self.end {
            self.next_fragment().ok()?;
        }
        let rest = &self.bytes[self.at..self.end];
        self.at = self.end;
        Some(rest)
    }

    /// A primitive of `N` bytes, least significant first.
    #[inline]
    pub fn primitive<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        loop {
            self.align(N.min(8));
            if let Some(&(mut raw)) = self.bytes[self.at..self.end].first_chunk::<N>() {
                self.at += N;
                if !self.little_endian {
                    raw.reverse();
                }
                return Ok(raw);
            }
            if self.at != self.end {
                return Err(Error::Truncated);
            }
            self.next_fragment()?;
        }
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Error> {
        self.primitive().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16, Error> {
        self.primitive().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32, Error> {
        self.primitive().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Error> {
        self.primitive().map(u64::from_le_bytes)
    }

    /// Hands the next `len` bytes to `each`, a fragment's worth at a time.
    #[inline]
    pub fn pieces(&mut self, mut len: usize, mut each: impl FnMut(&'a [u8])) -> Result<(), Error> {
        loop {
            let here = len.min(self.end - self.at);
            each(&self.bytes[self.at..self.at + here]);
            self.at += here;
            len -= here;
            if len == 0 {
                return Ok(());
            }
            self.next_fragment()?;
        }
    }

    /// Whether the next `count` primitives of `width` bytes all lie in the current fragment.
    pub fn fragment_holds(&self, width: usize, count: usize) -> bool {
        let mut ahead = self.clone();
        ahead.align(width);
        count <= (ahead.end - ahead.at) / width
    }

    /// Hands `count` primitives of `width` bytes to `each`, in the sender's byte order, a fragment's worth at a time.
    #[inline]
    pub fn primitives(&mut self, width: usize, mut count: usize, mut each: impl FnMut(&'a [u8])) -> Result<(), Error> {
        while count > 0 {
            self.align(width);
            let here = count.min((self.end - self.at) >> width.trailing_zeros());
            if here > 0 {
                self.pieces(here * width, &mut each)?;
                count -= here;
            } else if self.at == self.end {
                self.next_fragment()?;
            } else {
                return Err(Error::Truncated);
            }
        }
        Ok(())
    }

    /// A `sequence<octet>`, copied only if it spans fragments.
    #[inline]
    pub fn octets(&mut self) -> Result<Cow<'a, [u8]>, Error> {
        let len = self.u32()? as usize;
        if let Some(whole) = self.bytes[self.at..self.end].get(..len) {
            self.at += len;
            return Ok(Cow::Borrowed(whole));
        }
        self.join(len).map(Cow::Owned)
    }

    #[cold]
    fn join(&mut self, len: usize) -> Result<Vec<u8>, Error> {
        if len > self.bytes.len() - self.at {
            return Err(Error::Truncated);
        }
        let mut joined = Vec::with_capacity(len);
        self.pieces(len, |piece| joined.extend_from_slice(piece))?;
        Ok(joined)
    }

    #[inline]
    pub fn skip_octets(&mut self) -> Result<(), Error> {
        let len = self.u32()?;
        self.pieces(len as usize, |_| ())
    }

    /// A string without its terminator. Some ORBs send an empty one with length 0.
    #[inline]
    pub fn string(&mut self) -> Result<Cow<'a, [u8]>, Error> {
        let mut text = self.octets()?;
        match (text.last().copied(), &mut text) {
            (None, _) => {}
            (Some(0), Cow::Borrowed(bytes)) => *bytes = &bytes[..bytes.len() - 1],
            (Some(0), Cow::Owned(bytes)) => bytes.truncate(bytes.len() - 1),
            _ => return Err(Error::Malformed("a string lacks its terminator")),
        }
        Ok(text)
    }

    pub fn text(&mut self) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(&self.string()?).into_owned())
    }
}

/// Writes values with zeroed padding, aligned from the first byte.
pub(crate) struct Writer {
    pub bytes: Vec<u8>,
    pub little_endian: bool,
}

impl Writer {
    pub fn align(&mut self, to: usize) -> &mut Self {
        self.bytes.resize(self.bytes.len().next_multiple_of(to), 0);
        self
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        let raw = frame::u32_bytes(value, self.little_endian);
        self.align(4).raw(&raw)
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        let raw = if self.little_endian { value.to_le_bytes() } else { value.to_be_bytes() };
        self.align(8).raw(&raw)
    }

    pub fn octets(&mut self, bytes: &[u8]) -> &mut Self {
        self.u32(length(bytes.len())).raw(bytes)
    }

    pub fn string(&mut self, text: &[u8]) -> &mut Self {
        self.u32(length(text.len() + 1)).raw(text).raw(&[0])
    }
}

/// A length field for data that the program itself supplies.
pub(crate) fn length(len: usize) -> u32 {
    u32::try_from(len).expect("GIOP cannot express a length of 4 GiB or more")
}
