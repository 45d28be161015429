//! A replica's own calls. Each is made once for the whole service, and what came of it enters the log.
//!
//! The acting replica logs a claim, calls once a majority holds that, and logs the answer. Every replica, now or in
//! a replay, looks ahead in the log for the answer, and takes it once a majority holds that too. A claim without an
//! answer marks a call that may have been made, so that no successor makes it again.
//!
//! A `LocateRequest` needs no claim, and only a forward is taken from its answer: whether an ORB asks depends on what
//! it has cached, so nothing else may depend on it.

mod connect;
mod peers;
mod pursue;
mod scope;
mod start_up;

pub use connect::Connecting;
pub use peers::Peers;

use super::run::Run;
use super::{Action, Line, Replica, Step};
use crate::effect::{Effect, EffectKind};
use crate::ids::{CallId, Cause, Index};
use crate::roster::Duty;
use crate::store::{Store, StoreError};
use crate::wire::{Answer, Contexts, Direct, Entry, OutKey, Target};
use bytes::Bytes;
use giop::{Completion, Kind, Message};
use scope::Scope;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

const MAX_SUSPECTS: usize = 4096;

struct Pending {
    ticket: u64,
    line: Line,
    /// `None` outside start-up and any request.
    cause: Option<Cause>,
    /// `None` for a call that each replica makes for itself.
    key: Option<OutKey>,
    target: Target,
    request: Message,
    /// Those that the ORB has sent on the line so far, which a real connection made only now has yet to be given.
    contexts: Contexts,
    since: Duration,
    /// The term in which it last published its claim or answer.
    published: Option<(u64, u64)>,
    /// The term in which it made the call.
    dialed: Option<(u64, u64)>,
    /// A timed wait of its thread has run out meanwhile.
    has_outlasted_wait: bool,
    /// The ORB no longer waits for it.
    is_given_up: bool,
    /// What this replica has to say of it.
    answer: Option<Answer>,
}

impl Pending {
    fn settle(&mut self, answer: Answer) {
        if self.answer.is_none() {
            (self.answer, self.published) = (Some(answer), None);
        }
    }

    fn is_locate(&self) -> bool {
        self.request.kind() == Kind::LocateRequest
    }

    fn failure(&self, exception: &str, completed: Completion) -> Answer {
        Message::exception_for(&self.request, exception, completed).into_bytes().into()
    }
}

enum Found {
    None,
    /// It is in this log, but may yet be undone.
    Unsafe,
    Final(Answer),
}

#[derive(Default)]
pub struct Outcalls {
    pending: Vec<Pending>,
    attempts: Vec<connect::Attempt>,
    scopes: BTreeMap<Cause, Scope>,
    lines: BTreeMap<Line, (Target, Contexts)>,
    peers: Peers,
    /// Peers that a call has failed to reach, for the calls whose `connect` is not logged.
    suspects: BTreeSet<Target>,
    /// Peers that a oneway has failed to reach. The server has gone on meanwhile, so they are dropped only at the end
    /// of the request, which is the same point in every replica.
    unreachable: Vec<(Cause, Target)>,
    start_up: start_up::StartUp,
    last_ticket: u64,
}

impl Outcalls {
    pub fn has_pending(&self, cause: Option<Cause>) -> bool {
        cause.is_some() && self.pending.iter().any(|pending| pending.cause == cause)
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.attempts.is_empty()
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    /// The request has been answered, so a call that has already outlasted a wait was given up.
    pub fn give_up(&mut self, cause: Option<Cause>) {
        for pending in self.pending.iter_mut().filter(|it| it.cause == cause && it.request.expects_reply()) {
            pending.is_given_up |= pending.has_outlasted_wait;
        }
    }

    /// What was read ahead may have been undone since.
    pub fn restart(&mut self) {
        self.scopes.values_mut().for_each(Scope::read_afresh);
        self.pending.iter_mut().for_each(|pending| pending.published = None);
        self.attempts.iter_mut().for_each(|attempt| attempt.published = None);
    }

    /// Nobody will ask for these unlogged requests again. One that is running still needs its answers.
    pub fn forget(&mut self, calls: RangeInclusive<CallId>, runs: &[Run]) {
        let causes = Cause::Unlogged(*calls.start())..=Cause::Unlogged(*calls.end());
        self.scopes
            .extract_if(causes, |cause, _| runs.iter().all(|run| run.moment.cause != Some(*cause)))
            .for_each(drop);
    }

    fn new_ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    fn next_key(&mut self, cause: Cause, operation: Bytes) -> OutKey {
        self.scopes.entry(cause).or_default().next_key(cause, operation)
    }

    fn consume(&mut self, key: &OutKey) {
        self.scopes.get_mut(&key.cause).into_iter().for_each(|scope| scope.consume(key));
    }
}

impl<S: Store> Replica<S> {
    /// The ORB has a new connection for calls of its own.
    pub fn line_opened(&mut self, line: Line, target: Target) {
        self.outcalls.lines.insert(line, (target, Contexts::default()));
    }

