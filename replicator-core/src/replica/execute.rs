//! Feeds the log to the ORB, one request at a time, and compares the replies with those that clients saw.

use super::replies::{Kept, Replies, RetryKey, calls_of, forget_calls_of};
use super::snapshot::Chore;
use super::{Action, Exit, Moment, Objects, Replica, Step};
use crate::ids::{CallId, Cause, ConnId, Index, Member, Tip};
use crate::ledger::Ledger;
use crate::report::EventKind;
use crate::roster::Duty;
use crate::store::{Store, StoreError};
use crate::wire::{Contexts, Control, Entry, Logged, Outcome, Refusal, Reply, Request, Seen};
use giop::{Digest, Kind, Message};
use knobs::{StateSource, Style};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

/// Bytes of entries that wait in memory; the rest are read back from the log.
const AHEAD: usize = 256 << 10;
const MAX_UNLOGGED: usize = 1 << 16;
/// A replica this close to the end of the log counts as having caught up.
const CLOSE_ENOUGH: u64 = 256;
const RESERVED: [&[u8]; 4] = [b"get_state", b"set_state", b"get_update", b"set_update"];
/// An ORB drops its connections when its process ends, and that must not be taken for the service's answer.
const DROP_GRACE: Duration = Duration::from_millis(100);
/// A server may accept connections before it has made its objects.
const LATE_OBJECTS: Duration = Duration::from_secs(10);
/// With fewer replicas up, a reply still needs two that agree.
const MIN_VOTERS: usize = 3;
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
pub struct Executor {
    /// `None` until the server has started.
    pub objects: Option<Objects>,
    /// The last entry that it has begun.
    pub applied: Tip,
    /// As of `applied`.
    pub ledger: Ledger,
    pub replies: Replies,
    /// Whom to answer, and the history to answer from.
    pub waiting: BTreeMap<CallId, (Member, Tip)>,
    pub runs: Vec<Run>,
    /// How far a backup may execute.
    pub batch: Option<Index>,
    pub suspects: BTreeSet<CallId>,
    pub longest: Duration,
    ahead: VecDeque<(Tip, Logged, usize)>,
    ahead_bytes: usize,
    /// Each runs exactly at its position, where its host's word was given.
    unlogged: VecDeque<(Index, Request)>,
    /// Open connections to the ORB, and the size of the contexts that each has been given.
    links: BTreeMap<ConnId, usize>,
    /// What a joiner must reach, when it began, and from where.
    goal: Option<(Index, Duration, Index)>,
    said_ready: bool,
    accused: Option<CallId>,
    first_call: Option<Duration>,
    has_objects: bool,
    reply_bytes: std::cell::Cell<u64>,
}

impl Executor {
    pub fn pause(&mut self) {
        self.waiting.clear();
        self.unlogged.clear();
        self.drop_ahead();
    }

    pub fn restart(&mut self) {
        (self.goal, self.batch, self.said_ready, self.accused) = (None, None, false, None);
        self.drop_ahead();
    }

    pub fn drop_ahead(&mut self) {
        self.ahead.clear();
        self.ahead_bytes = 0;
    }

    pub fn take_reply_bytes(&self) -> u64 {
        self.reply_bytes.take()
    }

    pub fn is_unhurried(&self) -> bool {
        self.runs.iter().all(|run| matches!(run.progress, Progress::Running))
    }

    pub fn is_busy(&self) -> bool {
        self.runs.iter().any(|run| run.alone)
    }

    pub fn is_behind(&self, tip: Index) -> bool {
        tip.since(self.applied.index) > CLOSE_ENOUGH
    }

    /// Every entry up to here has run to its end, but for calls that later ones do not wait for.
    pub fn finished(&self) -> Index {
        let running = self.runs.iter().filter(|run| run.alone).find_map(Run::index);
        running.map_or(self.applied.index, |index| Index(index.0 - 1))
    }

