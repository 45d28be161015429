//! The service's identity, kept where a process can read it before it joins.
//!
//! The stream's first record is what counts. This file lets replicas that start together propose the same one.

use crate::lock::Lock;
use crate::{Error, Identity, Place, clock};
use knobs::Durability;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

/// Above the highest `pid_max` that Linux allows, and short enough for programs that keep seven digits.
const PIDS: std::ops::Range<u64> = 5_000_000..10_000_000;
/// Processes that start within this time of each other count as starting together.
const TOGETHER: Duration = Duration::from_secs(10);

impl Place {
    fn identity_file(&self) -> PathBuf {
        self.data_dir.join(self.per_host("identity"))
    }

    /// The identity that the service has, if this host knows it.
    pub fn known_identity(&self) -> Result<Option<Identity>, Error> {
        let path = self.identity_file();
        let is_fresh = || {
            fs::metadata(&path)
                .and_then(|it| it.modified())
                .is_ok_and(|it| it.elapsed().is_ok_and(|age| age < TOGETHER))
        };
        let is_running = self.locks()?.is_held_by_another(Lock::Presence);
        // A service that has lost its state must not answer to the references of the old one.
        let holds = self.service.policy.durability != Durability::Memory || is_running || is_fresh();
        Ok(fs::read(&path).ok().filter(|_| holds).and_then(|bytes| rmp_serde::from_slice(&bytes).ok()))
    }

    /// The known identity, or else a new one, which on one host is the one that the service will get.
    pub fn propose_identity(&self) -> Result<Identity, Error> {
        self.locks()?.during(Lock::Files, || {
            if let Some(known) = self.known_identity()? {
                return Ok(known);
            }
            let pid = (PIDS.start + clock::random_u64()? % (PIDS.end - PIDS.start)) as i32;
            let identity = Identity { pid, birth: clock::now().wall, seed: clock::random()? };
            if !self.spans_hosts() {
                self.write_identity(identity, self.service.policy.durability != Durability::Memory)?;
            }
            Ok(identity)
        })
    }

    pub(crate) fn remember_identity(&self, identity: Identity) -> Result<(), Error> {
        if self.known_identity()? == Some(identity) {
            return Ok(());
        }
        // A holder that serves must not wait for the device. The log has the identity too, so if a power cut takes this
        // file, the next replica is only rebuilt once.
        let sync = self.service.policy.durability == Durability::Fsync;
        self.locks()?.during(Lock::Files, || self.write_identity(identity, sync))
    }

    fn write_identity(&self, identity: Identity, sync: bool) -> Result<(), Error> {
        self.access.create_folder(&self.data_dir)?;
        let bytes = rmp_serde::to_vec_named(&identity).map_err(|error| Error::Failed(error.to_string()))?;
        self.access.replace(&self.identity_file(), &[&bytes], sync)
    }
}
