//! Waiting: a thread on a held clock must see time pass, and its deadlines must be turned into real ones.

use super::clock::{duration, real_now, to_timespec};
use super::{hooks, report};
use crate::guard::inside;
use crate::moment::Wait;
use crate::{listeners, moment, process, real, stream, swap, table};
use libc::{
    c_int, c_uint, c_void, clockid_t, epoll_event, fd_set, itimerspec, nfds_t, pollfd, sigset_t, size_t, timespec,
    timeval,
};
use std::time::Duration;

/// `is_watched` says which descriptors the thread waits for. A thread that waits only to read has done its reply.
/// Returns whether it waits for further requests.
#[inline]
pub fn before_waiting(is_watched: impl Fn(c_int) -> bool, only_reads: bool, is_served: bool) -> bool {
    stream::stop_attending();
    if only_reads {
        moment::release_if_replied();
    }
    if process::is_heir() && process::is_owner() {
        inside(|| listeners::inherit(is_watched).map_err(|error| report(&error)));
    }
    if is_served && only_reads {
        moment::awaits_requests();
    }
    is_served && only_reads
}

/// For the result of a wait, which is 0 when its time has run out.
#[inline]
fn waited(wait: Wait, result: c_int, timeout: Option<Duration>) -> c_int {
    if let (0, Some(timeout)) = (result, timeout) {
        moment::pass(timeout, wait);
    }
    moment::woke();
    result
}

/// The same for a wait for descriptors. Programs also sleep by waiting for none.
#[inline]
fn watched(is_for_requests: bool, has_descriptors: bool, result: c_int, timeout: Option<Duration>) -> c_int {
    if is_for_requests {
        moment::awaited_requests(result != 0);
    }
    if result == 0 && timeout.is_some_and(|timeout| !timeout.is_zero()) {
        moment::timed_out();
    }
    waited(if has_descriptors { Wait::TimeOut } else { Wait::Sleep }, result, timeout)
}

fn millis(timeout: c_int) -> Option<Duration> {
    u64::try_from(timeout).ok().map(Duration::from_millis)
}

unsafe fn before_poll(fds: *const pollfd, count: nfds_t) -> bool {
    // SAFETY: the caller's list has `count` entries.
    let fds = if fds.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(fds, count as usize) } };
    let only_reads = !moment::is_held() || fds.iter().all(|it| it.events & libc::POLLOUT == 0);
    let is_served = process::server().is_some() && fds.iter().any(|it| table::is_served(it.fd));
    before_waiting(|fd| fds.iter().any(|it| it.fd == fd), only_reads, is_served)
}

unsafe fn before_select(count: c_int, read: *const fd_set, write: *const fd_set) -> bool {
    let has = |set: *const fd_set, fd: c_int| {
        // SAFETY: each of the caller's sets is null or has `count` bits.
        !set.is_null() && fd < count && unsafe { *set.cast::<u8>().add(fd as usize / 8) } >> (fd % 8) & 1 != 0
    };
    let is_served =
        process::server().is_some() && (0..count.min(table::end())).any(|fd| table::is_served(fd) && has(read, fd));
    before_waiting(|fd| has(read, fd), !moment::is_held() || !(0..count).any(|fd| has(write, fd)), is_served)
}

fn before_epoll(epoll: c_int) -> bool {
    before_waiting(
        |fd| swap::watched_by(epoll).iter().any(|(watched, _)| *watched == fd),
        true,
        table::is_served(epoll),
    )
}

/// The real deadline for one on the thread's own clock, and how long it is until then.
fn translate(deadline: Option<&timespec>) -> Option<(timespec, Duration)> {
    let (deadline, now) = (duration(deadline).filter(|_| moment::has_own_clock())?, real_now(libc::CLOCK_REALTIME)?);
    let wait = moment::time_until(deadline, now)?;
    Some((to_timespec(now.saturating_add(wait)), wait))
}