    pub fn stop_waiting(&mut self, conn: ConnId, seen: &[Seen]) {
        for seen in seen {
            self.waiting.remove(&CallId { conn, number: seen.number });
        }
    }
}

impl<S: Store> Replica<S> {
    /// Names requests that have crashed the server too often to be tried again.
    pub fn suspect(&mut self, id: CallId) {
        self.executor.suspects.insert(id);
    }

    /// Whether the ORB is working on a request that all others wait for.
    pub fn is_busy(&self) -> bool {
        self.executor.is_busy()
    }

    /// The latest of the requests that the ORB is working on.
    pub fn running_call(&self) -> Option<CallId> {
        self.executor.runs.iter().rev().find_map(Run::call)
    }

    fn is_stateless(&self) -> bool {
        self.history.ledger.policy.state == StateSource::None
    }

    /// Whether it executes each request as it comes.
    pub(super) fn is_executing(&self) -> bool {
        let is_backup =
            self.history.ledger.setting.style.is_passive() && self.roster.leader().is_some() && !self.is_leader();
        self.seat.duty != Duty::Witness && (self.is_stateless() || !is_backup && !self.snapshots.awaits_switch())
    }

    fn limit(&self) -> Index {
        if self.is_executing() { self.history.tip.index } else { self.executor.batch.unwrap_or_default() }
    }

    pub(super) fn offer_to_executor(&mut self, logged: Logged, size: usize) {
        let (tip, executor) = (self.history.tip, &self.executor);
        let follows = executor.ahead.back().map_or(executor.applied, |(tip, ..)| *tip).index.next() == tip.index;
        if follows && executor.ahead_bytes < AHEAD && self.is_executing() {
            self.executor.ahead_bytes += size;
            self.executor.ahead.push_back((tip, logged, size));
        }
    }

    pub(super) fn queue_unlogged(&mut self, request: Request) {
        let executor = &mut self.executor;
        let is_running = executor.runs.iter().any(|run| run.call() == Some(request.id));
        if !is_running && executor.unlogged.len() < MAX_UNLOGGED {
            executor.unlogged.push_back((self.history.tip.index, request));
        }
    }

    pub(super) fn forget_unlogged(&mut self, conn: ConnId, seen: &[Seen]) {
        for seen in seen {
            let id = CallId { conn, number: seen.number };
            self.executor.replies.kept.remove(&id);
            self.outcalls.forget(Cause::Unlogged(id));
        }
    }

    pub(super) fn forget_connection(&mut self, conn: ConnId) {
        forget_calls_of(&mut self.executor.waiting, conn);
        self.outcalls.forget_unlogged(calls_of(conn));
    }

    pub(super) fn advance(&mut self) -> Step {
        self.advance_outcalls()?;
        while let Some(place) = self.executor.runs.iter().position(|run| {
            matches!(run.progress, Progress::Replied(_)) && !self.outcalls.has_pending(run.moment.cause)
        }) {
            self.finish(place)?;
        }
        self.save_checkpoints()?;
        if self.executor.objects.is_some() {
            // Bounded, so that a long run of entries that need no ORB cannot starve the engine.
            while self.actions.len() < 64 && !self.executor.is_busy() && (self.begin_chore()? || self.step()?) {}
            self.say_if_ready();
            if self.executor.applied == self.history.tip {
                self.meters.caught_up(self.now);
            }
        }
        Ok(())
    }

