//! An unharmed log file gives all its entries, and a walk through a damaged one ends.

#![no_main]

use bytes::Bytes;
use replicator_core::{Index, Tip};
use runtime::store::format::{Found, Frame, LOG_MAGIC, check_file_header, file_header, tail_after, walk};

#[derive(Debug, arbitrary::Arbitrary)]
struct Input<'a> {
    entries: Vec<&'a [u8]>,
    /// Each overwrites bytes from an offset.
    damage: Vec<(u16, &'a [u8])>,
    /// A frame with a sound checksum and any fields.
    forged: Option<[u8; 36]>,
    tail: &'a [u8],
}

fn payloads(file: &Bytes) -> Vec<Bytes> {
    let mut payloads = Vec::new();
    for found in walk(file) {
        let (Found::Entry(at, _) | Found::Bad(at, _)) = found;
        assert!(at < file.len());
        if let Found::Entry(_, entry) = found {
            payloads.push(entry.bytes);
        }
    }
    payloads
}

libfuzzer_sys::fuzz_target!(|input: Input<'_>| {
    let mut file = file_header(LOG_MAGIC);
    for (index, payload) in input.entries.iter().enumerate() {
        file.extend(Frame::encode(Tip { epoch: 1, index: Index(index as u64), hash: 0 }, payload));
        file.extend(*payload);
    }
    assert_eq!(payloads(&file.clone().into()), input.entries);

    if let Some(fields) = input.forged {
        file.extend(fields.into_iter().chain(crc32fast::hash(&fields).to_le_bytes()));
    }
    file.extend(input.tail);
    for (at, bytes) in input.damage {
        file.iter_mut().skip(at.into()).zip(bytes).for_each(|(old, new)| *old = *new);
    }
    let _ = check_file_header(&file, LOG_MAGIC);
    let file = file.into();
    payloads(&file);
    let tail = tail_after(&file, Tip { epoch: 1, index: Index(0), hash: 0 });
    assert!(tail.iter().zip(1..).all(|(entry, index)| entry.tip.index == Index(index)));
});
