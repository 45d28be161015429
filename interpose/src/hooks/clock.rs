//! The wall clock. The monotonic clocks stay real.

use super::hooks;
use crate::{guard, moment, real};
use libc::{c_int, c_void, clockid_t, time_t, timespec, timeval};
use std::time::Duration;

const TIME_UTC: c_int = 1;

#[repr(C)]
pub struct Timeb {
    seconds: time_t,
    millis: u16,
}

pub mod next {
    use super::*;
    crate::real::real! { fn ftime(time: *mut Timeb) -> c_int; }
}

pub fn real_now(clock: clockid_t) -> Option<Duration> {
    let mut now = to_timespec(Duration::ZERO);
    // SAFETY: `now` is valid to write.
    (unsafe { real::clock_gettime(clock, &mut now) } == 0).then(|| duration(Some(&now)))?
}

/// Atomic time runs a whole number of seconds ahead.
fn atomic_time() -> Option<Duration> {
    let lead =
        real_now(libc::CLOCK_TAI).filter(|_| moment::has_own_clock())?.saturating_sub(real_now(libc::CLOCK_REALTIME)?);
    Some(moment::time()? + Duration::from_secs(lead.as_secs_f64().round() as u64))
}

pub fn to_timespec(time: Duration) -> timespec {
    timespec { tv_sec: time.as_secs().try_into().unwrap_or(time_t::MAX), tv_nsec: time.subsec_nanos().into() }
}

pub fn duration(time: Option<&timespec>) -> Option<Duration> {
    let nanos = u32::try_from(time?.tv_nsec).ok().filter(|nanos| *nanos < 1_000_000_000)?;
    Some(Duration::new(time?.tv_sec.try_into().ok()?, nanos))
}

hooks! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        let is_wall = matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE | libc::CLOCK_REALTIME_ALARM);
        let own = match clock {
            _ if time.is_null() => None,
            libc::CLOCK_TAI => atomic_time(),
            _ => is_wall.then(moment::time).flatten(),
        };
        match own {
            Some(held) => {
                *time = to_timespec(held);
                0
            }
            None if clock == libc::CLOCK_MONOTONIC && !guard::is_inside() => {
                let result = real::clock_gettime(clock, time);
                moment::note_steady(|| duration(time.as_ref().filter(|_| result == 0)));
                result
            }
            None if is_wall => {
                let result = real::clock_gettime(clock, time);
                moment::note_real_time(|| duration(time.as_ref().filter(|_| result == 0)));
                result
            }
            None => real::clock_gettime(clock, time),
        }
    }

    fn gettimeofday(time: *mut timeval, zone: *mut c_void) -> c_int {
        let result = real::gettimeofday(time, zone);
        match (time.as_mut(), moment::time()) {
            (Some(time), Some(held)) => *time = timeval { tv_sec: held.as_secs() as time_t, tv_usec: held.subsec_micros().into() },
            (Some(time), None) => moment::note_real_time(|| duration(Some(&timespec { tv_sec: time.tv_sec, tv_nsec: time.tv_usec * 1000 }))),
            (None, _) => {}
        }
        result
    }

    fn ftime(time: *mut Timeb) -> c_int {
        let result = next::ftime(time);
        if let Some((time, held)) = time.as_mut().zip(moment::time()) {
            (time.seconds, time.millis) = (held.as_secs() as time_t, held.subsec_millis() as u16);
        }
        result
    }

    fn time(time: *mut time_t) -> time_t {
        let Some(held) = moment::time().map(|held| held.as_secs() as time_t) else {
            let now = real::time(time);
            moment::note_real_time(|| now.try_into().ok().map(Duration::from_secs));
            return now;
        };
        if let Some(time) = time.as_mut() {
            *time = held;
        }
        held
    }

    fn timespec_get(time: *mut timespec, base: c_int) -> c_int {
        if base == TIME_UTC && clock_gettime(libc::CLOCK_REALTIME, time) == 0 { base } else { real::timespec_get(time, base) }
    }
}
