//! Takes the log's entries in order, as far as this replica's role allows, one request at a time.

use super::oneway::Habits;
use super::replies::{Kept, Replies, calls_of, forget_calls_of};
use super::run::{Link, Run};
use super::{Action, Exit, Objects, Replica, Step};
use crate::ids::{CallId, Cause, ConnId, Index, Member, Tip};
use crate::ledger::Ledger;
use crate::report::EventKind;
use crate::roster::Duty;
use crate::store::{Store, StoreError};
use crate::wire::{Control, Entry, Logged, Refusal, Request, Seen};
use knobs::StateSource;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

/// Bytes of entries that wait in memory; the rest are read back from the log.
const AHEAD: usize = 256 << 10;
const MAX_UNLOGGED: usize = 1 << 16;
/// A replica this close to the end of the log counts as having caught up.
const CLOSE_ENOUGH: u64 = 256;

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
    /// Those of them whose reply is made but held back, and since when.
    pub withheld: VecDeque<(Duration, CallId)>,
    pub runs: Vec<Run>,
    /// How far a backup may execute.
    pub batch: Option<Index>,
    pub suspects: BTreeSet<CallId>,
    pub longest: Duration,
    /// The latest request whose client has seen the same reply as this replica gave, and no rejection.
    pub confirmed: Index,
    ahead: VecDeque<(Tip, Logged, usize)>,
    ahead_bytes: usize,
    /// Each runs exactly at its position, where its host's word was given.
    unlogged: VecDeque<(Index, Request)>,
    /// Open connections to the ORB.
    pub links: BTreeMap<ConnId, Link>,
    /// What a joiner must reach, when it began, and from where.
    goal: Option<(Index, Duration, Index)>,
    /// A joiner had come as far as the leader at its last beat. Under a long queue, neither is near the log's end.
    pub is_level: bool,
    said_ready: bool,
    accused: Option<CallId>,
    pub first_call: Option<Duration>,
    pub has_objects: bool,
    pub habits: Habits,
    /// The latest time that a request has seen on its clock, and how often the clock has been set back.
    pub latest_time: u64,
    pub setbacks: u32,
    pub reply_bytes: std::cell::Cell<u64>,
}

impl Executor {
    pub fn pause(&mut self) {
        self.waiting.clear();
        self.withheld.clear();
        self.unlogged.clear();
        self.drop_ahead();
    }

    pub fn restart(&mut self) {
        (self.goal, self.batch, self.said_ready, self.accused) = (None, None, false, None);
        self.is_level = false;
        // What its peers have said of their pace is forgotten.
        self.runs.iter_mut().for_each(|run| run.is_replay = true);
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
        self.withheld.is_empty() && self.runs.iter().all(Run::is_unhurried)
    }

    /// No request that it takes from now on has an earlier time.
    pub fn clock(&self) -> u64 {
        self.ledger.clock.max(self.latest_time)
    }

    pub fn has_begun_all(&self, end: Index) -> bool {
        self.applied.index >= end && self.unlogged.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.runs.iter().any(|run| run.alone)
    }

    pub fn is_behind(&self, tip: Index) -> bool {
        tip.since(self.applied.index) > CLOSE_ENOUGH
    }

    pub fn has_goal(&self) -> bool {
        self.goal.is_some()
    }

    /// Whether a joiner has executed all that the log held when it began.
    pub fn has_passed_goal(&self) -> bool {
        self.goal.is_some_and(|(goal, ..)| self.finished() >= goal)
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

    pub fn is_running(&self, cause: Cause) -> bool {
        self.executor.runs.iter().any(|run| run.moment.cause == Some(cause))
    }

    /// The latest of the requests that the ORB is working on.
    pub fn running_call(&self) -> Option<CallId> {
        self.executor.runs.iter().rev().find_map(Run::call)
    }

    pub(super) fn is_stateless(&self) -> bool {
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
            self.outcalls.forget(id..=id, &self.executor.runs);
        }
    }

