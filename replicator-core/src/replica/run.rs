//! One request in the ORB's hands: its connection, its reply, and what is done when the ORB closes on it.

use super::replies::{Kept, RetryKey, corba_time};
use super::snapshot::Chore;
use super::{Action, Moment, Replica, Step};
use crate::ids::{CallId, Cause, ConnId, Index};
use crate::roster::Duty;
use crate::store::Store;
use crate::wire::{Contexts, Direct, Refusal, Request};
use giop::{Completion, Kind, Message};
use knobs::{StateSource, Style};
use std::collections::BTreeSet;
use std::time::Duration;

const RESERVED: [&[u8]; 4] = [b"get_state", b"set_state", b"get_update", b"set_update"];
/// An ORB drops its connections when its process ends, and that must not be taken for the service's answer.
const DROP_GRACE: Duration = Duration::from_millis(100);
/// A server may accept connections before it has made its objects.
const LATE_OBJECTS: Duration = Duration::from_secs(10);
const MAX_REOPENINGS: u8 = 3;

/// What a request's client waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    Nothing,
    /// Word that the server has it, as under `SYNC_WITH_SERVER`.
    Word,
    Reply,
}

pub enum Purpose {
    Call { id: CallId, index: Option<Index>, ordinal: u64, awaited: Awaited },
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
    is_too_early: bool,
    /// Retries of the same request that came while it ran, and get its reply.
    retries: Vec<Run>,
    /// When another replica was first known to have finished it.
    pub overtaken: Option<Duration>,
    /// Another replica may have run it long ago.
    pub is_replay: bool,
    pub has_called: bool,
    pub has_given_word: bool,
    /// Since when the thread that has read it, a oneway, waits for further requests.
    pub idle_since: Option<Duration>,
}

pub enum Progress {
    Running,
    /// To be given to the ORB again at the next tick.
    TooEarly,
    Dropped(Duration),
    /// Waits for its own outgoing calls, or to see whether the server is shutting down.
    Replied(Message),
    /// It has run, but the ORB does not answer oneways.
    Unanswered,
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

    pub fn syncs_with_server(&self) -> bool {
        matches!(self.purpose, Purpose::Call { awaited: Awaited::Word, .. })
    }

    pub fn owes_word(&self) -> bool {
        self.syncs_with_server() && !self.has_given_word
    }

    pub fn note_call(&mut self) {
        (self.has_called, self.idle_since) = (true, None);
    }

    pub fn is_unhurried(&self) -> bool {
        matches!(self.progress, Progress::Running) && self.idle_since.is_none() && !self.owes_word()
    }

