//! The bytes of log, tail and checkpoint files. `docs/storage.md` describes them.

use bytes::{Buf, BufMut, Bytes};
use replicator_core::{Index, Stored, Tip};

pub const VERSION: u32 = 1;
pub const LOG_MAGIC: &[u8; 8] = b"MEADLOG\0";
pub const CHECKPOINT_MAGIC: &[u8; 8] = b"MEADCKPT";
pub const TAIL_MAGIC: &[u8; 8] = b"MEADTAIL";
pub const SYNCED_MAGIC: &[u8; 8] = b"MEADSYNC";
pub const FILE_HEADER: usize = 16;
pub const FRAME_HEADER: usize = 40;

#[derive(Debug, PartialEq, Eq)]
pub enum BadHeader {
    Damaged,
    Version(u32),
}

pub fn file_header(magic: &[u8; 8]) -> Vec<u8> {
    let mut header = [&magic[..], &VERSION.to_le_bytes()].concat();
    header.put_u32_le(crc32fast::hash(&header));
    header
}

pub fn check_file_header(bytes: &[u8], magic: &[u8; 8]) -> Result<(), BadHeader> {
    let header = bytes.get(..FILE_HEADER).filter(|it| it.starts_with(magic)).ok_or(BadHeader::Damaged)?;
    match ((&header[8..]).get_u32_le(), (&header[12..]).get_u32_le()) {
        (_, crc) if crc != crc32fast::hash(&header[..12]) => Err(BadHeader::Damaged),
        (VERSION, _) => Ok(()),
        (other, _) => Err(BadHeader::Version(other)),
    }
}

/// What precedes each entry and each checkpoint. Its own checksum tells a damaged length from a torn end.
#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub length: usize,
    pub tip: Tip,
    crc: u32,
}

impl Frame {
    pub fn encode(tip: Tip, payload: &[u8]) -> [u8; FRAME_HEADER] {
        let mut header = [0; FRAME_HEADER];
        let mut rest = &mut header[..];
        for value in [payload.len() as u64, tip.epoch, tip.index.0, tip.hash] {
            rest.put_u64_le(value);
        }
        rest.put_u32_le(crc32fast::hash(payload));
        let crc = crc32fast::hash(&header[..36]);
        header[36..].copy_from_slice(&crc.to_le_bytes());
        header
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut header = bytes.get(..FRAME_HEADER)?;
        let crc = crc32fast::hash(&header[..36]);
        let length = usize::try_from(header.get_u64_le()).ok().filter(|length| *length < isize::MAX as usize / 2)?;
        let tip = Tip { epoch: header.get_u64_le(), index: Index(header.get_u64_le()), hash: header.get_u64_le() };
        let frame = Self { length, tip, crc: header.get_u32_le() };
        (header.get_u32_le() == crc).then_some(frame)
    }

    /// The entry, if `bytes`, which begin with this frame, hold all of it unharmed.
    pub fn entry(self, bytes: &Bytes) -> Option<Stored> {
        let payload = bytes.get(FRAME_HEADER..FRAME_HEADER + self.length)?;
        (crc32fast::hash(payload) == self.crc).then(|| Stored { tip: self.tip, bytes: bytes.slice_ref(payload) })
    }
}

/// What a walk through a log file finds, with its offset.
#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Entry(usize, Stored),
    /// Bytes that are no whole entry. The tip is known if their frame is unharmed.
    Bad(usize, Option<Tip>),
}

/// Walks the entries of a whole log file, and goes on after damage wherever the next one begins.
pub fn walk(file: &Bytes) -> impl Iterator<Item = Found> + '_ {
    let mut at = FILE_HEADER;
    std::iter::from_fn(move || {
        let start = at;
        let rest = file.slice(start.min(file.len())..);
        let Some(frame) = Frame::decode(&rest) else {
            // Zeros are room that was set aside and never written.
            let used = rest.iter().rposition(|byte| *byte != 0)? + 1;
            at += (1..used).find(|skip| Frame::decode(&rest[*skip..]).is_some()).unwrap_or(rest.len());
            return Some(Found::Bad(start, None));
        };
        at += FRAME_HEADER + frame.length;
        Some(frame.entry(&rest).map_or(Found::Bad(start, Some(frame.tip)), |entry| Found::Entry(start, entry)))
    })
}

/// Whether a sector among these bytes was never written. It is all zeros then, from where the file used to end.
pub fn has_hole(file: &[u8], bytes: std::ops::Range<usize>) -> bool {
    const SECTOR: usize = 512;
    (bytes.start / SECTOR * SECTOR..bytes.end)
        .step_by(SECTOR)
        .any(|sector| file[sector.max(bytes.start)..file.len().min(sector + SECTOR)].iter().all(|byte| *byte == 0))
}

/// The entries of a tail file that go on from `tip`, up to the first that is not whole.
pub fn tail_after(file: &Bytes, tip: Tip) -> Vec<Stored> {
    let whole = walk(file).map_while(|found| if let Found::Entry(_, entry) = found { Some(entry) } else { None });
    let later = whole.skip_while(|entry| entry.tip != tip).skip(1);
    let mut last = tip.index;
    later.take_while(|entry| std::mem::replace(&mut last, entry.tip.index).0.checked_add(1) == Some(last.0)).collect()
}