/// The setting with a real deadline, if it has one on the thread's own clock.
fn translate_timer(flags: c_int, setting: Option<&itimerspec>) -> Option<itimerspec> {
    let absolute = setting.filter(|_| flags & libc::TIMER_ABSTIME != 0)?;
    Some(itimerspec { it_value: translate(Some(&absolute.it_value))?.0, ..*absolute })
}

/// `wait` makes the real call; `expired` is what it returns when the deadline has come.
unsafe fn until(deadline: *const timespec, expired: c_int, wait: impl FnOnce(*const timespec) -> c_int) -> c_int {
    if !moment::has_own_clock() && !moment::is_held() {
        return wait(deadline);
    }
    // SAFETY: the caller's deadline is null or valid.
    let (asked, began) = (unsafe { deadline.as_ref() }, real_now(libc::CLOCK_MONOTONIC));
    let translated = translate(asked);
    let result = wait(translated.as_ref().map_or(deadline, |(real, _)| real));
    if result == expired && (result != -1 || real::errno() == libc::ETIMEDOUT) {
        let is_steady = |(deadline, _): &(Duration, Duration)| Some(*deadline) <= real_now(libc::CLOCK_MONOTONIC);
        // Only a sleep has succeeded when its deadline comes.
        let kind = if expired == 0 { Wait::Sleep } else { Wait::TimeOut };
        match (translated, duration(asked).zip(began).filter(is_steady)) {
            (Some((_, time)), _) => moment::pass(time, kind),
            (_, Some((deadline, began))) => moment::pass_until(deadline, began, kind),
            _ => {}
        }
        if kind == Wait::TimeOut {
            moment::timed_out();
        }
    }
    moment::woke();
    result
}

/// The same for a wait that did not move the clock of the first release's requests.
pub unsafe fn until_if_revised(
    deadline: *const timespec,
    expired: c_int,
    wait: impl FnOnce(*const timespec) -> c_int,
) -> c_int {
    // SAFETY: the caller's promise.
    if moment::is_unrevised() { wait(deadline) } else { unsafe { until(deadline, expired, wait) } }
}

hooks! {
    fn poll(fds: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int {
        let is_for_requests = before_poll(fds, count);
        watched(is_for_requests, count > 0, real::poll(fds, count, timeout), millis(timeout))
    }

    fn __poll_chk(fds: *mut pollfd, count: nfds_t, timeout: c_int, room: size_t) -> c_int {
        if room / size_of::<pollfd>() < count as usize {
            real::__chk_fail();
        }
        poll(fds, count, timeout)
    }

    fn ppoll(fds: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        let is_for_requests = before_poll(fds, count);
        watched(is_for_requests, count > 0, real::ppoll(fds, count, timeout, mask), duration(timeout.as_ref()))
    }

    fn __ppoll_chk(fds: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t, room: size_t) -> c_int {
        if room / size_of::<pollfd>() < count as usize {
            real::__chk_fail();
        }
        ppoll(fds, count, timeout, mask)
    }

    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut timeval) -> c_int {
        let is_for_requests = before_select(count, read, write);
        let asked = timeout.as_ref().and_then(|time| {
            Duration::from_secs(time.tv_sec.try_into().ok()?).checked_add(Duration::from_micros(time.tv_usec.try_into().ok()?))
        });
        watched(is_for_requests, count > 0, real::select(count, read, write, except, timeout), asked)
    }

    fn pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        let is_for_requests = before_select(count, read, write);
        watched(is_for_requests, count > 0, real::pselect(count, read, write, except, timeout, mask), duration(timeout.as_ref()))
    }

    fn epoll_wait(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: c_int) -> c_int {
        let is_for_requests = before_epoll(epoll);
        watched(is_for_requests, true, real::epoll_wait(epoll, events, most, timeout), millis(timeout))
    }

    fn epoll_pwait(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: c_int, mask: *const sigset_t) -> c_int {
        let is_for_requests = before_epoll(epoll);
        watched(is_for_requests, true, real::epoll_pwait(epoll, events, most, timeout, mask), millis(timeout))
    }

    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
        let asked = duration(time.as_ref());
        waited(Wait::Sleep, real::nanosleep(time, left), asked)
    }

    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int {
        let (asked, sleep) = (duration(time.as_ref()), |time| real::clock_nanosleep(clock, flags, time, left));
        if flags & libc::TIMER_ABSTIME == 0 { waited(Wait::Sleep, sleep(time), asked) } else { until(time, 0, sleep) }
    }

    fn usleep(micros: c_uint) -> c_int {
        waited(Wait::Sleep, real::usleep(micros), Some(Duration::from_micros(micros.into())))
    }

    fn sleep(seconds: c_uint) -> c_uint {
        let left = real::sleep(seconds);
        moment::pass(Duration::from_secs(seconds.saturating_sub(left).into()), if left == 0 { Wait::Sleep } else { Wait::TimeOut });
        moment::woke();
        left
    }

    fn timerfd_settime(fd: c_int, flags: c_int, new: *const itimerspec, old: *mut itimerspec) -> c_int {
        real::timerfd_settime(fd, flags, translate_timer(flags, new.as_ref()).as_ref().map_or(new, |new| new), old)
    }

    fn timer_settime(timer: libc::timer_t, flags: c_int, new: *const itimerspec, old: *mut itimerspec) -> c_int {
        real::timer_settime(timer, flags, translate_timer(flags, new.as_ref()).as_ref().map_or(new, |new| new), old)
    }

    fn pthread_cancel(thread: libc::pthread_t) -> c_int {
        stream::before_cancel();
        real::pthread_cancel(thread)
    }
}

