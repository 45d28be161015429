//! The thread that connects to the daemon and always reads from it, whatever the host program is doing.

use super::link::{Arrival, Daemon, Link, Room, random};
use super::session::{Session, Settings};
use super::{Shared, lock};
use crate::{Event, Hint, MemberKind};
use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(50);
const SHORTLY: Duration = Duration::from_millis(1);
/// How long a member that waits for nothing leaves the daemon unread, so that others' calls do not each wake it.
const READ_DELAY: Duration = Duration::from_millis(5);
/// A caller that has sent nothing for this long is taken to be waiting for nothing.
const IDLE: Duration = Duration::from_millis(100);
/// After a read of more bytes than this, delaying the next read could hold senders up.
const MAX_DELAYED_BYTES: usize = 16 * 1024;
/// Bytes of events that the host program has not taken, beyond which the membership ends.
const MOST_UNREAD: usize = 1 << 30;

pub fn run(daemon: &impl Daemon, settings: &Settings, shared: &Shared) {
    let (mut pause, mut last_reason) = (FIRST_PAUSE, None);
    while !shared.is_closing() {
        let started = Instant::now();
        let outcome = daemon.connect().and_then(|link| serve(link, settings, shared));
        let link = lock(&shared.link).take();
        drop(link);
        let Err(why) = outcome else { break };

        let reason = format!("{}: {why}", daemon.name());
        let mut state = lock(&shared.state);
        let was_member = state.session.take().is_some();
        state.failure = None;
        if was_member || last_reason.as_ref() != Some(&reason) {
            state.push(Event::Lost { reason: reason.clone() });
            shared.readable.raise();
        }
        drop(state);
        last_reason = Some(reason);

        if was_member && started.elapsed() > LONGEST_PAUSE {
            pause = FIRST_PAUSE;
        }
        let deadline = Instant::now() + pause;
        while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|_| !shared.is_closing()) {
            shared.work.wait(None, Some(left));
        }
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// Returns `Ok` when the engine was dropped.
fn serve(link: Box<dyn Link>, settings: &Settings, shared: &Shared) -> Result<(), String> {
    let descriptor = link.descriptor();
    *lock(&shared.link) = Some(link);
    let (mut arrivals, mut hints, mut has_input) = (Vec::new(), Vec::new(), false);
    loop {
        let mut guard = lock(&shared.link);
        let Some(link) = guard.as_deref_mut() else { return Ok(()) };
        if has_input {
            link.receive(&mut arrivals)?;
        }
        let may_delay = has_input && !link.is_mid_frame() && can_read_later(&arrivals, settings.member_kind, shared);
        process_arrivals(&mut arrivals, &mut hints, settings, shared)?;
        if shared.has_closed() {
            return Ok(());
        }
        let (room, has_more) = shared.pump(link)?;
        let is_waiting = shared.is_closing() || lock(&shared.state).session.as_ref().is_some_and(Session::is_waiting);
        let held = lock(&shared.state).batcher.left(Instant::now());
        // Unlock first: a thread that is woken may want to send, and would find the link locked.
        drop(guard);
        if hints.drain(..).filter(|&hint| shared.waiters.announce(hint)).count() > 0 {
            shared.readable.raise();
        }

        let (events, timeout) = match room {
            Room::Now if has_more => (libc::POLLIN, Some(Duration::ZERO)),
            Room::Now => (libc::POLLIN, held.or(is_waiting.then_some(TICK))),
            Room::WhenWritable => (libc::POLLIN | libc::POLLOUT, Some(TICK)),
            Room::Shortly => (libc::POLLIN, Some(SHORTLY)),
        };
        let delays = may_delay && timeout.is_none();
        if delays {
            shared.work.wait(None, Some(READ_DELAY));
        }
        has_input = shared.work.wait(Some((descriptor, events)), if delays { Some(Duration::ZERO) } else { timeout });
    }
}

/// Whether nobody in this process is waiting for messages, so that the next read may be delayed.
fn can_read_later(arrivals: &[Arrival], member_kind: MemberKind, shared: &Shared) -> bool {
    let weight =
        |arrival: &Arrival| if let Arrival::Frame { bytes, .. } = arrival { bytes.len() } else { MAX_DELAYED_BYTES };
    match member_kind {
        MemberKind::Reader => {
            shared.waiters.wakes_nobody() && arrivals.iter().map(weight).sum::<usize>() < MAX_DELAYED_BYTES
        }
        MemberKind::Caller => {
            arrivals.is_empty() && lock(&shared.state).last_queued.is_some_and(|it| it.elapsed() >= IDLE)
        }
    }
}

/// Passes arrivals through the session, queues its events, and collects the hints of those to wake.
fn process_arrivals(
    arrivals: &mut Vec<Arrival>,
    hints: &mut Vec<Option<Hint>>,
    settings: &Settings,
    shared: &Shared,
) -> Result<(), String> {
    let mut guard = lock(&shared.state);
    let state = &mut *guard;
    state.failure.take().map_or(Ok(()), Err)?;
    for arrival in arrivals.drain(..) {
        match (arrival, &mut state.session) {
            (Arrival::Change(change), _) if !change.members.contains(&change.me) => {
                return Err("it removed this process from the group".into());
            }
            (Arrival::Change(change), None) => state.session = Some(Session::new(settings, random()?, change)),
            (Arrival::Change(change), Some(session)) => session.change(change),
            (Arrival::Frame { from, bytes }, Some(session)) => session.receive(from, bytes),
            (Arrival::Frame { .. }, None) => {}
        }
    }
    let Some(session) = &mut state.session else { return Ok(()) };
    session.outbound.patience = state.patience;
    let backlog = super::backlog(session);
    session.advance()?;
    if super::backlog(session) < backlog {
        hints.push(None);
    }
    let was_behind = state.unread > MOST_UNREAD;
    for (event, hint) in std::mem::take(&mut session.events) {
        if was_behind {
            return Err(format!("this process left more than {MOST_UNREAD} bytes of its messages unread"));
        }
        state.push(event);
        hints.push(hint);
    }
    // A member that asked not to be woken must still not let messages pile up.
    if state.unread > super::WAKE_AT_UNREAD {
        hints.push(None);
    }
    Ok(())
}
