//! `syscall`, by which libraries reach what libc has no function for: libstdc++ waits in a futex with it.

use super::{chance, hooks, waits};
use crate::moment::Source;
use crate::process::true_pid;
use crate::real::{self, Symbol};
use libc::{c_int, c_long, timespec};

static NEXT: Symbol = Symbol::new("syscall\0");

pub fn resolve() {
    NEXT.resolve();
}

/// The hooks that an allocator calls rely on this before anything can be looked up.
#[cold]
unsafe fn without_libc(number: c_long, [a, b, c, d, e, f]: [c_long; 6]) -> c_long {
    let result: c_long;
    // SAFETY: this is the kernel's calling convention, and the caller passes what the call asks for.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") d, in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _, options(nostack));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("svc 0", in("x8") number, inlateout("x0") a => result, in("x1") b, in("x2") c, in("x3") d,
            in("x4") e, in("x5") f, options(nostack));
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        return if NEXT.resolve().is_null() { real::fail(libc::ENOSYS) } else { next(number, [a, b, c, d, e, f]) };
    }
    if (-4095..0).contains(&result) { real::fail(-result as c_int) } else { result }
}

#[inline]
unsafe fn next(number: c_long, arguments: [c_long; 6]) -> c_long {
    type Function = unsafe extern "C-unwind" fn(c_long, ...) -> c_long;
    let (address, [a, b, c, d, e, f]) = (NEXT.known(), arguments);
    // SAFETY: libc's function has this signature, and the caller passes what the call asks for.
    unsafe {
        match address.is_null() {
            true => without_libc(number, arguments),
            false => std::mem::transmute::<*mut libc::c_void, Function>(address)(number, a, b, c, d, e, f),
        }
    }
}

fn waits_until_wall_time(operation: c_long) -> bool {
    operation as c_int & !libc::FUTEX_PRIVATE_FLAG == libc::FUTEX_WAIT_BITSET | libc::FUTEX_CLOCK_REALTIME
}

hooks! {
    /// It is variadic. Linux's calling conventions pass its arguments like fixed ones.
    #[inline(never)]
    fn syscall(number: c_long, a: c_long, b: c_long, c: c_long, d: c_long, e: c_long, f: c_long) -> c_long {
        match number {
            libc::SYS_futex if waits_until_wall_time(b) && d != 0 => {
                let wait = |deadline: *const timespec| next(number, [a, b, c, deadline as c_long, e, f]) as c_int;
                waits::until_if_revised(d as *const timespec, -1, wait).into()
            }
            libc::SYS_getrandom if chance::fill_from(Source::Rare, a as *mut _, b as usize) => b,
            libc::SYS_kill | libc::SYS_tgkill | libc::SYS_pidfd_open | libc::SYS_rt_sigqueueinfo | libc::SYS_rt_tgsigqueueinfo => {
                next(number, [true_pid(a as c_int).into(), b, c, d, e, f])
            }
            _ => next(number, [a, b, c, d, e, f]),
        }
    }
}
