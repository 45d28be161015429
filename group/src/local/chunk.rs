//! Messages cut into chunks, and the rings of bytes that carry them.

use super::table::Damaged;
use crate::Hint;
use bytes::Bytes;
use std::cell::UnsafeCell;
use std::ptr;

const HEADER: usize = 16;
const LARGEST: usize = 64 * 1024 - HEADER;
const FIRST: u32 = 1;
const LAST: u32 = 2;
/// The bits from here up count the chunks that follow, so that a reader can make room for all at once.
const FOLLOWING: u32 = 4;
const MAX_FOLLOWING: u32 = 1 << 16;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Header {
    length: u32,
    flags: u32,
    /// The terms of sender and receiver. Only direct messages use them.
    pub from: u32,
    pub to: u32,
}

impl Header {
    pub fn is_first(&self) -> bool {
        self.flags & FIRST != 0
    }

    pub fn is_last(&self) -> bool {
        self.flags & LAST != 0
    }

    /// The room that the chunk takes in a ring.
    pub fn size(&self) -> u64 {
        (HEADER as u64 + u64::from(self.length)).next_multiple_of(HEADER as u64)
    }
}

pub struct Chunk<'a> {
    pub header: Header,
    parts: [&'a [u8]; 2],
}

impl<'a> Chunk<'a> {
    /// The chunk that follows the first `sent` bytes of `head` and `body`.
    pub fn after(sent: usize, head: &'a [u8], body: &'a [u8]) -> Self {
        let (head, body) = (&head[sent.min(head.len())..], &body[sent.saturating_sub(head.len())..]);
        let length = LARGEST.min(head.len() + body.len());
        let following = (head.len() + body.len() - length).div_ceil(LARGEST).min(MAX_FOLLOWING as usize) as u32;
        let flags = if sent == 0 { FIRST } else { 0 } | if following == 0 { LAST } else { following * FOLLOWING };
        let head = &head[..length.min(head.len())];
        let header = Header { length: length as u32, flags, from: 0, to: 0 };
        Self { header, parts: [head, &body[..length - head.len()]] }
    }

    pub fn length(&self) -> usize {
        self.header.length as usize
    }
}

/// A message that waits for room.
pub struct Queued {
    pub head: Vec<u8>,
    pub body: Bytes,
    pub hint: Option<Hint>,
    pub sent: usize,
}

/// A ring of chunks with one writer. Positions count bytes and wrap around by themselves.
#[repr(C, align(4096))]
pub struct Ring<const SIZE: usize>(UnsafeCell<[u8; SIZE]>);

// SAFETY: bytes are only copied in and out, and a reader discards a copy that a writer may have overlapped.
unsafe impl<const SIZE: usize> Sync for Ring<SIZE> {}

impl<const SIZE: usize> Ring<SIZE> {
    fn at(&self, position: u64) -> *mut u8 {
        self.0.get().cast::<u8>().wrapping_add((position % SIZE as u64) as usize)
    }

    /// Headers are aligned to their size, so they never wrap.
    fn header_at(&self, position: u64) -> *mut Header {
        self.at(position - position % HEADER as u64).cast()
    }

    /// How many of `length` bytes fit before the ring's end.
    fn before_end(position: u64, length: usize) -> usize {
        assert!(length <= SIZE);
        length.min(SIZE - (position % SIZE as u64) as usize)
    }

    pub fn write(&self, position: u64, chunk: &Chunk) {
        // SAFETY: the place is aligned and inside the ring.
        unsafe { self.header_at(position).write_volatile(chunk.header) };
        let mut position = position.wrapping_add(HEADER as u64);
        for part in chunk.parts {
            let (first, rest) = part.split_at(Self::before_end(position, part.len()));
            // SAFETY: `first` ends within the ring, and `rest` is no longer than the ring.
            unsafe {
                ptr::copy_nonoverlapping(first.as_ptr(), self.at(position), first.len());
                ptr::copy_nonoverlapping(rest.as_ptr(), self.at(0), rest.len());
            }
            position = position.wrapping_add(part.len() as u64);
        }
    }

    /// Reads a chunk into `message`: a first chunk starts it anew, and the rest of a message whose start was missed
    /// leaves it `None`.
    pub fn read(&self, position: u64, message: &mut Option<Vec<u8>>) -> Result<Header, Damaged> {
        // SAFETY: the place is aligned and inside the ring, and any bits make a header.
        let header = unsafe { self.header_at(position).read_volatile() };
        let (length, following) = (header.length as usize, header.flags / FOLLOWING);
        if length > LARGEST || following > MAX_FOLLOWING {
            return Err(Damaged);
        }
        if header.is_first() {
            // If that much cannot be had now, it grows as the chunks come.
            let _ = message.insert(Vec::new()).try_reserve_exact(length + following as usize * LARGEST);
        }
        if let Some(message) = message {
            let position = position.wrapping_add(HEADER as u64);
            let first = Self::before_end(position, length);
            message.reserve(length);
            // SAFETY: both pieces lie within the ring, and together they fill the `length` bytes just reserved.
            unsafe {
                let end = message.as_mut_ptr().add(message.len());
                ptr::copy_nonoverlapping(self.at(position), end, first);
                ptr::copy_nonoverlapping(self.at(0), end.add(first), length - first);
                message.set_len(message.len() + length);
            }
        }
        Ok(header)
    }
}
