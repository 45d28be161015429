//! Stream records and letters. The `replica` target reaches the deeper ones.

#![no_main]

use bytes::Bytes;
use replicator_core::wire::{Letter, Logged, Record};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let bytes = Bytes::copy_from_slice(bytes);
    let _ = Letter::decode(bytes.clone());
    if let Ok(Record::Logged(Logged::Request(request))) = Record::decode(bytes) {
        let again = Logged::decode(request.encode().into_bytes()).unwrap();
        assert_eq!(format!("{again:?}"), format!("{:?}", Logged::Request(request)));
    }
});
