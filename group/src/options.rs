//! What [`open`](crate::open) takes, and how it fails.

use crate::MemberKind;
use std::io;
use std::path::PathBuf;

#[derive(Clone)]
pub struct Options {
    pub group: String,
    pub member_kind: MemberKind,
    pub kind: Kind,
    /// Signs messages that cross hosts. The `local` engine relies on file permissions instead.
    pub key: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Shared memory under `<dir>/<group>.channel/`, in files of the given mode (0o600 or 0o660).
    Local { dir: PathBuf, mode: u32 },
    /// A Spread daemon at `PORT@HOST` (TCP), or at `PORT` or an absolute path (Unix socket).
    Spread { address: String, delivery: Delivery },
    /// This host's Corosync daemon.
    Corosync,
}

/// The Spread service that carries records. With the last two, records without a hint are still agreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Safe,
    Agreed,
    Fifo,
    Reliable,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0:?} cannot name a group: use a name that is not empty and has no slash or NUL")]
    Name(String),
    #[error("cannot {action} {path}: {source}")]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error(
        "{path} is in use with layout version {found}, but this MEAD uses version {expected}: \
         stop the other processes of the service, or run the same MEAD in all of them"
    )]
    Version { path: PathBuf, found: u32, expected: u32 },
    #[error("{0} is in use but is not a MEAD channel: stop the processes that use it, or choose another run_dir")]
    Foreign(PathBuf),
    #[error("{0} stays locked by a process that was stopped while setting it up: continue or end that process")]
    Locked(PathBuf),
    #[error("all {slots} seats for a {member_kind:?} in {path} are taken: end some of the processes that hold them")]
    Full { path: PathBuf, member_kind: MemberKind, slots: usize },
    #[error(transparent)]
    Address(spread_client::Error),
    #[error("cannot start the engine: {0}")]
    Start(#[source] io::Error),
}
