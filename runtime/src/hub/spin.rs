//! Spinning for a moment before a thread sleeps, for as long as that keeps paying.
//!
//! It pays when the other side runs on another core and answers at once: waking an idle core costs more than a
//! whole call. On one core, or with more threads than cores, it only delays the other side, and so it stops.

use crate::clock;
use std::cell::Cell;
use std::time::Duration;

const LONGEST: Duration = Duration::from_micros(25);
const MAX_REST: u32 = 1024;

thread_local! {
    /// How many waits go without spinning now, and how many will after the next spin in vain.
    static REST: Cell<(u32, u32)> = const { Cell::new((0, 1)) };
}

/// False if the thread must sleep after all.
pub fn until(is_done: impl Fn() -> bool) -> bool {
    let (left, next) = REST.get();
    if left > 0 {
        REST.set((left - 1, next));
        return false;
    } else if is_done() {
        return true;
    }
    let start = clock::steady();
    while clock::steady() - start < LONGEST {
        if is_done() {
            REST.set((0, next - next.div_ceil(8).min(next - 1)));
            return true;
        }
        std::hint::spin_loop();
    }
    REST.set((next - 1, (next * 2).min(MAX_REST)));
    false
}
