//! Reading and writing on a captured socket: directly where that is possible, else through the real descriptor.

use crate::guard::{inside, is_forwarding, with_forwarding};
use crate::table::{self, Entry, Role};
use crate::{capture, effects, moment, process, real, signals};
use libc::{c_int, ssize_t};
use runtime::{Reading, Received, Ticket};
use std::cell::Cell;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};

/// Once the program cancels threads, they all wait in the real `recv`, where they can be cancelled.
static CANCELS: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The socket that this thread is expected to read next.
    static ATTENDED: Cell<Option<RawFd>> = const { Cell::new(None) };
    /// Left behind if a signal handler jumps out of a wait.
    static WAITING: Cell<Option<(RawFd, Ticket)>> = const { Cell::new(None) };
}

/// For an entry that is in the table already, where `before_cancel` may or may not have found it.
pub fn adopt(entry: &Entry) {
    fence(SeqCst);
    if CANCELS.load(SeqCst) {
        entry.socket().inspect(|socket| socket.go_plain());
    }
}

pub fn before_cancel() {
    if !CANCELS.swap(true, SeqCst) {
        inside(|| table::all().iter().for_each(|(_, entry)| adopt(entry)));
    }
}

/// Code that MEAD does not see may use the descriptor from now on.
pub fn go_unseen(fd: RawFd) {
    if table::kind(fd) == table::Kind::Socket {
        inside(|| table::get(fd).inspect(capture::let_go));
        go_plain(fd);
    }
    if table::kind(fd) == table::Kind::Outside && fd > libc::STDERR_FILENO {
        effects::handed_to_stdio(fd);
    }
}

pub fn go_plain(fd: RawFd) {
    if table::kind(fd) == table::Kind::Socket {
        inside(|| table::get(fd).as_deref().and_then(Entry::socket).map(runtime::Socket::go_plain));
    }
}

/// Makes sure that the real descriptor holds whatever there is to read.
pub fn spill(fd: RawFd) {
    inside(|| table::get(fd).as_deref().and_then(Entry::socket).map(|it| it.receive(&mut [], Reading::Hurried)));
}

/// The thread is about to wait for readiness, so the real descriptor must show it.
#[inline]
pub fn stop_attending() {
    if ATTENDED.get().is_some() {
        inside(|| {
            leave_wait();
            let entry = ATTENDED.take().and_then(table::get);
            entry.as_deref().and_then(Entry::socket).inspect(|socket| socket.stop_attending(None));
        });
    }
}

fn leave_wait() {
    if let Some((fd, ticket)) = WAITING.take() {
        table::get(fd).as_deref().and_then(Entry::socket).inspect(|socket| socket.stop_attending(Some(ticket)));
    }
}

