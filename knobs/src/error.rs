//! What is wrong with a file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// A fault in `mead.toml` or in a profile.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    pub path: PathBuf,
    /// Line and column, both from 1. In a profile the column counts cells.
    pub position: Option<(usize, usize)>,
    /// The dotted key, or the name of the profile's column.
    pub key: Option<String>,
    pub message: String,
}

impl ConfigError {
    /// A fault of the file as a whole.
    pub(crate) fn whole(path: &Path, message: impl Into<String>) -> Self {
        Self { path: path.to_owned(), position: None, key: None, message: message.into() }
    }

    pub(crate) fn at(path: &Path, position: (usize, usize), key: &str, message: impl Into<String>) -> Self {
        let key = (!key.is_empty()).then(|| key.to_owned());
        Self { position: Some(position), key, ..Self::whole(path, message) }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some((line, column)) = self.position {
            write!(f, ", line {line}, column {column}")?;
        }
        if let Some(key) = &self.key {
            write!(f, ": {}", key.escape_debug())?;
        }
        write!(f, ": {}", self.message)
    }
}
