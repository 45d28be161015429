//! What can go wrong, in words for an operator.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file or the call is wrong.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    #[error("cannot {action} {path}: {source}")]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("cannot listen on {address}: {source}{}", port_advice(source))]
    Port { address: std::net::SocketAddr, source: io::Error },
    #[error(transparent)]
    Engine(#[from] group::Error),
    #[error(transparent)]
    Store(#[from] replicator_core::StoreError),
    #[error(transparent)]
    System(#[from] io::Error),
}

fn port_advice(source: &io::Error) -> &'static str {
    match source.kind() {
        io::ErrorKind::AddrInUse => "; another program holds the port, so stop it or change the service's endpoint",
        _ => "",
    }
}

impl Error {
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }

    /// For a hook to put in `errno`.
    pub fn errno(&self) -> i32 {
        match self {
            Self::File { source, .. } | Self::Port { source, .. } | Self::System(source) => {
                source.raw_os_error().unwrap_or(libc::EIO)
            }
            _ => libc::EIO,
        }
    }
}

impl From<nix::Error> for Error {
    fn from(error: nix::Error) -> Self {
        Self::System(error.into())
    }
}

pub(crate) trait Context<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|source| Error::File { action, path: path.to_owned(), source: source.into() })
    }
}