/// `plain` makes the real call. `is_whole` says that `parts` are all that it would send.
pub fn send(
    fd: RawFd,
    parts: &[IoSlice<'_>],
    flags: c_int,
    is_whole: bool,
    plain: impl FnOnce() -> ssize_t,
) -> ssize_t {
    let total: usize = parts.iter().map(|part| part.len()).sum();
    let Some(first) = parts.iter().find(|part| !part.is_empty() && !is_forwarding()) else { return plain() };
    let attempt = inside(|| {
        let mut entry = table::get(fd)?;
        if let Role::Undecided { .. } = entry.role {
            if let Err(error) = capture::decide(fd, &entry, first) {
                return Some(Err(crate::hooks::report(&error)));
            }
            entry = table::get(fd)?;
        }
        let is_ordinary = flags & !(libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT | libc::MSG_MORE | libc::MSG_EOR) == 0;
        let is_taken = entry.socket()?.send(if is_ordinary && is_whole { parts } else { &[] }, moment::cause());
        match (&entry.role, &**first) {
            (Role::Stream { is_served: true, .. }, [b'G', b'I', b'O', b'P', _, _, _, 1 | 4, ..]) => {
                moment::note_reply()
            }
            (Role::Stream { is_served: false, .. }, _) | (_, [b'G', b'I', b'O', b'P', _, _, _, 0, ..]) => {
                moment::note_call()
            }
            _ => {}
        }
        ATTENDED.set(Some(fd));
        Some(Ok((!is_taken).then_some(entry)))
    });
    match attempt.flatten() {
        None => plain(),
        Some(Err(errno)) => real::fail(errno),
        Some(Ok(None)) => total as ssize_t,
        Some(Ok(Some(entry))) => {
            let written = with_forwarding(true, plain);
            inside(move || entry.socket().inspect(|socket| socket.wrote_plainly(written.max(0) as usize)).map(drop));
            written
        }
    }
}

/// `plain` makes the real call, which writes to `room` as well; so no reference to that lasts beyond one attempt.
pub unsafe fn receive(fd: RawFd, room: *mut [u8], flags: c_int, plain: impl Fn() -> ssize_t) -> ssize_t {
    if is_forwarding() {
        return plain();
    }
    let is_ordinary = flags & !(libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC) == 0;
    let mut entry: Option<Arc<Entry>> = None;
    signals::take_interruption();
    loop {
        let attempt = inside(|| {
            let reading = match &entry {
                Some(_) => Reading::Again,
                None => {
                    leave_wait();
                    let is_patient = entry.insert(table::get(fd)?).options.is_patient(fd);
                    if is_patient && flags & libc::MSG_DONTWAIT == 0 { Reading::Patient } else { Reading::Hurried }
                }
            };
            // SAFETY: the caller's buffer is valid to write. It may be uninitialised, and is never read.
            let parts = &mut [IoSliceMut::new(unsafe { &mut *room })];
            let received = entry.as_ref()?.socket()?.receive(if is_ordinary { parts } else { &mut [] }, reading);
            // Noted before a signal handler can run.
            if let Received::NotYet(ticket) = received {
                WAITING.set(Some((fd, ticket)));
            }
            if !matches!(received, Received::Plain) {
                ATTENDED.set(Some(fd));
            }
            Some(received)
        });
        let Some(known) = &entry else { return plain() };
        let (attempt, is_served) = (attempt.flatten(), matches!(known.role, Role::Stream { is_served: true, .. }));
        if is_served {
            moment::release_if_replied();
            if !matches!(attempt, Some(Received::Bytes(..))) && known.options.is_patient(fd) {
                moment::awaits_requests();
            }
        }
        match (attempt, known.socket()) {
            (Some(Received::Bytes(count, moment)), _) => {
                moment.into_iter().for_each(moment::hold);
                return count as ssize_t;
            }
            (Some(Received::NotYet(ticket)), Some(socket)) => {
                let errno = real::errno();
                if signals::take_interruption() || !socket.wait(ticket) {
                    inside(leave_wait);
                    return real::fail(libc::EINTR);
                }
                real::fail::<()>(errno);
                WAITING.set(None);
            }
            // Another thread has closed it meanwhile, and the number may be another file's by now.
            (_, Some(_)) if !table::has(fd, known) => return real::fail(libc::EBADF),
            _ => {
                let count = with_forwarding(true, &plain);
                if count < 0 && real::errno() == libc::EAGAIN && flags & libc::MSG_DONTWAIT == 0 && !is_served {
                    note_time_out(fd);
                }
                if inside(|| after_plain_read(fd, known, count, flags)) != Some(false) {
                    return count;
                }
                entry = None;
            }
        }
    }
}

/// A read that blocks and finds nothing has met its socket's time-out.
fn note_time_out(fd: RawFd) {
    // SAFETY: `F_GETFL` takes no argument.
    if moment::is_held() && unsafe { real::fcntl(fd, libc::F_GETFL, 0) } & libc::O_NONBLOCK == 0 {
        moment::timed_out();
    }
}

/// The program is about to close a connection through which requests come.
pub fn before_close(fd: RawFd) {
    if let Some((cause, (_, server))) = moment::request().zip(process::server()).filter(|_| process::is_owner()) {
        inside(|| {
            table::get(fd)
                .filter(|entry| table::duplicates(entry).len() == 1)?
                .socket()
                .map(|it| server.closing(it, cause))
        });
    }
}

/// False if the descriptor was captured while the thread was reading, so that the result says nothing.
fn after_plain_read(fd: RawFd, entry: &Arc<Entry>, count: ssize_t, flags: c_int) -> bool {
    match (&entry.role, entry.socket()) {
        (_, Some(socket)) if count > 0 && flags & libc::MSG_PEEK == 0 => {
            socket.read_plainly(count as usize).into_iter().for_each(moment::hold)
        }
        // In GIOP the client speaks first.
        (Role::Undecided { .. }, _) if count > 0 => capture::let_go(entry),
        (Role::Undecided { .. }, _) => return !table::get(fd).is_some_and(|now| now.is_swapped()),
        _ => {}
    }
    true
}
