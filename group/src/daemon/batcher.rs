//! Holding messages back for a moment while many connections are busy, so that they share a frame.
//!
//! A frame costs the daemons and every receiver far more than its bytes do. With few connections the wait
//! would cost more than it saves, so they are never held back.

use crate::Hint;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Messages from this many connections within `BUSY_WITHIN` mean that more are likely to follow.
const BUSY_CONNECTIONS: usize = 8;
const BUSY_WITHIN: Duration = Duration::from_millis(10);
/// Less than either daemon's own round trip.
const HOLD: Duration = Duration::from_micros(300);

#[derive(Default)]
pub struct Batcher {
    /// The last connections to have a message, and when, oldest first.
    recent: VecDeque<(u64, Instant)>,
    until: Option<Instant>,
}

impl Batcher {
    /// Notes a queued message. True if messages are already being held, in which case this one will go with them.
    pub fn note(&mut self, hint: Option<Hint>, now: Instant) -> bool {
        let is_holding = self.left(now).is_some();
        let Some(Hint { channel, .. }) = hint else { return is_holding };
        self.recent.retain(|&(other, then)| other != channel && now - then < BUSY_WITHIN);
        self.recent.push_back((channel, now));
        if self.recent.len() >= BUSY_CONNECTIONS {
            self.recent.pop_front();
            self.until.get_or_insert(now + HOLD);
        }
        is_holding
    }

    /// While messages are held, for how much longer.
    pub fn left(&self, now: Instant) -> Option<Duration> {
        self.until.map(|until| until.saturating_duration_since(now))
    }

    /// Whether messages may go. Only then can the next hold begin, so none waits through two.
    pub fn release(&mut self, now: Instant) -> bool {
        self.until.take_if(|until| *until <= now);
        self.until.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn note_each(batcher: &mut Batcher, channels: impl Iterator<Item = usize>, now: Instant) {
        for channel in channels {
            batcher.note(Some(Hint { channel: channel as u64, serial: 0 }), now);
        }
    }

    #[test]
    fn a_few_connections_are_never_held_however_busy() {
        let (mut batcher, now) = (Batcher::default(), Instant::now());
        note_each(&mut batcher, (1..BUSY_CONNECTIONS).cycle().take(100), now);
        assert!(batcher.release(now));
    }

    #[test]
    fn many_connections_are_held_once_and_only_while_they_are_busy() {
        let (mut batcher, start) = (Batcher::default(), Instant::now());
        note_each(&mut batcher, 0..BUSY_CONNECTIONS, start);
        assert!(!batcher.release(start));
        note_each(&mut batcher, 0..BUSY_CONNECTIONS, start + HOLD / 2);
        assert!(batcher.release(start + HOLD));

        note_each(&mut batcher, 0..1, start + 2 * BUSY_WITHIN);
        assert!(batcher.release(start + 2 * BUSY_WITHIN));
    }
}