    /// The ORB has closed one of its own connections, as it does when a call times out.
    pub fn line_closed(&mut self, line: Line) {
        self.outcalls.lines.remove(&line);
        for pending in self.outcalls.pending.iter_mut().filter(|it| it.line == line && it.request.expects_reply()) {
            pending.is_given_up = true;
        }
    }

    /// Takes a message that the ORB has written to another server. `cause` is what the writing thread was doing.
    pub fn outgoing(&mut self, line: Line, target: Target, cause: Option<Cause>, request: Message) {
        let is_replaying_old_log =
            self.executor.runs.iter().any(|run| run.moment.cause == cause && !run.moment.is_revised);
        match request.kind() {
            Kind::Request => {}
            Kind::LocateRequest if is_replaying_old_log || matches!(target, Target::Client(_)) => {
                return self.act(Action::Return { line, bytes: Message::object_here(&request).into_bytes() });
            }
            Kind::LocateRequest => {}
            Kind::CancelRequest => {
                let is_meant = |it: &&mut Pending| it.line == line && it.request.request_id() == request.request_id();
                return self.outcalls.pending.iter_mut().filter(is_meant).for_each(|it| it.is_given_up = true);
            }
            _ => return,
        }
        let (cause, is_call) = (self.open_scope(cause), request.kind() == Kind::Request);
        let is_unix = matches!(target, Target::Unix(_));
        let key = match cause {
            // The first release has let such calls go past, and they must not shift the count of those that it logged.
            _ if is_unix && is_replaying_old_log => None,
            Some(Cause::StartUp) if is_call && is_unix && self.history.ledger.has_old_calls => {
                Some(self.outcalls.next_key(Cause::StartUp, [b"unix ", request.operation()].concat().into()))
            }
            Some(cause) if is_call => Some(self.outcalls.next_key(cause, Bytes::copy_from_slice(request.operation()))),
            Some(cause) if self.logs_by_present_rules(cause) => {
                let object = xxh3_64(request.object_key().unwrap_or_default());
                Some(self.outcalls.next_key(cause, format!("locate {object:x}").into()))
            }
            _ => None,
        };
        if is_call && matches!(cause, Some(Cause::StartUp | Cause::Logged(_))) && !matches!(target, Target::Client(_)) {
            let outdated = self.outcalls.peers.add(&target);
            self.close_lines(|target| outdated.contains(target));
        }
        let mut contexts = Contexts::default();
        if let Some((_, learnt)) = self.outcalls.lines.get_mut(&line) {
            learnt.learn(&request);
            contexts = learnt.clone();
        }
        if is_call && cause == Some(Cause::StartUp) {
            self.outcalls.start_up.remember(&target, &request, &contexts);
        } else if is_call {
            self.trial.note_call(self.now);
        }
        self.add_pending(line, cause, key, (target, request, contexts));
    }

    fn add_pending(&mut self, line: Line, cause: Option<Cause>, key: Option<OutKey>, call: start_up::Call) {
        let (ticket, (target, request, contexts)) = (self.outcalls.new_ticket(), call);
        self.outcalls.pending.push(Pending {
            ticket,
            line,
            cause,
            key,
            target,
            request,
            contexts,
            since: self.now.steady,
            published: None,
            dialed: None,
            has_outlasted_wait: false,
            is_given_up: false,
            answer: None,
        });
    }

    /// Returns `cause` if that is still under way.
    fn open_scope(&mut self, cause: Option<Cause>) -> Option<Cause> {
        let origin = match cause? {
            Cause::StartUp => Some(Index(0)),
            _ => {
                let run = self.executor.runs.iter_mut().find(|run| run.moment.cause == cause)?;
                run.note_call();
                run.index()
            }
        };
        self.outcalls.scopes.entry(cause?).or_default().begin_at(origin);
        cause
    }

