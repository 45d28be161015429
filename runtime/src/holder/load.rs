//! What this process costs its host.

use crate::lock::{Lock, Locks};
use crate::{Error, Place};
use nix::time::{ClockId, clock_gettime};
use replicator_core::Now;
use replicator_core::wire::Load;
use std::fs;
use std::time::Duration;

const EVERY: Duration = Duration::from_millis(900);

pub struct Meter {
    locks: Locks,
    cores: f64,
    /// When it last looked, and the processor time used by then.
    last: Option<(Duration, Duration)>,
}

fn field(path: &str, place: usize) -> Option<f64> {
    fs::read_to_string(path).ok()?.split(' ').nth(place)?.parse().ok()
}

impl Meter {
    pub fn new(place: &Place) -> Result<Self, Error> {
        let cores = std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64);
        Ok(Self { locks: place.locks()?, cores, last: None })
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
        let pages =
            field("/proc/self/statm", 1).zip(field("/proc/self/statm", 2)).map_or(0.0, |(all, shared)| all - shared);
        Some(Load {
            cpu: last.map_or(0.0, |(then, before)| used.saturating_sub(before).div_duration_f64(now.since(then))),
            memory: (pages * page) as u64,
            host_load: field("/proc/loadavg", 0).unwrap_or(0.0) / self.cores,
            supervised: self.locks.is_held_by_another(Lock::Supervisor),
        })
    }
}