    /// Whether it holds up all later requests, and the ORB has yet to answer it.
    pub fn may_hang(&self) -> bool {
        self.alone && self.call().is_some() && !self.is_too_early && !matches!(self.progress, Progress::Replied(_))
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
        if let Some(outcome) = self.skipped(id) {
            return self.keep(id, index.is_some(), Kept::unchecked(outcome));
        } else if ledger.policy.state == StateSource::Checkpointable && RESERVED.contains(&operation) {
            return self.keep(id, index.is_some(), Kept::refusal(Refusal::Reserved));
        }
        let awaited = match message.expects_reply() {
            true if message.syncs_with_server() => Awaited::Word,
            true => Awaited::Reply,
            false => Awaited::Nothing,
        };
        let purpose = Purpose::Call { id, index, ordinal: ledger.requests, awaited };
        let alone = !self.is_stateless() && !ledger.policy.concurrent.matches(operation);
        let moment = Moment {
            time: time.max(self.executor.clock()),
            cause: Some(if index.is_some() { Cause::Logged(id) } else { Cause::Unlogged(id) }),
            is_revised: ledger.is_revised(),
            is_ordered: alone && index.is_some() && ledger.is_revised(),
            is_loose: index.is_none() && self.history.ledger.setting.style != Style::Voting,
            is_oneway: awaited != Awaited::Reply,
        };
        let key = RetryKey::of(&message).map(|(key, _)| key);
        let earlier = key.as_ref().and_then(|key| self.executor.replies.retry(key));
        let earlier = earlier.and_then(|reply| Message::parse(reply.clone()).ok());
        let earlier = earlier.map(|reply| reply.with_request_id(message.request_id().unwrap_or_default()));
        // A reply is the only sign that a oneway has run to its end.
        let message = if message.kind() == Kind::Request { message.with_reply_expected() } else { message };
        let mut run = self.new_run(id.conn, purpose, message, moment);
        (run.contexts, run.alone) = (contexts, alone);
        run.is_replay =
            !self.is_ready() || !self.is_executing() || index.is_some_and(|it| self.leader_finished() >= it);
        let is_original = |other: &&mut Run| key.is_some() && RetryKey::of(&other.message).map(|(key, _)| key) == key;
        match (earlier, self.executor.runs.iter_mut().find(is_original)) {
            (Some(reply), _) => self.conclude(run, Some(reply)),
            (None, Some(original)) => original.retries.push(run),
            (None, None) => {
                index.into_iter().for_each(|index| self.trial.begin(self.now, id, index, &run.message));
                self.begin(run)
            }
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
            is_too_early: false,
            is_replay: false,
            has_called: false,
            has_given_word: false,
            idle_since: None,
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
                (executor.runs[place].progress, executor.runs[place].is_too_early) = (Progress::TooEarly, true);
                return Ok(());
            }
            executor.has_objects = !reply.is_unknown_object();
        }
        self.outcalls.give_up(executor.runs[place].moment.cause);
        executor.runs[place].progress = Progress::Replied(reply);
        if self.may_finish(&self.executor.runs[place]) { self.finish(place) } else { Ok(()) }
    }

    pub(super) fn may_finish(&self, run: &Run) -> bool {
        let is_own_trouble = |reply: &Message| reply.is_exception() && (self.is_ending() || self.may_be_ending());
        matches!(&run.progress, Progress::Replied(reply) if !is_own_trouble(reply))
            && !self.outcalls.has_pending(run.moment.cause)
    }

    /// The thread that has served `id` closes its connection. That is part of the request, unlike the closing of an
    /// idle connection, so the client is to see it.
    pub fn orb_hangs_up(&mut self, id: CallId) {
        let caller = self.history.ledger.connections.get(&id.conn).and_then(|it| self.watch.callers.get(&it.caller));
        if let Some(&to) = caller.filter(|_| self.is_replier() && !self.is_ending() && !self.may_be_ending()) {
            self.tell(to, Direct::HungUp(id));
        }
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
            if untouched && run.reopenings < MAX_REOPENINGS && !self.is_ending() {
                run.reopenings += 1;
                self.begin(run);
            } else {
                run.progress = Progress::Dropped(self.now.steady);
                self.executor.runs.push(run);
            }
        }
    }

    pub(super) fn mind_runs(&mut self) -> Step {
        let (now, may_be_ending) = (self.now, self.is_ending() || self.may_be_ending());
        let is_due = |run: &Run| match run.progress {
            Progress::Dropped(since) => now.since(since) >= DROP_GRACE && !may_be_ending,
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
        self.mind_oneways()?;
        self.mind_chores()
    }

    pub(super) fn finish(&mut self, place: usize) -> Step {
        let mut run = self.executor.runs.remove(place);
        let (reply, is_answered) = match std::mem::replace(&mut run.progress, Progress::Running) {
            Progress::Replied(reply) => (Some(reply), true),
            Progress::Unanswered => (Some(Message::reply_to(&run.message, None)), false),
            _ => (None, false),
        };
        // An ORB that answers no oneway may still turn one away.
        if run.moment.is_oneway && reply.as_ref().is_some_and(|reply| !reply.says_not_run()) {
            self.executor.habits.learn(run.message.operation(), is_answered);
        }
        self.executor.longest = self.executor.longest.max(self.now.since(run.since));
        self.charge(&run);
        if let Purpose::Chore(chore) = run.purpose {
            return self.end_chore(chore, reply);
        }
        if let Some((id, cause)) = run.call().zip(run.moment.cause) {
            self.trial.finish(self.now, id, reply.as_ref());
            self.end_outcalls(cause, self.executor.waiting.contains_key(&id));
        }
        if let Some((key, expires)) = RetryKey::of(&run.message) {
            // It may have run although the ORB dropped the connection, so a retry must not run it again.
            let unknown = || Message::exception_for(&run.message, "COMM_FAILURE", Completion::Maybe);
            let reply = reply.clone().unwrap_or_else(unknown);
            for retry in std::mem::take(&mut run.retries) {
                let reply = reply.with_request_id(retry.message.request_id().unwrap_or_default());
                self.conclude(retry, Some(reply));
            }
            // The client's clock, by which the request expires, may be behind the service's.
            let least =
                corba_time(run.moment.time + 2 * self.executor.ledger.policy.recovery_timeout.as_nanos() as u64);
            let expires = if run.moment.is_revised { expires.max(least) } else { expires };
            let must_run_again = run.moment.is_revised && reply.says_not_run();
            if !must_run_again
                && !self.executor.replies.keep_for_retry(key, expires, reply.into_bytes(), run.moment.time)
            {
                let text = "replies for FT-CORBA retries are dropped before they expire, for lack of room; a retry \
                            that comes that late runs again";
                self.announce(text.into());
            }
        }
        self.conclude(run, reply);
        Ok(())
    }
}
