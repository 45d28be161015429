//! One request in the ORB's hands: its connection, its reply, and what is done when the ORB closes on it.

use super::replies::{Kept, RetryKey};
use super::snapshot::Chore;
use super::{Action, Moment, Replica, Step};
use crate::ids::{CallId, Cause, ConnId, Index};
use crate::roster::Duty;
use crate::store::Store;
use crate::wire::{Contexts, Refusal, Request};
use giop::{Completion, Kind, Message};
use knobs::StateSource;
use std::collections::BTreeSet;
use std::time::Duration;

const RESERVED: [&[u8]; 4] = [b"get_state", b"set_state", b"get_update", b"set_update"];
/// An ORB drops its connections when its process ends, and that must not be taken for the service's answer.
const DROP_GRACE: Duration = Duration::from_millis(100);
/// A server may accept connections before it has made its objects.
const LATE_OBJECTS: Duration = Duration::from_secs(10);
const MAX_REOPENINGS: u8 = 3;

pub enum Purpose {
    Call { id: CallId, index: Option<Index>, ordinal: u64, awaited: bool },
    Chore(Chore),
}

/// A request that the ORB has been given.
pub struct Run {
    pub conn: ConnId,
    pub purpose: Purpose,
    pub message: Message,
    contexts: Contexts,
    pub moment: Moment,
    pub since: Duration,
    /// Later requests wait for it.
    pub alone: bool,
    pub progress: Progress,
    reopenings: u8,
    /// Retries of the same request that came while it ran, and get its reply.
    retries: Vec<Run>,
    /// When another replica was first known to have finished it.
    pub overtaken: Option<Duration>,
}

pub enum Progress {
    Running,
    /// To be given to the ORB again at the next tick.
    TooEarly,
    Dropped(Duration),
    /// Waits for its own outgoing oneways.
    Replied(Message),
}

impl Run {
    pub fn index(&self) -> Option<Index> {
        match self.purpose {
            Purpose::Call { index, .. } => index,
            Purpose::Chore(_) => None,
        }
    }

    pub fn call(&self) -> Option<CallId> {
        match self.purpose {
            Purpose::Call { id, .. } => Some(id),
            Purpose::Chore(_) => None,
        }
    }
}

#[derive(Default)]
pub struct Link {
    /// The size of the contexts that it has been given.
    given: usize,
    used: Duration,
}

impl<S: Store> Replica<S> {
    pub(super) fn dispatch(&mut self, request: Request, index: Option<Index>) {
        let Request { id, message, contexts, time, .. } = request;
        let (ledger, operation) = (&self.executor.ledger, message.operation());
        let refusal = if self.history.ledger.is_set_aside(id) {
            Some(Refusal::SetAside)
        } else {
            (ledger.policy.state == StateSource::Checkpointable && RESERVED.contains(&operation))
                .then_some(Refusal::Reserved)
        };
        if let Some(refusal) = refusal {
            return self.keep(id, index.is_some(), Kept::refusal(refusal));
        }
        let purpose = Purpose::Call { id, index, ordinal: ledger.requests, awaited: message.expects_reply() };
        let alone = !self.is_stateless() && !ledger.policy.concurrent.matches(operation);
        let cause = Some(if index.is_some() { Cause::Logged(id) } else { Cause::Unlogged(id) });
        let moment = Moment { time: time.max(ledger.clock), cause };
        let key = RetryKey::of(&message).map(|(key, _)| key);
        let earlier = key.as_ref().and_then(|key| self.executor.replies.retry(key));
        let earlier = earlier.and_then(|reply| Message::parse(reply.clone()).ok());
        let earlier = earlier.map(|reply| reply.with_request_id(message.request_id().unwrap_or_default()));
        // A reply is the only sign that a oneway has run to its end.
        let message = if message.kind() == Kind::Request { message.with_reply_expected() } else { message };
        let mut run = self.new_run(id.conn, purpose, message, moment);
        (run.contexts, run.alone) = (contexts, alone);
        let is_original = |other: &&mut Run| key.is_some() && RetryKey::of(&other.message).map(|(key, _)| key) == key;
        match (earlier, self.executor.runs.iter_mut().find(is_original)) {
            (Some(reply), _) => self.conclude(run, Some(reply)),
            (None, Some(original)) => original.retries.push(run),
            (None, None) => self.begin(run),
        }
    }

