//! The engine on top of a daemon, which Spread and Corosync share.
//!
//! The daemon orders frames and reports members. The [session] packs, splits, paces and signs, and a [worker] thread
//! receives. An incoming message passes from the worker straight to the thread that waits for it. Where the daemon's
//! link allows, an outgoing one is sent by the thread that produced it.

mod assembly;
mod authenticator;
mod batcher;
pub mod link;
mod notifier;
mod outbound;
mod session;
mod worker;

use crate::bell::{BellOf, WaitTable};
use crate::frame::Codec;
use crate::{Bell, Engine, Error, Event, Hint, MemberId, Options, Wake};
use batcher::Batcher;
use bytes::Bytes;
use link::{Daemon, Link, Room};
use notifier::Notifier;
use session::{Session, Settings};
use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::time::{Duration, Instant};

/// The worker's stack. `cpg_dispatch` alone puts 1 MiB on it.
const STACK: usize = 4 << 20;
/// Frames that are sent before the daemon is read again.
const BURST: usize = 4;
/// Unread bytes at which the descriptor is rung whatever the member's [`Wake`].
const WAKE_AT_UNREAD: usize = 256 * 1024;
/// The longest that dropping an engine waits for its last messages to go out.
const LINGER: Duration = Duration::from_secs(5);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The backlog as the member sees it. Up to one frame counts as none, or the member would be woken for its shrinking
/// backlog each time the worker sent a small record.
fn backlog(session: &Session) -> usize {
    Some(session.outbound.backlog()).filter(|&bytes| bytes > outbound::FRAME).unwrap_or(0)
}

fn weight(event: &Event) -> usize {
    size_of::<Event>()
        + match event {
            Event::Record { bytes, .. } | Event::Direct { bytes, .. } => bytes.len(),
            Event::View(view) => size_of_val(&*view.members),
            Event::Lost { reason } | Event::Ignored { reason } => reason.len(),
        }
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    events: VecDeque<Event>,
    unread: usize,
    /// How many of `events` are `Lost`. Until the member has taken the last, what it sends is meant for an earlier
    /// session.
    unread_losses: usize,
    patience: Duration,
    batcher: Batcher,
    /// When the member last had something to send.
    last_queued: Option<Instant>,
    /// Why a send on the host program's thread failed.
    failure: Option<String>,
}

impl State {
    fn push(&mut self, event: Event) {
        self.unread += weight(&event);
        self.unread_losses += usize::from(matches!(event, Event::Lost { .. }));
        self.events.push_back(event);
    }

    fn pop(&mut self) -> Option<Event> {
        let event = self.events.pop_front()?;
        self.unread -= weight(&event);
        self.unread_losses -= usize::from(matches!(event, Event::Lost { .. }));
        Some(event)
    }
}

/// Whoever needs both locks takes `link` first.
struct Shared {
    link: Mutex<Option<Box<dyn Link>>>,
    state: Mutex<State>,
    waiters: Arc<WaitTable>,
    /// The engine's descriptor.
    readable: Notifier,
    /// Wakes the worker.
    work: Notifier,
    close_by: OnceLock<Instant>,
}

impl Shared {
    /// Sends a few frames. Gives the link's room afterwards, and whether the session may have more.
    fn pump(&self, link: &mut dyn Link) -> Result<(Room, bool), String> {
        for _ in 0..BURST {
            let room = link.flush()?;
            let mut state = lock(&self.state);
            let may_send = state.batcher.release(Instant::now()) && room == Room::Now;
            let Some(session) = state.session.as_mut().filter(|_| may_send) else { return Ok((room, false)) };
            let before = backlog(session);
            let Some((route, frame)) = session.next_frame() else { return Ok((room, false)) };
            let has_shrunk = backlog(session) < before;
            drop(state);
            link.send(route, frame)?;
            if has_shrunk {
                self.readable.raise();
            }
        }
        Ok((link.flush()?, true))
    }

    fn is_closing(&self) -> bool {
        self.close_by.get().is_some()
    }

    fn has_closed(&self) -> bool {
        let is_done = || lock(&self.state).session.as_mut().is_none_or(Session::close);
        self.close_by.get().is_some_and(|&deadline| is_done() || Instant::now() > deadline)
    }
}

