//! Keeping the program's signal handlers out of MEAD's code.
//!
//! A handler may jump away, fork, exit or use a captured socket, and none of that may happen with one of MEAD's locks
//! held. Masking signals would cost two system calls on every message. Instead each handler gets a stand-in, which
//! puts off the rare signal that does arrive inside.

use crate::{guard, process, real, setup};
use libc::{c_int, c_void, sigaction, sighandler_t, siginfo_t};
use std::cell::Cell;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

const SIGNALS: usize = 65;
/// These come from the instruction at hand, and cannot wait.
const FAULTS: [c_int; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGABRT, libc::SIGTRAP, libc::SIGSYS];

static HANDLERS: [AtomicUsize; SIGNALS] = [const { AtomicUsize::new(0) }; SIGNALS];
static TAKES_INFO: [AtomicBool; SIGNALS] = [const { AtomicBool::new(false) }; SIGNALS];

thread_local! {
    /// A signal was put off that would have made a system call fail with `EINTR`.
    static IS_INTERRUPTED: Cell<bool> = const { Cell::new(false) };
}

type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);

/// What the program has installed for a signal that has the stand-in.
#[derive(Clone, Copy)]
pub struct Installed {
    handler: sighandler_t,
    takes_info: bool,
}

impl Installed {
    pub fn of(signal: c_int) -> Self {
        let index = usize::try_from(signal).ok().filter(|index| *index < SIGNALS).unwrap_or(0);
        Self { handler: HANDLERS[index].load(SeqCst), takes_info: TAKES_INFO[index].load(SeqCst) }
    }

    /// The handler that the program is to see for the one that the kernel has.
    pub fn shown(self, handler: sighandler_t) -> sighandler_t {
        if handler == stand_in_address() { self.handler } else { handler }
    }

    pub fn show(self, action: &mut sigaction) {
        if action.sa_sigaction == stand_in_address() && !self.takes_info {
            action.sa_flags &= !libc::SA_SIGINFO;
        }
        action.sa_sigaction = self.shown(action.sa_sigaction);
    }
}

fn stand_in_address() -> sighandler_t {
    stand_in as Handler as sighandler_t
}

fn action_of(signal: c_int) -> Option<sigaction> {
    // SAFETY: all zeroes is a valid `sigaction`, and it is valid to write.
    unsafe {
        let mut action = std::mem::zeroed();
        (real::sigaction(signal, null(), &mut action) == 0).then_some(action)
    }
}

fn install_stand_in(signal: c_int, action: sigaction) {
    let action = sigaction { sa_sigaction: stand_in_address(), sa_flags: action.sa_flags | libc::SA_SIGINFO, ..action };
    // SAFETY: the action is valid, and `HANDLERS` has the function that the stand-in is to call.
    unsafe { real::sigaction(signal, &action, null_mut()) };
}

/// Puts the stand-in in front of the handler that the program has just installed.
pub fn cover(signal: c_int, handler: sighandler_t) {
    let is_function = |handler| ![libc::SIG_DFL, libc::SIG_IGN, libc::SIG_ERR].contains(&handler);
    let is_eligible = (1..SIGNALS as c_int).contains(&signal) && !FAULTS.contains(&signal) && is_function(handler);
    if !is_eligible || setup::get().is_none() || !process::is_owner() {
        return;
    }
    let Some(action) = action_of(signal).filter(|action| is_function(action.sa_sigaction)) else { return };
    if action.sa_sigaction != stand_in_address() {
        HANDLERS[signal as usize].store(action.sa_sigaction, SeqCst);
        TAKES_INFO[signal as usize].store(action.sa_flags & libc::SA_SIGINFO != 0, SeqCst);
    }
    install_stand_in(signal, action);
}

unsafe extern "C-unwind" fn stand_in(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes valid information. `cover` has stored a handler, and one that takes only the number
    // ignores the other arguments.
    unsafe {
        if guard::defers(signal) {
            return put_off(signal, info, context.cast());
        }
        // A handler that passes the signal on to the one before it may have no information to give.
        let (code, sender) = info.as_ref().map_or((libc::SI_KERNEL, 0), |info| (info.si_code, info.si_pid()));
        process::note_signal(signal, code, sender);
        let handler = std::mem::transmute::<sighandler_t, Handler>(Installed::of(signal).handler);
        guard::with_forwarding(false, || handler(signal, info, context));
    }
}

/// Makes the signal pending again, and leaves it blocked.
#[cold]
unsafe fn put_off(signal: c_int, info: *mut siginfo_t, context: *mut libc::ucontext_t) {
    let errno = real::errno();
    mask(libc::SIG_BLOCK, 1 << (signal - 1));
    if let Some(action) = action_of(signal) {
        IS_INTERRUPTED.set(IS_INTERRUPTED.get() || action.sa_flags & libc::SA_RESTART == 0);
        if action.sa_flags & libc::SA_RESETHAND != 0 && action.sa_sigaction == libc::SIG_DFL {
            install_stand_in(signal, action);
        }
    }
    // SAFETY: both pointers are the kernel's. It restores the mask from the context, and lets a thread send itself any
    // information.
    unsafe {
        libc::sigaddset(&raw mut (*context).uc_sigmask, signal);
        let (process, thread) = (libc::syscall(libc::SYS_getpid), libc::syscall(libc::SYS_gettid));
        libc::syscall(libc::SYS_rt_tgsigqueueinfo, process, thread, signal, info);
    }
    real::fail::<()>(errno);
}

fn mask(how: c_int, signals: u64) {
    // SAFETY: the kernel's signal set is these 64 bits.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &raw const signals, 0usize, size_of::<u64>()) };
}

/// Their handlers run before this returns.
#[cold]
pub fn unblock(signals: u64) {
    mask(libc::SIG_UNBLOCK, signals);
}

/// Whether the thread was interrupted inside since it last asked.
#[inline]
pub fn take_interruption() -> bool {
    IS_INTERRUPTED.take()
}