    pub(super) fn new_run(&self, conn: ConnId, purpose: Purpose, message: Message, moment: Moment) -> Run {
        let (contexts, since, progress) = (Contexts::default(), self.now.steady, Progress::Running);
        Run {
            conn,
            purpose,
            message,
            contexts,
            moment,
            since,
            alone: true,
            progress,
            reopenings: 0,
            retries: Vec::new(),
            overtaken: None,
        }
    }

    pub(super) fn begin(&mut self, mut run: Run) {
        let conn = run.conn;
        if self.executor.links.len() >= self.options.max_links && !self.executor.links.contains_key(&conn) {
            self.hang_up_longest_idle();
        }
        let executor = &mut self.executor;
        executor.first_call.get_or_insert(self.now.steady);
        let link = executor.links.entry(conn).or_insert_with(|| {
            let addresses =
                executor.ledger.connections.get(&conn).map(|connection| (connection.peer, connection.local));
            self.actions.push_back((Index(0), Action::Connect { conn, addresses }));
            Link::default()
        });
        link.used = self.now.steady;
        let mut message = run.message.clone();
        if run.contexts.size() > link.given && message.kind() == Kind::Request {
            link.given = run.contexts.size();
            message = run.contexts.restore(message);
        }
        run.progress = Progress::Running;
        let alone = run.alone && executor.runs.is_empty();
        self.act(Action::Execute { conn, message, moment: run.moment, alone });
        self.executor.runs.push(run);
    }

    pub(super) fn hang_up(&mut self, conn: ConnId) {
        if self.executor.links.remove(&conn).is_some() {
            self.act(Action::Disconnect { conn });
        }
    }

    /// The client notices nothing: its next request opens another.
    fn hang_up_longest_idle(&mut self) {
        let executor = &self.executor;
        let busy: BTreeSet<_> = executor.runs.iter().map(|run| run.conn).collect();
        let idle = executor.links.iter().filter(|(conn, _)| !busy.contains(conn));
        if let Some((&conn, _)) = idle.min_by_key(|(_, link)| link.used) {
            self.hang_up(conn);
        }
    }

    pub(super) fn hang_up_closed(&mut self) {
        for conn in self.executor.links.keys().copied().collect::<Vec<_>>() {
            self.hang_up_if_unused(conn);
        }
    }

    pub(super) fn hang_up_if_unused(&mut self, conn: ConnId) {
        let executor = &self.executor;
        let is_open = conn == ConnId::CONTROL || executor.ledger.connections.contains_key(&conn);
        if !is_open && executor.runs.iter().all(|run| run.conn != conn) {
            self.hang_up(conn);
        }
    }

    /// Takes a message that the ORB has written to one of its clients.
    pub fn orb_message(&mut self, conn: ConnId, message: Message) {
        self.guarded(|this| match message.kind() {
            Kind::Reply | Kind::LocateReply => this.orb_reply(conn, message),
            // By GIOP's rules it has acted on no request that it has not answered.
            Kind::CloseConnection => {
                this.reopen_or_drop(conn, true);
                Ok(())
            }
            Kind::MessageError => {
                this.hang_up(conn);
                while let Some(place) = this.executor.runs.iter().position(|run| run.conn == conn) {
                    this.finish(place)?;
                }
                Ok(())
            }
            _ => Ok(()),
        });
    }

