//! Who does what for a service on this host, kept as locks, which the kernel drops when their holder dies.

use crate::Error;
use crate::error::Context;
use group::descriptor::Kept;
use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::path::Path;
use std::time::Duration;

/// Each is one byte of the lock file.
#[derive(Clone, Copy, Debug)]
pub enum Lock {
    /// Shared by the holders that serve, or held alone by the one that speaks for the host in an election.
    Host,
    /// Shared by every holder.
    Presence,
    Supervisor,
    /// Shared by gateways.
    Gateway,
    /// Held by the replica that has the TCP port.
    Port,
    Binding,
    Files,
    Status,
    /// In a copy's own lock file.
    Copy,
    /// Shared by holders, gateways and the supervisor, whose files agree on endpoint and `data_dir`.
    Claim,
    /// Held while the `standing` file is read or changed.
    Standing,
    /// Held by the process that listens at the server's Unix sockets.
    Sockets,
}

/// Whoever holds a lock for a moment and was stopped meanwhile is waited for this long.
const PATIENCE: Duration = Duration::from_secs(10);

/// Locks belong to this object, not to the process.
#[derive(Debug)]
pub struct Locks(Kept<File>);

fn range(lock: Lock, kind: i32) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: lock as _, l_len: 1, l_pid: 0 }
}

impl Locks {
    pub fn open(path: &Path, access: crate::place::Access) -> Result<Self, Error> {
        Ok(Self(Kept::new(access.open(path).cannot("open", path)?)))
    }

    fn set(&self, lock: Lock, kind: i32) -> bool {
        fcntl(&*self.0, FcntlArg::F_OFD_SETLK(&range(lock, kind))).is_ok()
    }

    pub fn try_alone(&self, lock: Lock) -> bool {
        self.set(lock, libc::F_WRLCK)
    }

    /// Turns a lock that is held alone into a shared one, with no gap.
    pub fn try_share(&self, lock: Lock) -> bool {
        self.set(lock, libc::F_RDLCK)
    }

    pub fn release(&self, lock: Lock) {
        self.set(lock, libc::F_UNLCK);
    }

    pub fn is_held_by_another(&self, lock: Lock) -> bool {
        let mut range = range(lock, libc::F_WRLCK);
        fcntl(&*self.0, FcntlArg::F_OFD_GETLK(&mut range)).is_ok() && i32::from(range.l_type) != libc::F_UNLCK
    }

    /// Runs `work` with the lock held alone.
    pub fn during<T>(&self, lock: Lock, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let start = crate::clock::steady();
        while !self.try_alone(lock) {
            if crate::clock::steady() - start > PATIENCE {
                return Err(Error::Failed(
                    "a stopped process of this service holds one of its locks; continue or end it".into(),
                ));
            }
            std::thread::sleep(Duration::from_micros(500));
        }
        let result = work();
        self.release(lock);
        result
    }
}
