//! The process itself: its shared id, the calls that must be given the real one, its rights and its end.

use super::hooks;
use crate::process::{self, shown_pid, true_pid};
use crate::real;
use libc::{c_char, c_int, c_uint, c_void, pid_t, size_t, uid_t};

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
    fn pidfd_open(pid: pid_t, flags: c_uint): pid;
    fn clock_getcpuclockid(pid: pid_t, clock: *mut c_void): pid;
}

/// Hooks for functions after which a replica may be unable to use its files.
macro_rules! rights {
    ($(fn $name:ident($($arg:ident: $type:ty),*);)*) => {
        pub mod rights {
            use super::*;
            crate::real::real! { $(fn $name($($arg: $type),*) -> c_int;)* fn _exit(status: c_int) -> (); }
        }
        hooks! {$(
            fn $name($($arg: $type),*) -> c_int {
                crate::rights::change(&stringify!($name), || rights::$name($($arg),*))
            }
        )*}
    };
}

rights! {
    fn setuid(user: uid_t);
    fn seteuid(user: uid_t);
    fn setreuid(real: uid_t, effective: uid_t);
    fn setresuid(real: uid_t, effective: uid_t, saved: uid_t);
    fn chroot(path: *const c_char);
}

hooks! {
    fn _exit(status: c_int) -> () {
        process::before_sudden_exit();
        rights::_exit(status);
        // An allocator may end the process while the real function is being looked up.
        libc::syscall(libc::SYS_exit_group, status);
    }

    fn _Exit(status: c_int) -> () {
        _exit(status)
    }
}