    fn logs_by_present_rules(&self, cause: Cause) -> bool {
        let is_revised = |run: &Run| run.moment.cause == Some(cause) && run.moment.is_revised;
        matches!(cause, Cause::Logged(_)) && self.executor.runs.iter().any(is_revised)
    }

    /// How many outgoing calls have not been answered yet, oneways included.
    pub fn outgoing_calls(&self) -> usize {
        self.outcalls.pending.len()
    }

    /// Whether the thread that starts the server waits for a call.
    pub fn is_calling_at_start_up(&self) -> bool {
        self.outcalls.has_pending(Some(Cause::StartUp))
    }

    /// A timed wait has run out in a thread that works for `cause`.
    pub fn wait_timed_out(&mut self, cause: Cause) {
        for pending in self.outcalls.pending.iter_mut().filter(|it| it.cause == Some(cause)) {
            pending.has_outlasted_wait = true;
        }
    }

    /// The outcome of a `Dial`.
    pub fn dialed(&mut self, ticket: u64, answer: impl Into<Answer>) {
        if let Some(pending) = self.outcalls.pending.iter_mut().find(|pending| pending.ticket == ticket) {
            let was_awaited = pending.has_outlasted_wait && pending.request.expects_reply();
            pending.settle(Answer { delay: was_awaited.then(|| self.now.since(pending.since)), ..answer.into() });
        }
    }

    /// A claim or an answer has just been logged.
    pub(super) fn note_outcall(&mut self, entry: Entry) {
        let (Entry::Claim { key, .. } | Entry::Answer { key, .. }) = &entry else { return };
        if self.roster.quorum > 1 {
            let others =
                self.roster.seats.iter().filter(|seat| seat.host != self.seat.host && seat.duty != Duty::Witness);
            for to in others.map(|seat| seat.member).collect::<Vec<_>>() {
                self.tell(to, Direct::Holds { host: self.seat.host, tip: self.history.tip });
            }
        }
        let is_open = |id: CallId| self.history.ledger.connections.contains_key(&id.conn);
        if matches!(key.cause, Cause::Unlogged(id) if is_open(id) || self.outcalls.scopes.contains_key(&key.cause)) {
            self.outcalls.scopes.entry(key.cause).or_default().note(self.history.tip.index, entry, |_, _| true);
        }
    }

    /// A request has ended. An unlogged one that a client still waits for may run again, and must then find the same
    /// answers.
    pub(super) fn end_outcalls(&mut self, cause: Cause, is_wanted: bool) {
        match cause {
            Cause::Unlogged(_) if is_wanted => {
                self.outcalls.scopes.get_mut(&cause).into_iter().for_each(Scope::count_afresh)
            }
            _ => drop(self.outcalls.scopes.remove(&cause)),
        }
        for (_, target) in self.outcalls.unreachable.extract_if(.., |(of, _)| *of == cause).collect::<Vec<_>>() {
            self.drop_peer(Some(cause), &target);
        }
    }

    /// Takes the peers of a checkpoint in place of its own.
    pub(super) fn load_peers(&mut self, peers: Peers) {
        let own = std::mem::replace(&mut self.outcalls.peers, peers.clone());
        // A checkpoint of the first release lists none.
        if self.executor.ledger.is_revised() {
            self.close_lines(|target| own.contains(target) && !peers.contains(target));
        }
    }

    fn drop_peer(&mut self, cause: Option<Cause>, target: &Target) {
        if matches!(cause, Some(Cause::Logged(_))) {
            self.outcalls.peers.remove(target);
        } else if self.outcalls.suspects.len() < MAX_SUSPECTS && !matches!(target, Target::Service(_)) {
            self.outcalls.suspects.insert(target.clone());
        }
        self.close_lines(|other| other == target);
    }

    /// A line with a call under way stays until that has failed too.
    fn close_lines(&mut self, is_meant: impl Fn(&Target) -> bool) {
        let Outcalls { lines, pending, .. } = &mut self.outcalls;
        let closes = |line: &Line, (target, _): &mut (Target, Contexts)| {
            is_meant(target) && pending.iter().all(|pending| pending.line != *line)
        };
        self.actions.extend(lines.extract_if(.., closes).map(|(line, _)| (Index(0), Action::CloseLine { line })));
    }