pub struct Remote {
    shared: Arc<Shared>,
    sends_on_any_thread: bool,
    /// Whether the last `View` or `Lost` that the member took was a `View`.
    is_joined: bool,
    has_queued: bool,
    /// Disconnects when the worker ends.
    ended: mpsc::Receiver<()>,
}

impl Remote {
    pub fn start<D: Daemon>(options: &Options, daemon: D) -> Result<Self, Error> {
        let shared = Arc::new(Shared {
            link: Mutex::new(None),
            state: Mutex::new(State { patience: crate::stall::PATIENCE, ..State::default() }),
            waiters: WaitTable::shared(),
            readable: Notifier::new().map_err(Error::Start)?,
            work: Notifier::new().map_err(Error::Start)?,
            close_by: OnceLock::new(),
        });
        let codec = Codec::new(&options.group, options.key.as_deref());
        let settings = Settings {
            member_kind: options.member_kind,
            codec,
            relaxes_order: daemon.relaxes_order(),
            queue: D::QUEUE,
        };
        let (for_worker, (running, ended)) = (shared.clone(), mpsc::channel());
        let work = move || {
            worker::run(&daemon, &settings, &for_worker);
            drop(running);
        };
        crate::thread::spawn(D::THREAD, STACK, work).map_err(Error::Start)?;
        Ok(Self { shared, sends_on_any_thread: D::SENDS_ON_ANY_THREAD, is_joined: false, has_queued: false, ended })
    }

    fn queue(&mut self, hint: Option<Hint>, add: impl FnOnce(&mut Session)) {
        let mut state = lock(&self.shared.state);
        let is_known = self.is_joined && state.unread_losses == 0;
        if let Some(session) = state.session.as_mut().filter(|_| is_known) {
            add(session);
            let now = *state.last_queued.insert(Instant::now());
            self.has_queued |= !state.batcher.note(hint, now);
        }
    }

    /// Sends on this thread, and says whether that left nothing for the worker.
    fn send_all(&self) -> bool {
        let Ok(mut link) = self.shared.link.try_lock() else { return false };
        let Some(link) = link.as_deref_mut() else { return true };
        let outcome = self.shared.pump(link);
        let mut state = lock(&self.shared.state);
        let is_done = outcome == Ok((Room::Now, false));
        state.failure = outcome.err().or(state.failure.take());
        is_done && state.session.as_ref().is_none_or(|session| session.outbound.is_empty())
    }
}

impl Engine for Remote {
    fn publish(&mut self, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        self.queue(hint, |session| session.outbound.publish(head, body, hint));
    }

    fn send(&mut self, to: MemberId, head: &[u8], body: &Bytes, hint: Option<Hint>) {
        self.queue(hint, |session| session.send(to, head, body, hint));
    }

    fn flush(&mut self) {
        if std::mem::take(&mut self.has_queued) && !(self.sends_on_any_thread && self.send_all()) {
            self.shared.work.raise();
        }
    }

    fn poll(&mut self) -> Option<Event> {
        let event = lock(&self.shared.state).pop();
        match event {
            Some(Event::View(_)) => self.is_joined = true,
            Some(Event::Lost { .. }) => self.is_joined = false,
            _ => {}
        }
        event
    }

    fn backlog(&self) -> usize {
        lock(&self.shared.state).session.as_ref().map_or(0, backlog)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.shared.readable.as_fd()
    }

    fn clear(&mut self) {
        self.shared.readable.clear();
    }

    fn set_wake(&mut self, wake: Wake) {
        self.shared.waiters.set_wake(wake);
    }

    fn set_patience(&mut self, patience: Duration) {
        lock(&self.shared.state).patience = patience;
    }

    fn bell(&self) -> Option<Arc<dyn Bell>> {
        Some(Arc::new(BellOf(self.shared.waiters.clone())))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.shared.close_by.get_or_init(|| Instant::now() + LINGER);
        self.shared.work.raise();
        // The thread is not joined, because a stalled daemon can block it for ever.
        let is_member = lock(&self.shared.state).session.is_some();
        if is_member {
            let _ = self.ended.recv_timeout(LINGER);
        }
    }
}
