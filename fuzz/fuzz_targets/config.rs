//! `mead.toml`: one that is refused is named, and one that is accepted can be explained and planned.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = std::env::temp_dir().join("mead.toml");
    std::fs::write(&path, bytes).unwrap();
    // A profile's path could name any file.
    match knobs::Config::load_without_profiles(&path) {
        Ok(config) => {
            config.warnings();
            for service in &config.services {
                let _ = (service.policy.knobs.describe(), knobs::plan(&service.policy));
            }
        }
        Err(error) => assert!(error.to_string().contains("mead.toml")),
    }
});
