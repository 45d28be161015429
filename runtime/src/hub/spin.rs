//! Spinning for a moment before a thread sleeps, for as long as that keeps paying.
//!
//! It pays when the other side runs on another core and answers at once: waking an idle core costs more than a
//! whole call. On one core, or with more threads than cores, it only delays the other side, and so it stops.

use crate::clock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

const LONGEST: Duration = Duration::from_micros(25);
const MAX_REST: u32 = 1024;

// For the whole process, so that a thousand threads need not each learn the same. Races only blur the counts.
/// How many waits go without spinning now.
static REST: AtomicU32 = AtomicU32::new(0);
/// How many will after the next spin in vain.
static NEXT_REST: AtomicU32 = AtomicU32::new(1);

/// False if the thread must sleep after all.
pub fn until(is_done: impl Fn() -> bool) -> bool {
    if let Some(left) = REST.load(Relaxed).checked_sub(1) {
        REST.store(left, Relaxed);
        return false;
    } else if is_done() {
        return true;
    }
    let (start, next) = (clock::steady(), NEXT_REST.load(Relaxed));
    while clock::steady() - start < LONGEST {
        if is_done() {
            NEXT_REST.store((next - next.div_ceil(8)).max(1), Relaxed);
            return true;
        }
        std::hint::spin_loop();
    }
    REST.store(next - 1, Relaxed);
    NEXT_REST.store((next * 2).min(MAX_REST), Relaxed);
    false
}
