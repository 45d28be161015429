//! What a Spread daemon sends. A frame means the same whatever follows it, and nothing until it is whole.

#![no_main]

use spread_client::wire::decode;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(Some((message, length))) = decode(bytes) {
        assert_eq!(decode(&bytes[..length]).unwrap(), Some((message, length)));
        assert_eq!(decode(&bytes[..length - 1]).unwrap(), None);
    }
});
