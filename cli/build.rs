//! Embeds `libmead.so` for `cargo install`, which copies nothing but the executable.
//!
//! Any other build leaves the library beside the executable, and so embeds an empty file.
//! `MEAD_EMBED_LIBRARY=1` or `0` decides it by hand.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const LIBRARY_SOURCES: &[&str] =
    &["Cargo.lock", "giop", "group", "interpose", "knobs", "replicator-core", "runtime", "spread-client"];

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo did not set {name}"))
}

fn main() {
    println!("cargo::rerun-if-env-changed=MEAD_EMBED_LIBRARY");
    let out = PathBuf::from(variable("OUT_DIR"));
    let embeds = env::var("MEAD_EMBED_LIBRARY").map_or_else(|_| is_install(&out), |value| value != "0");
    let library = if embeds { build_library(&out) } else { Vec::new() };
    fs::write(out.join("libmead.so"), library).expect("cannot write to OUT_DIR");
}

/// Cargo has no variable for this. It builds in a folder of that name unless it is given one, and it is our parent.
fn is_install(out: &Path) -> bool {
    let parent = fs::read(format!("/proc/{}/cmdline", std::os::unix::process::parent_id())).unwrap_or_default();
    parent.split(|byte| *byte == 0).any(|word| word == b"install")
        || out.iter().any(|folder| folder.to_string_lossy().starts_with("cargo-install"))
}

fn build_library(out: &Path) -> Vec<u8> {
    let workspace = Path::new(&variable("CARGO_MANIFEST_DIR")).join("..");
    for source in LIBRARY_SOURCES {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    // The outer cargo holds the lock on its own folders.
    let (folder, target, profile) = (out.join("library"), variable("TARGET"), variable("PROFILE"));
    let status = Command::new(variable("CARGO"))
        .args(["build", "--locked", "--lib", "--package", "interpose", "--target", &target])
        .args((profile == "release").then_some("--release"))
        .env("CARGO_TARGET_DIR", &folder)
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        .current_dir(workspace)
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "libmead.so did not build; cargo's messages are above");
    fs::read(folder.join(target).join(profile).join("libmead.so")).expect("cargo left no libmead.so")
}
