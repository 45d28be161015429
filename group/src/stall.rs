//! How long a receiver has stood still.

use std::time::{Duration, Instant};

/// How long a reader may hold up a writer, unless the engine is told otherwise.
pub const PATIENCE: Duration = Duration::from_secs(1);

/// A longer gap between looks means that the watcher itself did not run, which is not the receiver's fault.
const LONGEST_GAP: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Default)]
pub struct Stall {
    /// The receiver's position at the last look.
    seen: Option<(u64, Instant)>,
    lasted: Duration,
}

impl Stall {
    pub fn observe(&mut self, position: u64) -> Duration {
        let now = Instant::now();
        self.lasted = match self.seen.replace((position, now)) {
            Some((before, then)) if before == position => self.lasted + LONGEST_GAP.min(now - then),
            _ => Duration::ZERO,
        };
        self.lasted
    }
}
