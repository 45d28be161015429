//! `MEAD_TRACE`: what a replica does beyond MEAD's reach, for `mead check --live`.

use once_cell::race::OnceBox;
use std::io::Write;
use std::path::PathBuf;

static FILE: OnceBox<PathBuf> = OnceBox::new();

pub fn begin() {
    if let Some(path) = std::env::var_os("MEAD_TRACE").filter(|path| !path.is_empty()) {
        FILE.get_or_init(|| Box::new(path.into()));
    }
}

pub fn is_on() -> bool {
    FILE.get().is_some()
}

pub fn note(kind: &str, what: impl std::fmt::Display) {
    let Some(path) = FILE.get() else { return };
    let line = format!("{kind}\t{}\n", what.to_string().replace(char::is_control, "?"));
    let file = std::fs::OpenOptions::new().append(true).create(true).open(path);
    if let Err(error) = file.and_then(|mut file| file.write_all(line.as_bytes())) {
        log::warn!("cannot write MEAD_TRACE to {}: {error}", path.display());
    }
}
