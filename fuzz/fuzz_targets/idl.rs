//! IDL text. Every `#include` gives the same text again.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    if let Err(error) = giop::Types::parse(&["fuzz.idl"], &mut |name, _| Ok((name.to_owned(), text.to_string()))) {
        assert!(error.to_string().contains(&error.line.to_string()));
    }
});