    pub(super) fn advance_outcalls(&mut self) -> Step {
        self.advance_attempts()?;
        let mut place = 0;
        while let Some(pending) = self.outcalls.pending.get(place) {
            // Calls on one line keep their order: a oneway must be made before whatever follows it.
            let line = pending.line;
            let is_next =
                !self.outcalls.pending[..place].iter().any(|it| it.line == line && !it.request.expects_reply());
            match if is_next { self.pursue(place)? } else { None } {
                Some(answer) => {
                    let pending = self.outcalls.pending.remove(place);
                    self.hand_back(pending, answer);
                }
                None => place += 1,
            }
        }
        if !self.is_ready() { self.check_retraction() } else { Ok(()) }
    }

    fn hand_back(&mut self, pending: Pending, answer: Answer) {
        let Pending { line, cause, request, target, .. } = &pending;
        if *line == Line::OWN {
            self.act(Action::CloseLine { line: *line });
            return self.repeat_next();
        }
        if request.expects_reply() && !pending.is_given_up {
            let reply = Message::parse(answer.reply).ok();
            let reply = match reply.filter(|reply| !pending.is_locate() || reply.is_redirection()) {
                Some(reply) => reply.with_request_id(request.request_id().unwrap_or_default()),
                // A wrong "here" is put right by the reply to the request that follows.
                None if pending.is_locate() => Message::object_here(request),
                None => Message::exception_for(request, "MARSHAL", Completion::Maybe),
            };
            self.act(Action::Return { line: *line, bytes: reply.into_bytes() });
        }
        match *cause {
            _ if pending.is_locate() => {}
            _ if !answer.is_broken => drop(self.outcalls.suspects.remove(target)),
            Some(cause @ Cause::Logged(_)) if !request.expects_reply() => {
                self.outcalls.unreachable.push((cause, target.clone()));
            }
            cause => self.drop_peer(cause, target),
        }
    }

    fn report_own_call(&mut self, place: usize) {
        let Pending { request, target, .. } = &self.outcalls.pending[place];
        let operation = request.operation().escape_ascii().to_string();
        let names = vec![operation.clone(), target.to_string()];
        if self.report_effect(Effect { kind: EffectKind::Call, names, may_be_own: false }) {
            self.announce(format!("'{operation}' was called outside any request, so each replica calls it for itself"));
        }
    }

    fn read_ahead(&mut self, cause: Cause, is_found: impl Fn(&Scope) -> bool) -> Result<(), StoreError> {
        let (Outcalls { scopes, pending, attempts, .. }, history) = (&mut self.outcalls, &mut self.history);
        let is_awaited = |key: &OutKey| {
            pending.iter().any(|it| it.key.as_ref() == Some(key)) || attempts.iter().any(|it| it.key == *key)
        };
        let log = (&mut history.store, history.checkpoint.index, history.tip.index);
        scopes.get_mut(&cause).map_or(Ok(()), |scope| scope.read_until(log, cause, is_awaited, is_found))
    }

    /// `is_optional` says that the original execution may well have done without it.
    fn find_answer(&mut self, key: &OutKey, is_optional: bool) -> Result<Found, StoreError> {
        self.read_ahead(key.cause, |scope| scope.answer(key).is_some() || is_optional && scope.has_moved_on())?;
        let Some((at, answer)) = self.outcalls.scopes.get(&key.cause).and_then(|it| it.answer(key)).cloned() else {
            return Ok(self.history.ledger.start_up.get(key).map_or(Found::None, |it| Found::Final(it.clone().into())));
        };
        // Every later reply may depend on it, although their requests precede it in the log.
        Ok(if self.is_safe(at)? { Found::Final(answer) } else { Found::Unsafe })
    }

    /// Whether the original execution of a logged request has gone past the point where this replica is.
    fn has_moved_on(&self, cause: Cause) -> bool {
        let is_finished = |run: &Run| run.moment.cause == Some(cause) && self.is_finished_elsewhere(run);
        self.outcalls.scopes.get(&cause).is_none_or(Scope::has_moved_on) || self.executor.runs.iter().any(is_finished)
    }

    fn is_finished_elsewhere(&self, run: &Run) -> bool {
        // The client of a oneway may have had its word before the request ran.
        let is_answered = run.call().is_some_and(|id| !run.syncs_with_server() && self.history.ledger.is_answered(id));
        run.alone && (is_answered || run.index().is_some_and(|index| self.leader_finished() >= index))
    }

    /// A leader that hangs is found out only when its peers finish the request, so in the end they act without it.
    fn may_act(&self, waiting_since: Duration) -> bool {
        self.is_me(self.roster.acting())
            || self.now.since(waiting_since) >= self.fault_timeout() && self.is_ready() && self.is_executing()
    }
}
