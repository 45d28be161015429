//! The status file: as any bytes, and as a sound frame around a report with a piece replaced.

#![no_main]

use replicator_core::report::Report;
use std::sync::LazyLock;

static SOUND: LazyLock<Vec<u8>> =
    LazyLock::new(|| serde_json::to_vec(&Report::down("bank", &Default::default())).unwrap());

fn decode(file: &[u8]) -> Result<Option<Report>, String> {
    runtime::status::decode(|buffer, at| {
        file.get(at as usize..at as usize + buffer.len()).map(|bytes| buffer.copy_from_slice(bytes)).is_some()
    })
}

libfuzzer_sys::fuzz_target!(|input: (u16, u8, &[u8])| {
    let (at, cut, bytes) = input;
    let _ = decode(bytes);
    let (before, after) = SOUND.split_at(usize::from(at) % SOUND.len());
    let json = [before, bytes, after.get(cut.into()..).unwrap_or_default()].concat();
    let [version, slot, length, crc] = [1, 1 << 20, json.len() as u32, crc32fast::hash(&json)].map(u32::to_le_bytes);
    let decoded = decode(&[&b"MEADSTAT"[..], &version, &slot, &[0; 48], &length, &crc, &json].concat());
    assert_eq!(matches!(decoded, Ok(Some(_))), serde_json::from_slice::<Report>(&json).is_ok());
});
