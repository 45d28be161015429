//! Object references, as text and as the bytes behind `IOR:`.

#![no_main]

use giop::Ior;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (text, hex) = (String::from_utf8_lossy(bytes), bytes.iter().map(|it| format!("{it:02x}")).collect::<String>());
    for reference in [format!("IOR:{hex}"), format!("corbaloc:{text}"), text.into_owned()] {
        let _ = Ior::parse(&reference).map(|ior| ior.object_key().map(<[u8]>::len)).map_err(|error| error.to_string());
    }
});
