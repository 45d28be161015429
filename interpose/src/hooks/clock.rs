//! The wall clock. The monotonic clocks stay real.

use super::hooks;
use crate::{guard, moment, real};
use libc::{c_int, c_void, clockid_t, time_t, timespec, timeval};
use std::time::Duration;

const TIME_UTC: c_int = 1;

pub fn to_timespec(time: Duration) -> timespec {
    timespec { tv_sec: time.as_secs().try_into().unwrap_or(time_t::MAX), tv_nsec: time.subsec_nanos().into() }
}

pub fn duration(time: Option<&timespec>) -> Option<Duration> {
    let nanos = u32::try_from(time?.tv_nsec).ok().filter(|nanos| *nanos < 1_000_000_000)?;
    Some(Duration::new(time?.tv_sec.try_into().ok()?, nanos))
}

hooks! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        let is_wall = matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE) && !time.is_null();
        match is_wall.then(moment::time).flatten() {
            Some(held) => {
                *time = to_timespec(held);
                0
            }
            None if clock == libc::CLOCK_MONOTONIC && !guard::is_inside() => {
                let result = real::clock_gettime(clock, time);
                moment::note_steady(|| duration(time.as_ref().filter(|_| result == 0)));
                result
            }
            None => real::clock_gettime(clock, time),
        }
    }

    fn gettimeofday(time: *mut timeval, zone: *mut c_void) -> c_int {
        let result = real::gettimeofday(time, zone);
        if let Some((time, held)) = time.as_mut().zip(moment::time()) {
            *time = timeval { tv_sec: held.as_secs() as time_t, tv_usec: held.subsec_micros().into() };
        }
        result
    }

    fn time(time: *mut time_t) -> time_t {
        let Some(held) = moment::time().map(|held| held.as_secs() as time_t) else { return real::time(time) };
        if let Some(time) = time.as_mut() {
            *time = held;
        }
        held
    }

    fn timespec_get(time: *mut timespec, base: c_int) -> c_int {
        if base == TIME_UTC && clock_gettime(libc::CLOCK_REALTIME, time) == 0 { base } else { real::timespec_get(time, base) }
    }
}