    pub(super) fn forget_connection(&mut self, conn: ConnId) {
        forget_calls_of(&mut self.executor.waiting, conn);
        self.outcalls.forget(calls_of(conn), &self.executor.runs);
    }

    pub(super) fn advance(&mut self) -> Step {
        if self.ending.is_spoilt() {
            return Ok(());
        }
        self.check_verdict()?;
        self.advance_outcalls()?;
        while let Some(place) = self.executor.runs.iter().position(|run| self.may_finish(run)) {
            self.finish(place)?;
        }
        self.save_checkpoints()?;
        if self.is_ending() {
            return self.mind_ending();
        }
        if self.executor.objects.is_some() {
            // Bounded, so that a long run of entries that need no ORB cannot starve the engine.
            while self.actions.len() < 64
                && !self.executor.is_busy()
                && !self.ending.is_spoilt()
                && self.executor.runs.len() < self.options.max_links
                && (self.begin_chore()? || self.step()?)
            {}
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
        // Entries that a checkpoint has replaced may still be in memory, but the answers to their calls are gone.
        if applied < self.history.checkpoint.index
            || applied >= self.limit()
            || !self.look_ahead()?
            || !self.may_take_next()
        {
            return Ok(false);
        }
        let Some((tip, logged, size)) = self.executor.ahead.pop_front() else { return Ok(false) };
        self.executor.ahead_bytes -= size;
        self.executor.applied = tip;
        self.executor.ledger.apply(&logged);
        match logged {
            Logged::Request(request) => {
                self.compare(request.id.conn, &request.seen)?;
                if !self.ending.is_spoilt() {
                    self.dispatch(request, Some(tip.index));
                }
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
                Entry::ClockSetBack(_) => {
                    (self.executor.latest_time, self.executor.setbacks) = (0, self.executor.setbacks + 1);
                }
                _ => {}
            },
        }
        Ok(true)
    }

    fn look_ahead(&mut self) -> Result<bool, StoreError> {
        let executor = &mut self.executor;
        if executor.ahead.is_empty() {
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
        if matches!(executor.ahead.front(), Some((tip, Logged::Request(it), _)) if self.must_wait(tip.index, it)) {
            return false;
        }
        if let (Some(_), Some((tip, Logged::Request(request), _))) =
            (self.history.ledger.inquiries.trial(), executor.ahead.front())
            && self.rests_before(tip.index, &request.message.clone())
        {
            return false;
        }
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
        // The client of a oneway has been told only that the server has it.
        let is_binding = request.logged && !request.message.syncs_with_server();
        if ledger.skipped.contains_key(&id)
            || ledger.is_set_aside(id)
            || is_binding && ledger.is_answered(id)
            || leader_survived
        {
            return false;
        }
        if self.is_me(self.roster.acting()) && self.executor.accused.replace(id) != Some(id) {
            let operation = request.message.operation().escape_ascii().to_string();
            self.act(Action::Publish(Entry::SetAside { id, logged: is_binding, operation }.encode()));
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

    fn say_if_ready(&mut self) {
        if self.seat.duty != Duty::Joining || self.executor.said_ready || self.ending.is_spoilt() {
            return;
        }
        if self.is_on_trial() || self.has_trial_ahead() {
            return;
        }
        let end = match self.executor.batch {
            _ if self.is_executing() => self.history.tip.index,
            Some(batch) => batch,
            None => return,
        };
        let (executor, now) = (&mut self.executor, self.now);
        let (goal, since, from) = *executor.goal.get_or_insert((end, now.steady, executor.applied.index));
        let is_close = executor.is_level || !executor.is_behind(end);
        if executor.finished() >= goal.min(end).max(self.history.checkpoint.index) && is_close {
            executor.said_ready = true;
            let replayed = executor.applied.index.since(from.max(self.history.checkpoint.index));
            self.publish(Control::Ready { replayed, took: now.since(since) });
        }
    }
}
