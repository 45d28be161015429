//! Measures how long a value has stayed the same. The chooser acts only on values that last, so it does not flap.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Since when some value has been the same.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Streak<T>(Option<(T, Duration)>);

impl<T> Default for Streak<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: PartialEq> Streak<T> {
    /// Notes the value at `now`, and returns for how long it has been that.
    pub fn observe(&mut self, value: T, now: Duration) -> Duration {
        // Measurements come from several hosts, so time may step back.
        let since = self.0.take().filter(|(known, _)| *known == value).map_or(now, |(_, since)| since.min(now));
        self.0 = Some((value, since));
        now - since
    }

    pub fn end(&mut self) {
        self.0 = None;
    }
}
