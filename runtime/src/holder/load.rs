//! What this process costs its host.

use crate::lock::{Lock, Locks};
use crate::{Error, Place};
use group::descriptor::Kept;
use nix::time::{ClockId, clock_gettime};
use replicator_core::Now;
use replicator_core::wire::Load;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

const EVERY: Duration = Duration::from_millis(900);

pub struct Meter {
    locks: Locks,
    cores: f64,
    /// Kept open, since opening them again and again would take descriptor numbers from under the server.
    memory: Option<Kept<File>>,
    host_load: Option<Kept<File>>,
    /// When it last looked, and the processor time used by then.
    last: Option<(Duration, Duration)>,
}

fn fields(file: Option<&Kept<File>>) -> Vec<f64> {
    let mut text = [0; 256];
    let length = file.and_then(|file| file.read_at(&mut text, 0).ok()).unwrap_or(0);
    String::from_utf8_lossy(&text[..length]).split(' ').map_while(|field| field.parse().ok()).collect()
}

impl Meter {
    pub fn new(place: &Place) -> Result<Self, Error> {
        let cores = std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64);
        let [memory, host_load] =
            ["/proc/self/statm", "/proc/loadavg"].map(|path| File::open(path).ok().map(Kept::new));
        Ok(Self { locks: place.locks()?, cores, memory, host_load, last: None })
    }

    pub fn sample(&mut self, now: Now) -> Option<Load> {
        if self.last.is_some_and(|(then, _)| now.since(then) < EVERY) {
            return None;
        }
        let used = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(Duration::from).unwrap_or_default();
        let last = self.last.replace((now.steady, used));
        // SAFETY: `sysconf` has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as f64;
        // Shared pages hold the engine's rings and the libraries, which no leak makes grow.
        let pages = if let [_, all, shared, ..] = fields(self.memory.as_ref())[..] { all - shared } else { 0.0 };
        Some(Load {
            cpu: last.map_or(0.0, |(then, before)| used.saturating_sub(before).div_duration_f64(now.since(then))),
            memory: (pages * page) as u64,
            host_load: fields(self.host_load.as_ref()).first().unwrap_or(&0.0) / self.cores,
            supervised: self.locks.is_held_by_another(Lock::Supervisor),
        })
    }
}