    fn orb_reply(&mut self, conn: ConnId, reply: Message) -> Step {
        let executor = &mut self.executor;
        let answers = |run: &Run| {
            run.conn == conn
                && matches!(run.progress, Progress::Running)
                && run.message.request_id() == reply.request_id()
        };
        let Some(place) = executor.runs.iter().position(answers) else { return Ok(()) };
        if !executor.has_objects {
            let in_time = executor.first_call.is_some_and(|first| self.now.since(first) < LATE_OBJECTS);
            // The service has answered before, so only a joiner knows that the object is merely late.
            if in_time && reply.is_unknown_object() && self.seat.duty == Duty::Joining {
                executor.runs[place].progress = Progress::TooEarly;
                return Ok(());
            }
            executor.has_objects = !reply.is_unknown_object();
        }
        let cause = executor.runs[place].moment.cause;
        executor.runs[place].progress = Progress::Replied(reply);
        if self.outcalls.has_pending(cause) { Ok(()) } else { self.finish(place) }
    }

    /// The ORB has closed a connection without a word. `unread` says that it left bytes in it.
    pub fn orb_closed(&mut self, conn: ConnId, unread: bool) {
        // Of several requests, it may have read and begun the first.
        let is_only = self.executor.runs.iter().filter(|run| run.conn == conn).count() == 1;
        self.reopen_or_drop(conn, unread && is_only);
    }

    fn reopen_or_drop(&mut self, conn: ConnId, untouched: bool) {
        self.hang_up(conn);
        let on_it = |run: &mut Run| run.conn == conn && matches!(run.progress, Progress::Running);
        for mut run in self.executor.runs.extract_if(.., on_it).collect::<Vec<_>>() {
            if untouched && run.reopenings < MAX_REOPENINGS {
                run.reopenings += 1;
                self.begin(run);
            } else {
                run.progress = Progress::Dropped(self.now.steady);
                self.executor.runs.push(run);
            }
        }
    }

    pub(super) fn mind_runs(&mut self) -> Step {
        let now = self.now;
        let is_due = |run: &Run| match run.progress {
            Progress::Dropped(since) => now.since(since) >= DROP_GRACE,
            _ => false,
        };
        while let Some(place) = self.executor.runs.iter().position(is_due) {
            self.finish(place)?;
        }
        for run in
            self.executor.runs.extract_if(.., |run| matches!(run.progress, Progress::TooEarly)).collect::<Vec<_>>()
        {
            self.begin(run);
        }
        self.mind_chores()
    }

    pub(super) fn finish(&mut self, place: usize) -> Step {
        let mut run = self.executor.runs.remove(place);
        let reply = match std::mem::replace(&mut run.progress, Progress::Running) {
            Progress::Replied(reply) => Some(reply),
            _ => None,
        };
        self.executor.longest = self.executor.longest.max(self.now.since(run.since));
        self.charge(&run);
        if let Purpose::Chore(chore) = run.purpose {
            return self.end_chore(chore, reply);
        }
        let is_wanted = run.call().is_some_and(|id| self.executor.waiting.contains_key(&id));
        self.outcalls.end(run.moment.cause, is_wanted);
        if let Some((key, expires)) = RetryKey::of(&run.message) {
            // It may have run although the ORB dropped the connection, so a retry must not run it again.
            let unknown = || Message::exception_for(&run.message, "COMM_FAILURE", Completion::Maybe);
            let reply = reply.clone().unwrap_or_else(unknown);
            for retry in std::mem::take(&mut run.retries) {
                let reply = reply.with_request_id(retry.message.request_id().unwrap_or_default());
                self.conclude(retry, Some(reply));
            }
            if !self.executor.replies.keep_for_retry(key, expires, reply.into_bytes(), run.moment.time) {
                let text = "replies for FT-CORBA retries are dropped before they expire, for lack of room; a retry \
                            that comes that late runs again";
                self.announce(text.into());
            }
        }
        self.conclude(run, reply);
        Ok(())
    }
}
