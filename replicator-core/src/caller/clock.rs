//! The service's time as a caller knows it. The caller's own wall clock may be wrong, and must not reach the server.

use crate::ids::Now;
use std::time::Duration;

/// The two clocks drift apart, and the service's may be set.
const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Clock {
    /// What the service said, and when it was heard.
    reading: (u64, Duration),
    asked: Duration,
}

impl Clock {
    pub fn hear(&mut self, now: Now, time: u64) {
        (self.reading, self.asked) = ((time, now.steady), now.steady);
    }

    pub fn time(&self, now: Now) -> u64 {
        match self.reading {
            // The first release of the service does not tell.
            (0, _) => now.wall,
            (time, heard) => time.saturating_add(now.since(heard).as_nanos() as u64),
        }
    }

    /// True once for each time that a new reading is to be asked for.
    pub fn wants_reading(&mut self, now: Now) -> bool {
        let is_stale = self.reading.0 != 0 && now.since(self.asked) >= FRESH_FOR;
        if is_stale {
            self.asked = now.steady;
        }
        is_stale
    }
}
