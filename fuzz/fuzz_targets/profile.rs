//! A profile: one that is refused is named, and one that is accepted can be written and read again.

#![no_main]

use knobs::Profile;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = std::env::temp_dir().join("profile.csv");
    std::fs::write(&path, bytes).unwrap();
    match Profile::load(&path) {
        Ok(profile) => {
            let _ = [0, 1, 3, u32::MAX].map(|clients| profile.at(clients));
            std::fs::write(&path, profile.to_csv()).unwrap();
            assert_eq!(Profile::load(&path).unwrap().client_counts(), profile.client_counts());
        }
        Err(error) => assert!(error.to_string().contains("profile.csv")),
    }
});
