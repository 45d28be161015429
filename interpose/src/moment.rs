//! The time and the random bytes that a thread sees while the server starts and while it serves a request.

use crate::{guard, process};
use runtime::{Cause, Moment};
use std::cell::Cell;
use std::time::Duration;

/// A thread that reads the clock this often without waiting is spinning on it, and must see it move.
const SPINNING: u32 = 1000;
const SPIN_STEP: u64 = 100;

#[derive(Clone, Copy)]
struct Held {
    /// Nanoseconds since the Unix epoch.
    time: u64,
    cause: Option<Cause>,
    reads: u32,
    draws: u64,
    has_replied: bool,
    /// Where the thread last knew the monotonic clock to stand.
    steady: Option<Duration>,
}

thread_local! {
    static HELD: Cell<Option<Held>> = const { Cell::new(None) };
}

#[inline]
fn held() -> Option<Held> {
    let held = HELD.get()?;
    if held.cause == Some(Cause::StartUp) && process::server().is_some_and(|(_, server)| server.has_started()) {
        return HELD.take().and(None);
    }
    Some(held)
}

/// Only where the identity is shared, and never for MEAD's own calls.
#[inline]
fn shown() -> Option<Held> {
    held().filter(|_| process::identity().is_some() && !guard::is_inside())
}

#[inline]
pub fn is_held() -> bool {
    HELD.get().is_some()
}

#[inline]
pub fn is_shown() -> bool {
    shown().is_some()
}

pub fn hold(Moment { time, cause }: Moment) {
    // The rest of a request must not start its time and its random bytes over.
    if cause.is_none() || HELD.get().is_none_or(|held| held.cause != cause || held.has_replied) {
        HELD.set(Some(Held { time, cause, reads: 0, draws: 0, has_replied: false, steady: None }));
    }
}

pub fn begin_start_up() {
    if held().is_none() {
        hold(Moment { time: process::identity().map_or(0, |identity| identity.birth), cause: Some(Cause::StartUp) });
    }
}

pub fn release() {
    HELD.set(None);
}

/// The hold outlasts the start of the reply, or an ORB's deadlines would expire in the middle of a long one.
pub fn note_reply() {
    HELD.set(HELD.get().map(|held| Held { has_replied: true, ..held }));
}

/// The thread turns to whatever comes next.
#[inline]
pub fn release_if_replied() {
    if HELD.get().is_some_and(|held| held.has_replied) && !guard::is_inside() {
        release();
    }
}

pub fn cause() -> Option<Cause> {
    held().filter(|held| !held.has_replied)?.cause
}

#[inline]
pub fn time() -> Option<Duration> {
    let mut held = shown()?;
    held.reads = held.reads.saturating_add(1);
    held.time += if held.reads > SPINNING { SPIN_STEP } else { 0 };
    HELD.set(Some(held));
    Some(Duration::from_nanos(held.time))
}

/// A wait has run its full time. The clock moves by what was asked for, which is the same in every replica.
#[inline]
pub fn pass(time: Duration) {
    if let Some(held) = shown() {
        let time = held.time.saturating_add(u64::try_from(time.as_nanos()).unwrap_or(u64::MAX));
        HELD.set(Some(Held { time, ..held }));
    }
}

#[inline]
pub fn note_steady(steady: impl FnOnce() -> Option<Duration>) {
    if let Some(held) = shown() {
        HELD.set(Some(Held { steady: steady(), ..held }));
    }
}

/// A wait until a monotonic `deadline` has run its full time. Counted from the reading that the deadline was worked
/// out from, that time does not depend on how the thread was scheduled.
pub fn pass_until(deadline: Duration, began: Duration) {
    if let Some(held) = shown() {
        let time = deadline.saturating_sub(held.steady.unwrap_or(began));
        pass(Duration::from_millis(u64::try_from(time.as_micros().div_ceil(1000)).unwrap_or(u64::MAX)));
        note_steady(|| Some(deadline.max(held.steady.unwrap_or(began))));
    }
}

/// How long a wait until `deadline` on the held clock is. `None` if the deadline is not from that clock.
pub fn time_until(deadline: Duration, real_now: Duration) -> Option<Duration> {
    let held = Duration::from_nanos(shown()?.time);
    // Monotonic clocks count from the boot, and a deadline from another thread counts from the real time.
    let is_monotonic = deadline < held / 2;
    let is_real =
        real_now.abs_diff(held) > Duration::from_secs(60) && deadline.abs_diff(real_now) < deadline.abs_diff(held) / 2;
    (!is_monotonic && !is_real).then(|| deadline.saturating_sub(held))
}

/// Fills `buffer` with the next of this moment's random bytes. False if the thread is to get real ones.
pub fn fill(buffer: &mut [u8]) -> bool {
    let Some((held, identity)) = shown().zip(process::identity()) else { return false };
    let (conn, number) = match held.cause {
        Some(Cause::StartUp) => (0, 0),
        Some(Cause::Logged(call) | Cause::Unlogged(call)) => (call.conn.0, call.number),
        None => return false,
    };
    HELD.set(Some(Held { draws: held.draws + 1, ..held }));
    let input = [conn, number, held.draws].map(u64::to_le_bytes);
    blake3::Hasher::new_keyed(&identity.seed).update(input.as_flattened()).finalize_xof().fill(buffer);
    true
}