    /// Takes one entry or unlogged request. False if there is none to take now.
    fn step(&mut self) -> Result<bool, Exit> {
        let applied = self.executor.applied.index;
        if let Some((at, request)) = self.executor.unlogged.front().filter(|(at, _)| *at <= applied) {
            let id = request.id;
            // The word of the hosts covers the state at `at` alone. If that has passed, the caller sends again.
            let is_wanted = self.executor.waiting.get(&id).is_some_and(|(_, tip)| tip.index == *at && *at == applied)
                && !self.executor.runs.iter().any(|run| run.call() == Some(id));
            if is_wanted && self.executor.suspects.contains(&id) {
                let request = request.clone();
                if self.is_under_suspicion(&request) {
                    return Ok(false);
                }
            }
            if let Some((_, request)) = self.executor.unlogged.pop_front().filter(|_| is_wanted) {
                self.dispatch(request, None);
            }
            return Ok(true);
        }
        if applied >= self.limit() || !self.look_ahead()? || !self.may_take_next() {
            return Ok(false);
        }
        let Some((tip, logged, size)) = self.executor.ahead.pop_front() else { return Ok(false) };
        self.executor.ahead_bytes -= size;
        self.executor.applied = tip;
        self.executor.ledger.apply(&logged);
        match logged {
            Logged::Request(request) => {
                self.compare(request.id.conn, &request.seen)?;
                self.dispatch(request, Some(tip.index));
            }
            Logged::Entry(entry) => match *entry {
                Entry::Seen { conn, seen } => self.compare(conn, &seen)?,
                Entry::Close { conn, seen } => {
                    self.compare(conn, &seen)?;
                    forget_calls_of(&mut self.executor.replies.kept, conn);
                    self.hang_up_if_unused(conn);
                }
                Entry::Refused { id, seen } => {
                    self.compare(id.conn, &seen)?;
                    self.keep(id, true, Kept::refusal(Refusal::LogFull));
                }
                _ => {}
            },
        }
        Ok(true)
    }

    fn look_ahead(&mut self) -> Result<bool, StoreError> {
        let executor = &mut self.executor;
        if executor.ahead.is_empty() && executor.applied.index >= self.history.checkpoint.index {
            for entry in self.history.store.read(executor.applied.index.next(), AHEAD / 4)? {
                let size = entry.bytes.len();
                executor.ahead_bytes += size;
                executor.ahead.push_back((entry.tip, Logged::decode(entry.bytes)?, size));
            }
        }
        Ok(!executor.ahead.is_empty())
    }

    fn may_take_next(&mut self) -> bool {
        let executor = &self.executor;
        if executor.runs.is_empty() && executor.suspects.is_empty() {
            return true;
        }
        let (conn, seen, request) = match executor.ahead.front() {
            Some((_, Logged::Request(request), _)) => (request.id.conn, &request.seen, Some(request)),
            Some((_, Logged::Entry(entry), _)) => match &**entry {
                Entry::Seen { conn, seen } | Entry::Close { conn, seen } => (*conn, seen, None),
                _ => return true,
            },
            None => return false,
        };
        // A concurrent call had ended by this entry the first time, so it must end now before the entry is taken.
        let is_running =
            |seen: &Seen| executor.runs.iter().any(|run| run.call() == Some(CallId { conn, number: seen.number }));
        if seen.iter().any(is_running) {
            return false;
        }
        let suspect = request.filter(|request| executor.suspects.contains(&request.id)).cloned();
        !suspect.is_some_and(|request| self.is_under_suspicion(&request))
    }

    /// A request that a client has seen answered is never set aside, since that would undo it.
    fn is_under_suspicion(&mut self, request: &Request) -> bool {
        let (ledger, id) = (&self.history.ledger, request.id);
        let leader_survived = request.logged && self.leader_finished() > self.executor.applied.index;
        if ledger.is_set_aside(id) || request.logged && ledger.is_answered(id) || leader_survived {
            return false;
        }
        if self.is_me(self.roster.acting()) && self.executor.accused.replace(id) != Some(id) {
            let operation = request.message.operation().escape_ascii().to_string();
            self.act(Action::Publish(Entry::SetAside { id, operation }.encode()));
        }
        true
    }

    pub(super) fn set_aside(&mut self, id: CallId, operation: &str) -> Step {
        self.event(EventKind::Fault, format!("a call of '{operation}' crashes the server, and was set aside"));
        let executor = &self.executor;
        if executor.replies.kept.contains_key(&id) || executor.runs.iter().any(|run| run.call() == Some(id)) {
            return Err(Exit::Rebuild(format!("it has run a call of '{operation}' that was set aside")));
        }
        Ok(())
    }

