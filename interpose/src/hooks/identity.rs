//! The shared process id, and the calls that must be given the real one.

use super::hooks;
use crate::process::{shown_pid, true_pid};
use crate::real;
use libc::{c_int, c_uint, c_void, pid_t, size_t};

hooks! {
    fn getpid() -> pid_t {
        shown_pid(real::getpid())
    }

    fn getppid() -> pid_t {
        shown_pid(real::getppid())
    }
}

/// Hooks for functions that take process ids, which are named after the colon. A negative one names a group.
macro_rules! pids {
    ($(fn $name:ident($($arg:ident: $type:ty),*): $($pid:ident),*;)*) => {
        pub mod next {
            use super::*;
            crate::real::real! { $(fn $name($($arg: $type),*) -> c_int;)* }
        }
        hooks! {$(
            fn $name($($arg: $type),*) -> c_int {
                $(let $pid = if $pid < 0 { true_pid($pid.wrapping_neg()).wrapping_neg() } else { true_pid($pid) };)*
                next::$name($($arg),*)
            }
        )*}
    };
}

pids! {
    fn kill(pid: pid_t, signal: c_int): pid;
    fn killpg(group: pid_t, signal: c_int): group;
    fn tgkill(pid: pid_t, thread: pid_t, signal: c_int): pid, thread;
    fn sigqueue(pid: pid_t, signal: c_int, value: *mut c_void): pid;
    fn getpgid(pid: pid_t): pid;
    fn setpgid(pid: pid_t, group: pid_t): pid, group;
    fn getsid(pid: pid_t): pid;
    fn tcsetpgrp(fd: c_int, group: pid_t): group;
    fn getpriority(which: c_uint, pid: pid_t): pid;
    fn setpriority(which: c_uint, pid: pid_t, priority: c_int): pid;
    fn prlimit(pid: pid_t, resource: c_uint, new: *const c_void, old: *mut c_void): pid;
    fn prlimit64(pid: pid_t, resource: c_uint, new: *const c_void, old: *mut c_void): pid;
    fn sched_getaffinity(pid: pid_t, size: size_t, set: *mut c_void): pid;
    fn sched_setaffinity(pid: pid_t, size: size_t, set: *const c_void): pid;
    fn sched_getscheduler(pid: pid_t): pid;
    fn sched_setscheduler(pid: pid_t, policy: c_int, parameters: *const c_void): pid;
    fn sched_getparam(pid: pid_t, parameters: *mut c_void): pid;
    fn sched_setparam(pid: pid_t, parameters: *const c_void): pid;
    fn clock_getcpuclockid(pid: pid_t, clock: *mut c_void): pid;
}
