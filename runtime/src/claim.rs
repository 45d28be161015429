//! Keeping apart two services that have one name, such as a live one and a trial from a copy of its file.
//!
//! Sharing a `run_dir`, they would take each other's calls. Sharing a `data_dir`, they would mix their histories.

use crate::error::Context;
use crate::lock::{Lock, Locks};
use crate::{Error, Place};
use knobs::Endpoint;
use std::ffi::OsStr;
use std::fs;
use std::net::ToSocketAddrs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A process that is dying lets go of its locks one by one.
const LOOKS: u32 = 50;
const BETWEEN_LOOKS: Duration = Duration::from_millis(20);

/// What the running service's file said. It counts only while `Lock::Claim` is held.
struct Claim {
    file: PathBuf,
    data_dir: PathBuf,
    endpoints: Vec<Endpoint>,
}

impl Claim {
    fn encode(place: &Place) -> Vec<u8> {
        let paths = [&place.file, &place.data_dir].map(|path| path.as_os_str().as_bytes().to_vec());
        let endpoints = place.service.endpoints.iter().map(|endpoint| endpoint.to_string().into_bytes());
        paths.into_iter().chain(endpoints).collect::<Vec<_>>().join(&0)
    }

    fn decode(bytes: &[u8]) -> Self {
        let mut fields = bytes.split(|byte| *byte == 0).map(OsStr::from_bytes);
        let [file, data_dir] = [(); 2].map(|()| fields.next().unwrap_or_default().into());
        Self { file, data_dir, endpoints: fields.filter_map(|field| field.to_str()?.parse().ok()).collect() }
    }
}

fn overlap(ours: &[Endpoint], theirs: &[Endpoint]) -> bool {
    ours.iter().any(|own| theirs.iter().any(|other| own.overlaps(other)))
}

fn resolved(endpoints: &[Endpoint]) -> Vec<Endpoint> {
    let addresses = endpoints.iter().flat_map(|it| (it.host.as_str(), it.port).to_socket_addrs()).flatten();
    addresses.map(|address| Endpoint { host: address.ip().to_string(), port: address.port() }).collect()
}

fn is_same_folder(one: &Path, other: &Path) -> bool {
    one == other || one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

impl Place {
    /// The running service's claim, if one runs. Fails if that is not at any of this file's endpoints.
    fn own_claim(&self, locks: &Locks) -> Result<Option<Claim>, Error> {
        if !locks.is_held_by_another(Lock::Claim) {
            return Ok(None);
        }
        let path = self.run_file("claim");
        let claim = Claim::decode(&fs::read(&path).cannot("read", &path)?);
        let (ours, theirs) = (&self.service.endpoints, &claim.endpoints);
        if overlap(ours, theirs) || overlap(&resolved(ours), &resolved(theirs)) {
            return Ok(Some(claim));
        }
        let theirs: Vec<_> = theirs.iter().map(Endpoint::to_string).collect();
        Err(self.clash(&claim, &format!("on {}, not {}", theirs.join(" and "), ours[0])))
    }

    fn clash(&self, claim: &Claim, difference: &str) -> Error {
        let (name, file) = (&self.service.name, claim.file.display());
        let advice = match claim.file == self.file {
            true => "the file has changed since, so put it back or stop the service first",
            false => "use that file, or give this service another name or its own run_dir",
        };
        Error::Failed(format!("a service named '{name}' runs from {file} {difference}; {advice}"))
    }

    /// Fails if the service that runs under this name is at another endpoint, and so is not the one meant.
    pub fn check_namesake(&self) -> Result<(), Error> {
        self.own_claim(&self.locks()?).map(drop)
    }

    /// Keeps namesakes out of `run_dir` for as long as `locks` lives.
    pub(crate) fn claim(&self, locks: &Locks) -> Result<(), Error> {
        locks.during(Lock::Files, || {
            match self.own_claim(locks)? {
                Some(claim) if !is_same_folder(&claim.data_dir, &self.data_dir) => {
                    let (theirs, ours) = (claim.data_dir.display(), self.data_dir.display());
                    return Err(self.clash(&claim, &format!("with its data in {theirs}, not {ours}")));
                }
                Some(_) => {}
                None => self.access.replace(&self.run_file("claim"), &[&Claim::encode(self)], false)?,
            }
            if !locks.is_held_by_another(Lock::Presence) {
                self.check_data_is_idle()?;
            }
            locks.try_share(Lock::Claim);
            Ok(())
        })
    }

    /// For when no holder is present in this `run_dir`, so that any user of the data must be a stranger.
    pub(crate) fn check_data_is_idle(&self) -> Result<(), Error> {
        let is_in_use = |folder: fs::DirEntry| {
            let (name, lock) = (folder.file_name().to_string_lossy().into_owned(), folder.path().join("lock"));
            (!name.contains('@') || name.ends_with(&self.per_host("")))
                && lock.exists()
                && Locks::open(&lock, self.access).is_ok_and(|lock| lock.is_held_by_another(Lock::Copy))
        };
        for _ in 0..LOOKS {
            if !fs::read_dir(&self.data_dir).into_iter().flatten().flatten().any(is_in_use) {
                return Ok(());
            }
            std::thread::sleep(BETWEEN_LOOKS);
        }
        Err(Error::Failed(format!(
            "{} is in use by replicas that are unknown in run_dir {}; use their file and user, stop them, or set \
             another data_dir",
            self.data_dir.display(),
            self.run_dir.display()
        )))
    }
}
