//! What this process is to MEAD: a replica of one service, a client of others, and whose identity it shows.

use crate::effects::{self, Effects};
use crate::setup::Setup;
use crate::{guard, moment, real, rights, slot, table, unix};
use libc::{c_int, c_void, pid_t};
use runtime::{Client, Error, Identity, Server};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, Ordering::*};
use std::sync::{Mutex, OnceLock, PoisonError};

/// A forked child has none of its parent's threads, so it starts with a new one of these.
#[derive(Default)]
pub struct Life {
    server: OnceLock<(usize, Server)>,
    joining: Mutex<()>,
    clients: Mutex<Vec<(usize, &'static Client)>>,
    identity: OnceLock<Identity>,
    effects: OnceLock<Effects>,
    pub unix: unix::Names,
}

static LIFE: AtomicPtr<Life> = AtomicPtr::new(std::ptr::null_mut());
/// The process that `LIFE` and the table belong to. A child of `vfork` shares them and must leave them alone.
static OWNER: AtomicI32 = AtomicI32::new(0);
/// The shared id and the real one behind it. A child keeps them, since it may signal its parent.
static SHARED_PID: AtomicI32 = AtomicI32::new(0);
static REAL_PID: AtomicI32 = AtomicI32::new(0);
/// This process was forked from a replica that was still starting, and may go on in its place.
static IS_HEIR: AtomicBool = AtomicBool::new(false);
/// This process, or the one that it was forked from, has listened for a service.
static HAS_LISTENED: AtomicBool = AtomicBool::new(false);

fn current() -> Option<&'static Life> {
    // SAFETY: the pointer is null or from a box that is never freed.
    unsafe { LIFE.load(Acquire).as_ref() }
}

pub fn life() -> &'static Life {
    loop {
        if let Some(life) = current() {
            return life;
        }
        // The loser of a race leaks an empty one.
        let _ = LIFE.compare_exchange(std::ptr::null_mut(), Box::into_raw(Box::default()), AcqRel, Acquire);
    }
}

/// Whether something that belongs to `life` is this process's, and not inherited.
pub fn is_own(life: &Life) -> bool {
    std::ptr::eq(life, LIFE.load(Relaxed))
}

fn real_pid() -> pid_t {
    // SAFETY: no preconditions.
    unsafe { real::getpid() }
}

pub fn is_owner() -> bool {
    OWNER.load(Relaxed) == real_pid()
}

#[inline]
pub fn is_heir() -> bool {
    IS_HEIR.load(Relaxed)
}

pub fn inherit() -> bool {
    IS_HEIR.swap(false, Relaxed)
}

pub fn server() -> Option<&'static (usize, Server)> {
    current()?.server.get()
}

pub fn has_listened() -> bool {
    HAS_LISTENED.load(Relaxed)
}

/// True the first time.
pub fn note_listening() -> bool {
    !HAS_LISTENED.swap(true, Relaxed)
}

/// The service that this process is a replica of, or is to become one of. A child that a running replica has forked is
/// a program like any other.
pub fn own_service(setup: &Setup) -> Option<usize> {
    server().map(|(own, _)| *own).or(setup.declared.filter(|_| !has_listened() || is_heir()))
}

/// `None` until the process is known to be a replica.
#[inline]
pub fn effects() -> Option<&'static Effects> {
    current()?.effects.get()
}

fn watch_effects() -> Result<&'static Effects, Error> {
    if let Some(effects) = effects() {
        return Ok(effects);
    }
    let effects = Effects::new()?;
    effects::mark_inherited();
    Ok(life().effects.get_or_init(|| effects))
}

/// The program is about to handle this signal, which came with this `si_code` and `si_pid`. Safe in a signal handler.
///
/// One that the process has sent to itself is no request to stop: Tango, for one, wakes its signal thread with SIGINT.
pub fn note_signal(signal: c_int, code: c_int, sender: pid_t) {
    // With the other codes, `si_pid` is a child's or no process id at all.
    let is_own = matches!(code, libc::SI_USER | libc::SI_QUEUE | libc::SI_TKILL) && true_pid(sender) == real_pid();
    if let Some((_, server)) = server().filter(|_| is_owner() && !is_own) {
        let errno = real::errno();
        server.shared().note_signal(signal);
        real::fail::<()>(errno);
    }
}

/// The process ends without its exit handlers. Safe in a signal handler.
pub fn before_sudden_exit() {
    if let Some((_, server)) = server().filter(|_| is_owner() && !moment::is_in_request()) {
        guard::inside(|| server.shared().note_exit());
    }
}

pub fn identity() -> Option<&'static Identity> {
    current()?.identity.get()
}

/// The id that the program is to see for a real one.
pub fn shown_pid(pid: pid_t) -> pid_t {
    if pid == REAL_PID.load(Relaxed) && pid != 0 && !guard::is_inside() { SHARED_PID.load(Relaxed) } else { pid }
}

pub fn has_shared_pid() -> bool {
    SHARED_PID.load(Relaxed) != 0
}

