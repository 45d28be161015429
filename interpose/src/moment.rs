//! The time and the random bytes that a thread sees while the server starts and while it serves requests.
//!
//! A thread *holds* a request's moment from when it reads the request until it has replied and waits for the next. Its
//! clock then shows the request's time, and moves only by waits that run out.
//!
//! The next request may have been logged before those waits ended. It goes on from the end of the *sleeps* among them,
//! which take equally long in every replica. A *time-out* does not: what was waited for may have come in time in another
//! replica. So only the thread that has seen a time-out on its clock goes on from there, to keep that clock from running
//! backwards.
//!
//! Between requests, such a thread cannot be shown the real time: the next request that it reads may be older, by
//! microseconds or, in a replay, by years. It sees the service's horizon, which no request still to come precedes.
//!
//! The horizon stands still while requests queue up. An ORB may have a thread that only watches connections, and whose
//! timers the running request depends on. So a thread that has never read a request also sees its own waits run out.

use crate::{guard, process};
use runtime::{Cause, Moment, Server};
use std::cell::Cell;
use std::time::Duration;

/// A thread that reads the clock this often without waiting is spinning on it, and must see it move.
const SPINNING: u32 = 1000;
const SPIN_STEP: u64 = 100;
const MAX_NESTING: usize = 8;

/// Each has its own count of draws, so that a source that is shared only since a later release leaves the bytes of the
/// earlier ones as they were in old logs.
#[derive(Clone, Copy)]
pub enum Source {
    Common,
    Rare,
}

/// Why a wait has taken the time that it did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// It was for nothing but that time.
    Sleep,
    /// It was for something that did not come, or its length is this replica's own for another reason.
    TimeOut,
}

#[derive(Clone, Copy, Default)]
struct Held {
    moment: Moment,
    /// Nanoseconds since the Unix epoch.
    time: u64,
    /// What `time` would be without any time-out, in this request or an earlier one.
    common_time: u64,
    reads: u32,
    draws: [u64; 2],
    /// The thread has yet to read the end of the request.
    is_partial: bool,
    has_called: bool,
    has_replied: bool,
    /// Where the thread last knew the monotonic clock to stand.
    steady: Option<Duration>,
}

impl Held {
    fn advance(&mut self, nanos: u64, wait: Wait) {
        self.time = self.time.saturating_add(nanos);
        if wait == Wait::Sleep {
            self.common_time = self.common_time.saturating_add(nanos);
        }
    }

    /// The request that the thread has read and not answered.
    fn open_request(&self) -> Option<Cause> {
        self.moment.cause.filter(|cause| *cause != Cause::StartUp && !self.has_replied && !self.is_partial)
    }
}

thread_local! {
    static HELD: Cell<Option<Held>> = const { Cell::new(None) };
    /// The requests that wait for a call of their own while the thread serves another, innermost first.
    static OUTER: Cell<[Option<Held>; MAX_NESTING]> = const { Cell::new([None; MAX_NESTING]) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// The thread has waited for a request, or read one.
    static SERVES: Cell<bool> = const { Cell::new(false) };
    static HAS_READ: Cell<bool> = const { Cell::new(false) };
    /// The latest time that it has been shown, and how often the service's clock had been set back then.
    static SEEN: Cell<(u64, u32)> = const { Cell::new((0, 0)) };
    /// The same for the times to which time-outs have moved its clock within ordered requests.
    static SEEN_AFTER_TIME_OUT: Cell<(u64, u32)> = const { Cell::new((0, 0)) };
}

#[inline]
fn server() -> Option<&'static Server> {
    process::server().map(|(_, server)| server)
}

#[inline]
fn setbacks() -> u32 {
    server().map_or(0, |server| server.shared().setbacks())
}

#[inline]
fn held() -> Option<Held> {
    let held = HELD.get()?;
    if held.moment.cause == Some(Cause::StartUp) && server().is_some_and(|server| server.shared().has_started()) {
        return HELD.take().and(None);
    }
    Some(held)
}

/// Only where the identity is shared, and never for MEAD's own calls.
#[inline]
fn is_sharing() -> bool {
    process::identity().is_some() && !guard::is_inside()
}

#[inline]
fn shown() -> Option<Held> {
    held().filter(|_| is_sharing())
}

#[inline]
fn change(change: impl FnOnce(&mut Held)) {
    if let Some(mut held) = HELD.get() {
        change(&mut held);
        HELD.set(Some(held));
    }
}

#[inline]
pub fn is_held() -> bool {
    HELD.get().is_some()
}

#[inline]
pub fn is_shown() -> bool {
    shown().is_some()
}

/// Whether the thread replays a request of the first release, which did not translate all kinds of deadline.
pub fn is_unrevised() -> bool {
    held().is_some_and(|held| !held.moment.is_revised)
}