    fn dispatch(&mut self, request: Request, index: Option<Index>) {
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
        let earlier = RetryKey::of(&message).and_then(|(key, _)| self.executor.replies.retry(&key));
        let earlier = earlier.and_then(|reply| Message::parse(reply.clone()).ok());
        let earlier = earlier.map(|reply| reply.with_request_id(message.request_id().unwrap_or_default()));
        // A reply is the only sign that a oneway has run to its end.
        let message = if message.kind() == Kind::Request { message.with_reply_expected() } else { message };
        let mut run = self.new_run(id.conn, purpose, message, moment);
        (run.contexts, run.alone) = (contexts, alone);
        match earlier {
            Some(reply) => self.conclude(run, Some(reply)),
            None => self.begin(run),
        }
    }

    pub(super) fn new_run(&self, conn: ConnId, purpose: Purpose, message: Message, moment: Moment) -> Run {
        let (contexts, since, progress) = (Contexts::default(), self.now.steady, Progress::Running);
        Run { conn, purpose, message, contexts, moment, since, alone: true, progress, reopenings: 0, overtaken: None }
    }

    pub(super) fn begin(&mut self, mut run: Run) {
        let (conn, executor) = (run.conn, &mut self.executor);
        executor.first_call.get_or_insert(self.now.steady);
        let given = executor.links.entry(conn).or_insert_with(|| {
            let addresses =
                executor.ledger.connections.get(&conn).map(|connection| (connection.peer, connection.local));
            self.actions.push_back((Index(0), Action::Connect { conn, addresses }));
            0
        });
        let mut message = run.message.clone();
        if run.contexts.size() > *given && message.kind() == Kind::Request {
            *given = run.contexts.size();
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

    pub(super) fn hang_up_closed(&mut self) {
        for conn in self.executor.links.keys().copied().collect::<Vec<_>>() {
            self.hang_up_if_unused(conn);
        }
    }

    fn hang_up_if_unused(&mut self, conn: ConnId) {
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
                this.orb_closed(conn, true);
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

    /// The ORB has closed a connection. `untouched` says that it has not begun the requests that were on it.
    pub fn orb_closed(&mut self, conn: ConnId, untouched: bool) {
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

    fn finish(&mut self, place: usize) -> Step {
        let mut run = self.executor.runs.remove(place);
        let reply = match std::mem::replace(&mut run.progress, Progress::Running) {
            Progress::Replied(reply) => Some(reply),
            _ => None,
        };
        self.executor.longest = self.executor.longest.max(self.now.since(run.since));
        if let Purpose::Chore(chore) = run.purpose {
            return self.end_chore(chore, reply);
        }
        self.outcalls.end(run.moment.cause);
        if let (Some((key, expires)), Some(reply)) = (RetryKey::of(&run.message), &reply) {
            self.executor.replies.keep_for_retry(key, expires, reply.bytes().clone(), run.moment.time);
        }
        self.conclude(run, reply);
        Ok(())
    }

    fn conclude(&mut self, run: Run, reply: Option<Message>) {
        let Purpose::Call { id, index, ordinal, awaited } = run.purpose else { return };
        let operation = run.message.operation();
        let is_checked = !self.history.ledger.policy.unchecked.matches(operation);
        let digest =
            reply.as_ref().filter(|_| is_checked).map(|reply| Digest::of(reply, operation, &self.options.types));
        let outcome = match reply {
            Some(reply) if awaited => Outcome::Answer(reply.into_bytes()),
            Some(_) => Outcome::Done,
            None => Outcome::Dropped,
        };
        let operation = String::from_utf8_lossy(operation).into_owned();
        if self.history.ledger.setting.style == Style::Voting && !digest.is_some_and(Digest::is_typed) {
            self.notes.untyped(&operation, &self.options.types);
        }
        self.keep(id, index.is_some(), Kept { outcome, digest: digest.map_or(0, Digest::to_bits), ordinal, operation });
        if self.executor.ledger.connections.contains_key(&id.conn) {
            return;
        }
        self.executor.replies.kept.remove(&id);
        self.hang_up_if_unused(id.conn);
    }

    fn keep(&mut self, id: CallId, logged: bool, kept: Kept) {
        let waiting = self.executor.waiting.remove(&id);
        if let Some((to, tip)) = waiting {
            self.reply(to, id, tip, kept.digest, kept.outcome.clone());
        }
        // A read-only request can simply run again.
        if logged || self.is_stateless() && waiting.is_some() {
            self.executor.replies.kept.insert(id, kept);
        }
    }

    pub(super) fn send_kept(&mut self, to: Member, id: CallId, tip: Tip) -> bool {
        let Some(kept) = self.executor.replies.kept.get(&id) else { return false };
        self.reply(to, id, tip, kept.digest, kept.outcome.clone());
        true
    }

    fn reply(&mut self, to: Member, id: CallId, tip: Tip, digest: u64, outcome: Outcome) {
        let setting = &self.history.ledger.setting;
        let is_vote = setting.style == Style::Voting;
        #[cfg(test)]
        let is_vote = is_vote && self.flaw != Some(super::Flaw::FirstVoteWins);
        let voters = if is_vote { self.roster.ready().count().max(MIN_VOTERS) as u8 } else { 1 };
        let packet = Reply { held: self.held(id, tip), voters, digest, outcome }.encode();
        self.executor.reply_bytes.update(|bytes| bytes + (packet.head.len() + packet.body.len()) as u64);
        self.actions.push_back((tip.index, Action::Send { to, packet, call: Some(id) }));
    }

    /// Checks its own replies against those that the client saw, and forgets them.
    fn compare(&mut self, conn: ConnId, seen: &[Seen]) -> Step {
        for seen in seen {
            let Some(kept) = self.executor.replies.kept.remove(&CallId { conn, number: seen.number }) else { continue };
            if kept.digest == seen.digest || kept.digest == 0 || seen.digest == 0 {
                continue;
            }
            let (own, original) = (Digest::from_bits(kept.digest), Digest::from_bits(seen.digest));
            let which = match &*kept.operation {
                "" => format!("the LocateRequest after request {}", kept.ordinal),
                operation => format!("request {} ('{}')", kept.ordinal, operation.escape_debug()),
            };
            if self.seat.duty == Duty::Joining && !own.agrees_strictly(original) {
                return Err(Exit::Refused(format!(
                    "its reply to {which} differed from the original, so the server is not deterministic and cannot \
                     join. If object references differ, give the server persistent object keys; if that reply may \
                     rightly differ, list the operation under 'unchecked'"
                )));
            } else if !own.agrees(original) {
                self.retire(format!("its reply to {which} differed from the one that the client saw"));
            } else if !own.agrees_strictly(original) {
                let operation = kept.operation.escape_debug();
                self.announce(format!(
                    "replicas give different replies to '{operation}'; 'idl' would tell whose is wrong"
                ));
            }
        }
        Ok(())
    }

    fn say_if_ready(&mut self) {
        if self.seat.duty != Duty::Joining || self.executor.said_ready {
            return;
        }
        let end = match self.executor.batch {
            _ if self.is_executing() => self.history.tip.index,
            Some(batch) => batch,
            None => return,
        };
        let (executor, now) = (&mut self.executor, self.now);
        let (goal, since, from) = *executor.goal.get_or_insert((end, now.steady, executor.applied.index));
        if executor.finished() >= goal.min(end).max(self.history.checkpoint.index) && !executor.is_behind(end) {
            executor.said_ready = true;
            let replayed = executor.applied.index.since(from.max(self.history.checkpoint.index));
            self.publish(Control::Ready { replayed, took: now.since(since) });
        }
    }
}

impl Kept {
    fn refusal(refusal: Refusal) -> Self {
        Self { outcome: Outcome::Refused(refusal), digest: 0, ordinal: 0, operation: String::new() }
    }
}