/// The real id behind one that the program has seen.
pub fn true_pid(pid: pid_t) -> pid_t {
    if pid == SHARED_PID.load(Relaxed) { REAL_PID.load(Relaxed) } else { pid }
}

fn assume(identity: Option<Identity>) {
    if let Some(identity) = identity.filter(|identity| life().identity.set(*identity).is_ok()) {
        SHARED_PID.store(identity.pid, Relaxed);
        REAL_PID.store(real_pid(), Relaxed);
    }
    moment::begin_start_up();
}

/// Takes on the service's identity without joining it: this may be only a script that starts the server.
pub fn declare(setup: &Setup, service: usize) -> Result<(), Error> {
    let place = setup.place(service)?;
    watch_effects()?;
    match place.spans_hosts() {
        _ if !place.service.shared_identity => assume(None),
        false => assume(Some(place.propose_identity()?)),
        true => match place.known_identity()? {
            Some(identity) => assume(Some(identity)),
            None => drop(join(setup, service)?),
        },
    }
    Ok(())
}

pub fn join(setup: &Setup, service: usize) -> Result<&'static Server, Error> {
    let (life, place) = (life(), setup.place(service)?);
    let _one_at_a_time = life.joining.lock().unwrap_or_else(PoisonError::into_inner);
    match life.server.get() {
        Some((own, server)) if *own == service => return Ok(server),
        Some((own, _)) => {
            let (own, other) = (&setup.place(*own)?.service.name, &place.service.name);
            return Err(Error::Usage(format!(
                "a replica of '{own}' cannot also be one of '{other}'; list both endpoints under one service"
            )));
        }
        None => {}
    }
    rights::check_root(place)?;
    let (server, identity) = guard::linger(|| Server::join(place, life.identity.get().copied()))?;
    let (_, server) = life.server.get_or_init(|| (service, server));
    assume(Some(identity).filter(|_| place.service.shared_identity));
    watch_crashes();
    watch_effects()?.pass_to(server)?;
    Ok(server)
}

pub fn client(setup: &Setup, service: usize) -> Result<&'static Client, Error> {
    let mut clients = life().clients.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, client)) = clients.iter().find(|(known, _)| *known == service) {
        return Ok(client);
    }
    let client = &*Box::leak(Box::new(Client::start(setup.place(service)?)?));
    clients.push((service, client));
    Ok(client)
}

unsafe extern "C" {
    /// Unlike `atexit`, it ties the handler to no library, so that it runs after the destructors of them all.
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
}

pub fn watch_life() {
    OWNER.store(real_pid(), Relaxed);
    // SAFETY: the handlers are functions of this library, which is never unloaded.
    unsafe {
        libc::pthread_atfork(None, None, Some(in_child));
        on_exit(before_exit, std::ptr::null_mut());
    }
}

extern "C" fn in_child() {
    slot::after_fork();
    OWNER.store(real_pid(), Relaxed);
    if server().is_some_and(|(_, server)| !server.shared().has_started()) {
        IS_HEIR.store(true, Relaxed);
    }
    effects::after_fork();
    LIFE.store(std::ptr::null_mut(), Release);
    moment::after_fork();
    // Held open here, they would keep the parent's locks and connections alive after its death.
    for fd in group::descriptor::all_kept() {
        group::descriptor::mark(fd, false);
        // SAFETY: it is MEAD's, and whatever owned it has just been forgotten.
        unsafe { libc::syscall(libc::SYS_close, fd) };
    }
    // Another library's handler has run first, and closed something.
    if guard::is_lent() {
        guard::inside(table::prune);
    }
}

extern "C" fn before_exit(_: c_int, _: *mut c_void) {
    let Some(life) = current().filter(|_| is_owner()) else { return };
    let finish = || {
        let clients = life.clients.try_lock().map(|clients| clients.clone()).unwrap_or_default();
        clients.iter().for_each(|(_, client)| client.finish());
        if let Some((_, server)) = life.server.get() {
            server.finish(moment::is_in_request());
        }
    };
    guard::inside(|| guard::linger(finish));
}

/// A crash tells more about the request at hand than a kill does. The program's own handlers are left alone.
fn watch_crashes() {
    extern "C" fn on_crash(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        if is_owner() {
            runtime::note_crash();
        }
        // SAFETY: the information is null or valid. A fault comes again by itself, now with the default action,
        // which is set here because a handler that the program has installed since may be the one that calls.
        unsafe {
            real::sigaction(signal, &std::mem::zeroed(), std::ptr::null_mut());
            if info.as_ref().is_none_or(|info| info.si_code <= 0) {
                libc::raise(signal);
            }
        }
    }
    for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT, libc::SIGFPE, libc::SIGILL] {
        // SAFETY: all zeroes is a valid `sigaction`, and the handler does only what is safe in one.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            if libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_DFL {
                action.sa_sigaction = on_crash as *const () as usize;
                action.sa_flags = libc::SA_SIGINFO | libc::SA_NODEFER | libc::SA_ONSTACK;
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
    }
}
