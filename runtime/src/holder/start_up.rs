//! Telling when a server has finished starting. It listens long before its objects exist, and says nothing then.

use crate::error::Context;
use crate::place::variable;
use crate::{Error, Place};
use knobs::{ObjectName, StateSource};
use nix::unistd::{AccessFlags, Pid};
use replicator_core::Now;
use replicator_core::replica::Objects;
use std::fs;
use std::path::Path;
use std::time::Duration;

/// A server that naps or keeps other threads busy may have reached its main loop all the same.
const NAPPING: Duration = Duration::from_secs(2);
const BUSY: Duration = Duration::from_secs(30);
const IOR_FILE: Duration = Duration::from_secs(40);
const QUIET_LOOKS: u32 = 3;
const BETWEEN_LOOKS: Duration = Duration::from_millis(1);

pub struct StartUp {
    thread: Pid,
    since: Duration,
    looked: Duration,
    /// How long the application's threads had run at the last look, and for how many looks that has stood.
    quiet: (u64, u32),
}

struct Thread {
    is_asleep: bool,
    ran: u64,
}

/// `None` for MEAD's own threads, and for one that has ended.
fn look_at(thread: &str) -> Option<Thread> {
    let read = |file| fs::read_to_string(format!("/proc/self/task/{thread}/{file}")).ok();
    let stat = read("stat").filter(|stat| !stat.contains(" (mead-"))?;
    let is_asleep = stat.rsplit_once(") ")?.1.starts_with(['S', 'Z']);
    let ran = read("schedstat").and_then(|times| times.split(' ').next()?.parse().ok());
    Some(Thread { is_asleep, ran: ran.unwrap_or(0) })
}

impl StartUp {
    pub fn new(thread: Pid, now: Now) -> Self {
        Self { thread, since: now.steady, looked: now.steady, quiet: (0, 0) }
    }

    pub fn is_young(&self, now: Now) -> bool {
        now.since(self.since) < IOR_FILE
    }

    /// Whoever holds the port needs a moment to notice a new Unix socket, but may also be unable to listen there.
    pub fn may_wait_for_sockets(&self, now: Now) -> bool {
        now.since(self.since) < NAPPING
    }

    /// It is over when every thread has come to rest, and the one that listened waits for more than a timer.
    pub fn is_over(&mut self, now: Now) -> bool {
        if now.since(self.looked) < BETWEEN_LOOKS {
            return false;
        }
        self.looked = now.steady;
        let age = now.since(self.since);
        if age >= NAPPING {
            return age >= BUSY || look_at(&self.thread.to_string()).is_none_or(|thread| thread.is_asleep);
        }
        let Ok(tasks) = fs::read_dir("/proc/self/task") else { return false };
        let threads: Vec<_> = tasks.flatten().filter_map(|task| look_at(&task.file_name().to_string_lossy())).collect();
        let ran = threads.iter().map(|thread| thread.ran).sum();
        let is_quiet = ran == self.quiet.0 && threads.iter().all(|thread| thread.is_asleep);
        self.quiet = (ran, if is_quiet { self.quiet.1 + 1 } else { 0 });
        self.quiet.1 >= QUIET_LOOKS && !self.is_napping()
    }

    fn is_napping(&self) -> bool {
        let call = fs::read_to_string(format!("/proc/self/task/{}/syscall", self.thread)).unwrap_or_default();
        let naps = [libc::SYS_clock_nanosleep, libc::SYS_nanosleep, libc::SYS_wait4, libc::SYS_waitid];
        call.split(' ').next().and_then(|number| number.parse().ok()).is_some_and(|number| naps.contains(&number))
    }
}

impl Place {
    /// A folder that a replica needs and this process cannot use, as after `setuid` or `chroot`.
    pub fn unusable_folder(&self) -> Option<&Path> {
        let is_usable = |folder: &Path, how| nix::unistd::eaccess(folder, how).is_ok();
        let folders = [self.run_dir.as_path(), &self.data_dir].into_iter();
        let mut folders =
            folders.filter(|folder| !is_usable(folder, AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK));
        // A stateless service has no `data_dir`.
        let needed = folders.find(|folder| *folder == self.run_dir || self.service.policy.state != StateSource::None);
        needed.or(Some(Path::new("/proc/self")).filter(|folder| !is_usable(folder, AccessFlags::F_OK)))
    }
}

pub fn find_objects(place: &Place) -> Result<Objects, Error> {
    let key = |name: &Option<ObjectName>| name.as_ref().map(|name| object_key(place, name)).transpose();
    Ok(Objects { checkpoint: key(&place.service.checkpoint_object)?, monitor: key(&place.service.monitor_object)? })
}

fn object_key(place: &Place, name: &ObjectName) -> Result<Vec<u8>, Error> {
    let mut path = match name {
        ObjectName::Key(key) => return Ok(key.clone()),
        ObjectName::IorFile(path) => path.clone(),
    };
    for (placeholder, name) in [("{replica_dir}", "MEAD_REPLICA_DIR"), ("{replica}", "MEAD_REPLICA")] {
        if path.contains(placeholder) {
            let missing =
                || Error::Usage(format!("ior_file names {placeholder}, so a replica started by hand needs {name}"));
            path = path.replace(placeholder, &variable(name).ok_or_else(missing)?.to_string_lossy());
        }
    }
    let path = place.folder().join(path);
    let text = fs::read_to_string(&path).cannot("read the ior_file", &path)?;
    let ior = giop::Ior::parse(text.trim()).map_err(|error| Error::Failed(format!("{}: {error}", path.display())))?;
    ior.object_key()
        .map(<[u8]>::to_vec)
        .ok_or_else(|| Error::Failed(format!("{} names no IIOP object", path.display())))
}
