//! Holding messages back for a moment while many connections are busy, so that they share a frame.
//!
//! A frame costs the daemons and every receiver far more than its bytes do. With few connections the wait
//! would cost more than it saves, so they are never held back.

use crate::Hint;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// This many connections within `LATELY` mean that more messages are coming.
const MANY: usize = 8;
const LATELY: Duration = Duration::from_millis(10);
/// Less than either daemon's own round trip.
const HOLD: Duration = Duration::from_micros(300);

#[derive(Default)]
pub struct Gather {
    /// The last connections to have a message, and when, oldest first.
    recent: VecDeque<(u64, Instant)>,
    until: Option<Instant>,
}

impl Gather {
    /// Notes a queued message. True if it joins others that are being held, whose sending is already seen to.
    pub fn note(&mut self, hint: Option<Hint>, now: Instant) -> bool {
        let is_holding = self.left(now).is_some();
        let Some(Hint { channel, .. }) = hint else { return is_holding };
        self.recent.retain(|&(other, then)| other != channel && now - then < LATELY);
        self.recent.push_back((channel, now));
        if self.recent.len() >= MANY {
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

    fn note_each(gather: &mut Gather, channels: impl Iterator<Item = usize>, now: Instant) {
        for channel in channels {
            gather.note(Some(Hint { channel: channel as u64, serial: 0 }), now);
        }
    }

    #[test]
    fn a_few_connections_are_never_held_however_busy() {
        let (mut gather, now) = (Gather::default(), Instant::now());
        note_each(&mut gather, (1..MANY).cycle().take(100), now);
        assert!(gather.release(now));
    }

    #[test]
    fn many_connections_are_held_once_and_only_while_they_are_busy() {
        let (mut gather, start) = (Gather::default(), Instant::now());
        note_each(&mut gather, 0..MANY, start);
        assert!(!gather.release(start));
        note_each(&mut gather, 0..MANY, start + HOLD / 2);
        assert!(gather.release(start + HOLD));

        note_each(&mut gather, 0..1, start + 2 * LATELY);
        assert!(gather.release(start + 2 * LATELY));
    }
}