/// The thread has read a part of a request, or with `is_whole` the last.
pub fn hold((moment, is_whole): (Moment, bool)) {
    SERVES.set(true);
    HAS_READ.set(true);
    let is_partial = !is_whole && moment.is_revised;
    match HELD.get() {
        // The rest of a request must not start its time and its random bytes over.
        Some(held) if moment.cause.is_some() && held.moment.cause == moment.cause && !held.has_replied => {
            return HELD.set(Some(Held { is_partial, ..held }));
        }
        Some(held) if held.has_called && held.open_request().is_some() => {
            let mut outer = OUTER.get();
            outer.rotate_right(1);
            outer[0] = Some(held);
            OUTER.set(outer);
            DEPTH.set(MAX_NESTING.min(DEPTH.get() + 1));
        }
        _ => {}
    }
    let (seen, setbacks_then) = SEEN_AFTER_TIME_OUT.get();
    let time = if setbacks_then == setbacks() { moment.time.max(seen) } else { moment.time };
    HELD.set(Some(Held { moment, time, common_time: moment.time, is_partial, ..Held::default() }));
}

pub fn begin_start_up() {
    if held().is_none() {
        let time = process::identity().map_or(0, |identity| identity.birth);
        let moment = Moment { time, cause: Some(Cause::StartUp), is_revised: true, ..Moment::default() };
        HELD.set(Some(Held { moment, time, ..Held::default() }));
    }
}

/// The thread goes back to the request that it was serving before, if any.
#[inline]
fn release() {
    HELD.set(DEPTH.get().checked_sub(1).and_then(|depth| {
        let mut outer = OUTER.get();
        let held = outer[0].take();
        outer.rotate_left(1);
        OUTER.set(outer);
        DEPTH.set(depth);
        held
    }));
}

pub fn after_fork() {
    HELD.set(None);
    DEPTH.set(0);
    SERVES.set(false);
}

/// The hold outlasts the start of the reply, or an ORB's deadlines would expire in the middle of a long one.
pub fn note_reply() {
    if DEPTH.get() > 0 { release() } else { change(|held| held.has_replied = true) }
}

pub fn note_call() {
    change(|held| held.has_called = true);
}

/// The thread turns to whatever comes next.
#[inline]
pub fn release_if_replied() {
    if HELD.get().is_some_and(|held| held.has_replied) && !guard::is_inside() {
        release();
    }
}

/// The thread is about to wait for further requests.
#[inline]
pub fn awaits_requests() {
    SERVES.set(true);
    if let Some(held) = HELD.get().filter(|held| !held.has_replied && !guard::is_inside()) {
        match held.open_request() {
            Some(cause) if held.moment.is_oneway => {
                guard::inside(|| server().map(|it| it.reader_waits(cause, true)));
            }
            // Another thread may read the rest.
            None if held.is_partial => release(),
            _ => {}
        }
    }
}

/// A wait for further requests has ended, with something to do if `is_ready`.
#[inline]
pub fn awaited_requests(is_ready: bool) {
    if HELD.get().is_some_and(|held| !held.has_replied && held.moment.cause != Some(Cause::StartUp)) {
        guard::inside(|| let_go_of_finished(is_ready));
    }
}

/// Another thread may have answered the request that this one has read.
fn let_go_of_finished(is_ready: bool) {
    let Some(server) = server() else { return };
    while let Some(held) = HELD.get() {
        match held.moment.cause.filter(|cause| server.is_running(*cause)) {
            Some(cause) if held.moment.is_oneway && is_ready => return server.reader_waits(cause, false),
            Some(_) => return,
            None => release(),
        }
    }
}

/// Any wait has ended, so the thread may well read the clock next.
#[inline]
pub fn woke() {
    if SERVES.get() && HELD.get().is_none() {
        let is_stale =
            |server: &&Server| is_sharing() && !server.shared().has_left() && server.shared().is_horizon_stale();
        server().filter(is_stale).and_then(|server| guard::inside(|| server.read_clock()));
    }
}

/// A wait for input or for another thread has run out. If that was for a call, the ORB may be giving it up.
#[inline]
pub fn timed_out() {
    if let Some(cause) = HELD.get().filter(|held| held.has_called).and_then(|_| cause()) {
        guard::inside(|| server().map(|server| server.wait_timed_out(cause)));
    }
}

pub fn cause() -> Option<Cause> {
    held().filter(|held| !held.has_replied)?.moment.cause
}

/// The request that the thread has read, answered or not.
pub fn request() -> Option<Cause> {
    held()?.moment.cause.filter(|cause| *cause != Cause::StartUp)
}

pub fn is_in_request() -> bool {
    held().is_some_and(|held| held.open_request().is_some())
}