/// Hooks for functions whose last argument is a deadline, each with what it returns when that has come.
macro_rules! deadlines {
    ($next:ident, $until:ident: $(fn $name:ident($($arg:ident: $type:ty),*) = $expired:expr;)*) => {
        pub mod $next {
            use super::*;
            crate::real::real! { $(fn $name($($arg: $type,)* deadline: *const timespec) -> c_int;)* }
        }
        hooks! {$(
            fn $name($($arg: $type,)* deadline: *const timespec) -> c_int {
                $until(deadline, $expired, |deadline| $next::$name($($arg,)* deadline))
            }
        )*}
    };
}

deadlines! {
    next, until:
    fn pthread_cond_timedwait(condition: *mut c_void, mutex: *mut c_void) = libc::ETIMEDOUT;
    fn pthread_cond_clockwait(condition: *mut c_void, mutex: *mut c_void, clock: clockid_t) = libc::ETIMEDOUT;
    fn pthread_mutex_timedlock(mutex: *mut c_void) = libc::ETIMEDOUT;
    fn pthread_mutex_clocklock(mutex: *mut c_void, clock: clockid_t) = libc::ETIMEDOUT;
    fn pthread_rwlock_timedrdlock(lock: *mut c_void) = libc::ETIMEDOUT;
    fn pthread_rwlock_timedwrlock(lock: *mut c_void) = libc::ETIMEDOUT;
    fn pthread_timedjoin_np(thread: libc::pthread_t, result: *mut c_void) = libc::ETIMEDOUT;
    fn sem_timedwait(semaphore: *mut c_void) = -1;
    fn sem_clockwait(semaphore: *mut c_void, clock: clockid_t) = -1;
}

/// C11's `thrd_timedout`.
const TIMED_OUT: c_int = 4;

deadlines! {
    later, until_if_revised:
    fn cnd_timedwait(condition: *mut c_void, mutex: *mut c_void) = TIMED_OUT;
    fn mtx_timedlock(mutex: *mut c_void) = TIMED_OUT;
    fn pthread_clockjoin_np(thread: libc::pthread_t, result: *mut c_void, clock: clockid_t) = libc::ETIMEDOUT;
    fn pthread_rwlock_clockrdlock(lock: *mut c_void, clock: clockid_t) = libc::ETIMEDOUT;
    fn pthread_rwlock_clockwrlock(lock: *mut c_void, clock: clockid_t) = libc::ETIMEDOUT;
}