/// Returns the latest time that the thread has seen, this one included.
#[inline]
fn see(time: u64) -> u64 {
    let (seen, setbacks) = (SEEN.get(), setbacks());
    let latest = if seen.1 == setbacks { seen.0.max(time) } else { time };
    SEEN.set((latest, setbacks));
    latest
}

/// The thread has been shown the real time, and may yet turn to requests.
#[inline]
pub fn note_real_time(time: impl FnOnce() -> Option<Duration>) {
    if is_sharing()
        && let Some(time) = time()
    {
        see(time.as_nanos() as u64);
    }
}

#[inline]
fn between_requests() -> Option<u64> {
    let shared = server().filter(|_| SERVES.get() && is_sharing())?.shared();
    let horizon = Some(shared.horizon()).filter(|_| !shared.has_left())?;
    Some(see(if horizon == 0 { process::identity()?.birth } else { horizon }))
}

/// What the thread's wall clock shows, unless that is the real time.
#[inline]
pub fn time() -> Option<Duration> {
    let Some(mut held) = shown() else { return between_requests().map(Duration::from_nanos) };
    held.reads = held.reads.saturating_add(1);
    held.advance(if held.reads > SPINNING { SPIN_STEP } else { 0 }, Wait::Sleep);
    let latest = see(held.time);
    if held.has_replied || held.moment.is_loose {
        held.time = latest;
    } else if let Some(server) = server().filter(|_| held.moment.is_ordered && held.time > held.moment.time) {
        server.shared().note_time(held.common_time);
        if held.time > held.common_time {
            SEEN_AFTER_TIME_OUT.set((held.time, setbacks()));
        }
    }
    HELD.set(Some(held));
    Some(Duration::from_nanos(held.time))
}

/// Whether `time` would say anything.
#[inline]
pub fn has_own_clock() -> bool {
    is_shown() || between_requests().is_some()
}

/// A wait has run its full time. The clock moves by what was asked for, and not by what it really took. Waits for the
/// rest of a request do not count, since their number differs between replicas.
#[inline]
pub fn pass(time: Duration, wait: Wait) {
    let time = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
    match shown() {
        Some(held) if !held.is_partial => change(|held| held.advance(time, wait)),
        // What is left of a timer may be rounded down to a wait of no time, which the thread then repeats.
        None if SERVES.get() && !HAS_READ.get() && is_sharing() => {
            see(see(0).saturating_add(time.max(SPIN_STEP)));
        }
        _ => {}
    }
}

#[inline]
pub fn note_steady(steady: impl FnOnce() -> Option<Duration>) {
    if is_shown() {
        change(|held| held.steady = steady());
    }
}

/// A wait until a monotonic `deadline` has run its full time. Counted from the reading that the deadline was worked
/// out from, that time does not depend on how the thread was scheduled.
pub fn pass_until(deadline: Duration, began: Duration, wait: Wait) {
    if let Some(held) = shown() {
        let time = deadline.saturating_sub(held.steady.unwrap_or(began));
        let wait = if held.steady.is_some() { wait } else { Wait::TimeOut };
        pass(Duration::from_millis(u64::try_from(time.as_micros().div_ceil(1000)).unwrap_or(u64::MAX)), wait);
        note_steady(|| Some(deadline.max(held.steady.unwrap_or(began))));
    }
}

/// How long a wait until `deadline` on the thread's clock is. `None` if the deadline is not from that clock.
pub fn time_until(deadline: Duration, real_now: Duration) -> Option<Duration> {
    let own = Duration::from_nanos(shown().map(|held| held.time).or_else(between_requests)?);
    // Monotonic clocks count from the boot, and a deadline from another thread counts from the real time.
    let is_monotonic = deadline < own / 2;
    let is_real =
        real_now.abs_diff(own) > Duration::from_secs(60) && deadline.abs_diff(real_now) < deadline.abs_diff(own) / 2;
    (!is_monotonic && !is_real).then(|| deadline.saturating_sub(own))
}

/// Fills `buffer` with the next of this moment's random bytes. False if the thread is to get real ones.
pub fn fill(buffer: &mut [u8], source: Source) -> bool {
    let Some((held, identity)) = shown().zip(process::identity()) else { return false };
    let (conn, number) = match held.moment.cause {
        Some(Cause::StartUp) => (0, 0),
        Some(Cause::Logged(call) | Cause::Unlogged(call)) => (call.conn.0, call.number),
        None => return false,
    };
    change(|held| held.draws[source as usize] += 1);
    let input = [conn, number, held.draws[source as usize] | (source as u64) << 63].map(u64::to_le_bytes);
    blake3::Hasher::new_keyed(&identity.seed).update(input.as_flattened()).finalize_xof().fill(buffer);
    true
}
