//! A replica's own calls. Each is made once for the whole service, and its reply enters the log.
//!
//! The acting replica logs a claim, calls once a majority holds that, and logs the answer. Every replica, now or in
//! a replay, looks ahead in the log for the answer, and takes it once a majority holds that too.

use super::replies::corba_time;
use super::run::{Progress, Run};
use super::{Action, Line, Replica, Step};
use crate::ids::{CallId, Cause, Index, Token};
use crate::roster::Duty;
use crate::store::{Store, StoreError};
use crate::wire::{Direct, Entry, Logged, OutKey, Target};
use bytes::Bytes;
use giop::{Completion, FtRequest, Kind, Message, context};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_128_with_seed;

const SLOW_START_UP: Duration = Duration::from_secs(5);
const LOOK_AHEAD: usize = 8 << 10;
/// ORBs ask these when they see fit, and asking twice does no harm.
const HARMLESS: [&[u8]; 3] = [b"_is_a", b"_non_existent", b"_not_existent"];

struct Pending {
    ticket: u64,
    line: Line,
    /// `None` for a call that no request explains; each replica makes that for itself.
    key: Option<OutKey>,
    target: Target,
    request: Message,
    since: Duration,
    /// The term in which it last published its claim or answer.
    published: Option<(u64, u64)>,
    /// The term in which it made the call.
    dialed: Option<(u64, u64)>,
    /// The ORB no longer waits for it.
    is_given_up: bool,
    answer: Option<Bytes>,
}

impl Pending {
    fn settle(&mut self, reply: Bytes) {
        if self.answer.is_none() {
            (self.answer, self.published) = (Some(reply), None);
        }
    }
}

#[derive(Clone, Copy)]
struct Claim {
    at: Index,
    by: Token,
    time: u64,
}

enum Answer {
    None,
    /// It is in this log, but may yet be undone.
    Unsafe,
    Final(Bytes),
}

/// What the log says of one cause's calls.
#[derive(Default)]
struct Scope {
    /// How far the log has been read for it. An unlogged request has no place in the log, and needs none.
    cursor: Option<Index>,
    origin: Option<Index>,
    counts: BTreeMap<Bytes, u64>,
    claims: BTreeMap<OutKey, Claim>,
    answers: BTreeMap<OutKey, (Index, Bytes)>,
}

impl Scope {
    fn note(&mut self, at: Index, entry: Entry, is_wanted: impl Fn(&OutKey) -> bool) {
        match entry {
            Entry::Claim { key, by, time, .. } if is_wanted(&key) => {
                self.claims.entry(key).or_insert(Claim { at, by, time });
            }
            Entry::Answer { key, reply } if is_wanted(&key) => drop(self.answers.entry(key).or_insert((at, reply))),
            _ => {}
        }
    }
}

#[derive(Default)]
pub struct Outcalls {
    pending: Vec<Pending>,
    scopes: BTreeMap<Cause, Scope>,
    last_ticket: u64,
}

impl Outcalls {
    pub fn has_pending(&self, cause: Option<Cause>) -> bool {
        self.pending.iter().any(|pending| pending.key.as_ref().is_some_and(|key| Some(key.cause) == cause))
    }

    /// An unlogged request that a client still waits for may run again, and must then find the same answers.
    pub fn end(&mut self, cause: Option<Cause>, is_wanted: bool) {
        match cause {
            Some(cause @ Cause::Unlogged(_)) if is_wanted => {
                self.scopes.get_mut(&cause).into_iter().for_each(|it| it.counts.clear())
            }
            Some(cause) => drop(self.scopes.remove(&cause)),
            None => {}
        }
    }

    /// What was read ahead may have been undone since.
    pub fn restart(&mut self) {
        for scope in self.scopes.values_mut().filter(|scope| scope.origin.is_some()) {
            (scope.cursor, scope.claims, scope.answers) = (scope.origin, BTreeMap::new(), BTreeMap::new());
        }
        for pending in &mut self.pending {
            pending.published = None;
        }
    }

    /// Nobody will ask for these unlogged requests again. One that is running still needs its answers.
    pub fn forget(&mut self, calls: RangeInclusive<CallId>, runs: &[Run]) {
        let causes = Cause::Unlogged(*calls.start())..=Cause::Unlogged(*calls.end());
        self.scopes
            .extract_if(causes, |cause, _| runs.iter().all(|run| run.moment.cause != Some(*cause)))
            .for_each(drop);
    }
}

fn failure(request: &Message, exception: &str, completed: Completion) -> Bytes {
    Message::exception_for(request, exception, completed).into_bytes()
}

impl<S: Store> Replica<S> {
    /// Takes a message that the ORB has written to another server. `cause` is what the writing thread was doing.
    pub fn outgoing(&mut self, line: Line, target: Target, cause: Option<Cause>, request: Message) {
        match request.kind() {
            Kind::Request => {}
            // Whether an ORB asks depends on what it has cached. A wrong "here" is put right by the request's reply.
            Kind::LocateRequest => {
                return self.act(Action::Return { line, bytes: Message::object_here(&request).into_bytes() });
            }
            _ => return,
        }
        let run = self.executor.runs.iter().find(|run| run.moment.cause == cause);
        let from = match cause {
            Some(Cause::StartUp) => Some(Some(Index(0))),
            Some(_) => run.map(|run| run.index()),
            None => None,
        };
        let key = cause.zip(from).map(|(cause, cursor)| {
            let scope = self.outcalls.scopes.entry(cause).or_default();
            (scope.cursor, scope.origin) = (scope.cursor.or(cursor), cursor);
            let operation = Bytes::copy_from_slice(request.operation());
            let count = scope.counts.entry(operation.clone()).or_default();
            *count += 1;
            OutKey { cause, operation, count: *count }
        });
        if key.is_none() {
            let operation = request.operation().escape_ascii();
            self.announce(format!("'{operation}' was called outside any request, so each replica calls it for itself"));
        }
        self.outcalls.last_ticket += 1;
        self.outcalls.pending.push(Pending {
            ticket: self.outcalls.last_ticket,
            line,
            key,
            target,
            request,
            since: self.now.steady,
            published: None,
            dialed: None,
            is_given_up: false,
            answer: None,
        });
    }

    /// How many outgoing calls have not been answered yet, oneways included.
    pub fn outgoing_calls(&self) -> usize {
        self.outcalls.pending.len()
    }

    /// Whether the thread that starts the server waits for a call.
    pub fn is_calling_at_start_up(&self) -> bool {
        self.outcalls.has_pending(Some(Cause::StartUp))
    }

    /// The ORB has closed one of its own connections, as it does when a call times out.
    pub fn line_closed(&mut self, line: Line) {
        for pending in self.outcalls.pending.iter_mut().filter(|it| it.line == line && it.request.expects_reply()) {
            pending.is_given_up = true;
        }
    }

    /// The outcome of a `Dial`: a GIOP reply, or nothing for a oneway.
    pub fn dialed(&mut self, ticket: u64, reply: Bytes) {
        if let Some(pending) = self.outcalls.pending.iter_mut().find(|pending| pending.ticket == ticket) {
            pending.settle(reply);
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
            self.outcalls.scopes.entry(key.cause).or_default().note(self.history.tip.index, entry, |_| true);
        }
    }

    pub(super) fn advance_outcalls(&mut self) -> Step {
        let mut place = 0;
        while let Some(pending) = self.outcalls.pending.get(place) {
            // Calls on one line keep their order: a oneway must be made before whatever follows it.
            let line = pending.line;
            let is_next =
                !self.outcalls.pending[..place].iter().any(|it| it.line == line && !it.request.expects_reply());
            let reply = if is_next { self.pursue(place)? } else { None };
            let Some(reply) = reply else {
                place += 1;
                continue;
            };
            let Pending { request, .. } = self.outcalls.pending.remove(place);
            if request.expects_reply() {
                let reply =
                    Message::parse(reply).map(|it| it.with_request_id(request.request_id().unwrap_or_default()));
                let bytes = reply.map_or_else(|_| failure(&request, "MARSHAL", Completion::Maybe), Message::into_bytes);
                self.act(Action::Return { line, bytes });
            }
        }
        Ok(())
    }

    /// Does what can be done for one call, and returns its reply if there is one.
    fn pursue(&mut self, place: usize) -> Result<Option<Bytes>, StoreError> {
        let Some(key) = self.outcalls.pending[place].key.clone() else {
            self.dial(place);
            let pending = &mut self.outcalls.pending[place];
            return Ok(pending.answer.take().or(pending.is_given_up.then(Bytes::new)));
        };
        match self.find_answer(&key)? {
            Answer::Final(reply) => return Ok(Some(reply)),
            Answer::Unsafe => return Ok(None),
            Answer::None => {}
        }
        let claim = self.outcalls.scopes.get(&key.cause).and_then(|scope| scope.claims.get(&key)).copied();
        if claim.is_none() && self.was_never_made(&key, self.outcalls.pending[place].since) {
            let pending = &mut self.outcalls.pending[place];
            if !HARMLESS.contains(&&key.operation[..]) {
                return Ok(Some(failure(&pending.request, "TRANSIENT", Completion::No)));
            }
            pending.key = None;
            return self.pursue(place);
        }
        let (term, waited) = (Some(self.term()), self.now.since(self.outcalls.pending[place].since));
        if key.cause == Cause::StartUp && waited >= SLOW_START_UP && self.executor.objects.is_none() {
            let operation = key.operation.escape_ascii();
            self.announce(format!(
                "start-up waits for '{operation}', and no request is served before it ends, not even a call back"
            ));
        }
        // A leader that hangs is found out only when its peers finish the request, so in the end they call without it.
        let stands_in = waited >= self.fault_timeout() && self.is_ready() && self.is_executing();
        let is_acting = stands_in || self.is_me(self.roster.acting());
        let is_own = claim.is_some_and(|claim| claim.by == self.seat.token);
        let is_orphan = claim.is_some_and(|claim| !self.is_seated(claim.by));
        let takes_over = is_orphan && is_acting && claim.is_some_and(|claim| self.may_repeat(place, &key, claim));
        let exception = self.why_no_reply_comes(place, &key).or((is_orphan && !takes_over).then_some("COMM_FAILURE"));
        let pending = &mut self.outcalls.pending[place];
        if let Some(exception) = exception.filter(|_| is_acting || is_own) {
            pending.settle(failure(&pending.request, exception, Completion::Maybe));
        }
        let entry = match pending.answer.clone() {
            _ if pending.published == term => None,
            Some(reply) => Some(Entry::Answer { key, reply }),
            None => (is_acting && claim.is_none()).then_some(Entry::Claim {
                key,
                by: self.seat.token,
                target: pending.target,
                time: self.now.wall,
            }),
        };
        if let Some(entry) = entry {
            pending.published = term;
            self.act(Action::Publish(entry.encode()));
        }
        if let Some(claim) = claim.filter(|_| is_own || takes_over)
            && self.is_safe(claim.at)?
        {
            self.dial(place);
        }
        Ok(None)
    }

    /// Another service drops a repeated call only for as long as it keeps the reply.
    fn may_repeat(&self, place: usize, key: &OutKey, claim: Claim) -> bool {
        let (pending, age) =
            (&self.outcalls.pending[place], Duration::from_nanos(self.now.wall.saturating_sub(claim.time)));
        let is_in_time = age < self.history.ledger.policy.recovery_timeout || pending.dialed.is_some();
        matches!(pending.target, Target::Service(_)) && is_in_time || HARMLESS.contains(&&key.operation[..])
    }

    fn why_no_reply_comes(&self, place: usize, key: &OutKey) -> Option<&'static str> {
        let (pending, ledger) = (&self.outcalls.pending[place], &self.history.ledger);
        let has_replied =
            |run: &Run| run.moment.cause == Some(key.cause) && matches!(run.progress, Progress::Replied(_));
        let is_overdue = self.now.since(pending.since) >= ledger.policy.recovery_timeout;
        match pending.target {
            _ if pending.is_given_up || is_overdue && self.executor.runs.iter().any(has_replied) => Some("TIMEOUT"),
            // The call or its answer may have been lost with the last epoch, and neither is sent twice.
            Target::Client(conn)
                if !ledger.connections.contains_key(&conn)
                    || pending.dialed.is_some_and(|(epoch, _)| epoch != self.term().0) =>
            {
                Some("COMM_FAILURE")
            }
            _ => None,
        }
    }

    /// Whether the original execution is known to have ended without this call.
    fn was_never_made(&self, key: &OutKey, since: Duration) -> bool {
        let ledger = &self.history.ledger;
        let is_overdue = !self.is_me(self.roster.acting()) && self.now.since(since) >= ledger.policy.recovery_timeout;
        match key.cause {
            Cause::Logged(id) => self.executor.runs.iter().find(|run| run.call() == Some(id)).is_some_and(|run| {
                run.alone
                    && (ledger.is_answered(id) || run.index().is_some_and(|index| self.leader_finished() >= index))
            }),
            Cause::Unlogged(id) => !self.executor.waiting.contains_key(&id) && !self.is_leader() || is_overdue,
            Cause::StartUp => is_overdue,
        }
    }

    fn find_answer(&mut self, key: &OutKey) -> Result<Answer, StoreError> {
        let Outcalls { scopes, pending, .. } = &mut self.outcalls;
        let Some(scope) = scopes.get_mut(&key.cause) else { return Ok(Answer::None) };
        while let Some(cursor) = scope.cursor.map(|cursor| cursor.max(self.history.checkpoint.index))
            && cursor < self.history.tip.index
            && !scope.answers.contains_key(key)
        {
            let counts = scope.counts.clone();
            let is_wanted = |it: &OutKey| {
                it.cause == key.cause
                    && (counts.get(&it.operation).is_none_or(|count| it.count > *count)
                        || pending.iter().any(|pending| pending.key.as_ref() == Some(it)))
            };
            let entries = self.history.store.read(cursor.next(), LOOK_AHEAD)?;
            scope.cursor = Some(entries.last().map_or(self.history.tip.index, |entry| entry.tip.index));
            for stored in entries {
                if let Logged::Entry(entry) = Logged::decode(stored.bytes)? {
                    scope.note(stored.tip.index, *entry, is_wanted);
                }
            }
        }
        let Some((at, reply)) = scope.answers.get(key).cloned() else {
            return Ok(self.history.ledger.start_up.get(key).cloned().map_or(Answer::None, Answer::Final));
        };
        // Every later reply may depend on it, although their requests precede it in the log.
        if !self.is_safe(at)? {
            return Ok(Answer::Unsafe);
        }
        if let Some(scope) = self.outcalls.scopes.get_mut(&key.cause).filter(|scope| scope.cursor.is_some()) {
            scope.answers.remove(key);
            scope.claims.remove(key);
        }
        Ok(Answer::Final(reply))
    }

    fn dial(&mut self, place: usize) {
        let term = self.term();
        let pending = &mut self.outcalls.pending[place];
        if pending.answer.is_some() || pending.dialed.is_some() {
            return;
        }
        pending.dialed = Some(term);
        let (ticket, line, target, mut request) =
            (pending.ticket, pending.line, pending.target, pending.request.clone());
        let ledger = &self.history.ledger;
        match (target, pending.key.clone()) {
            (Target::Client(conn), key) => {
                let caller = ledger.connections.get(&conn).and_then(|it| self.watch.callers.get(&it.caller));
                match caller.copied().zip(key) {
                    Some((to, key)) => self.tell(to, Direct::Callback { conn, key, request: request.into_bytes() }),
                    None => self.dialed(ticket, failure(&request, "TRANSIENT", Completion::No)),
                }
                return;
            }
            // FT-CORBA's request context lets the other service drop the call if a successor makes it again.
            (Target::Service(_), Some(key)) if request.context(context::FT_REQUEST).is_none() => {
                let service = ledger.identity.map_or(0, |identity| identity.birth ^ identity.pid as u64);
                let name = xxh3_128_with_seed(&Entry::Answer { key, reply: Bytes::new() }.encode().head, service);
                let expires = corba_time(self.now.wall + 2 * ledger.policy.recovery_timeout.as_nanos() as u64);
                let retry = FtRequest { client_id: format!("mead-{name:032x}").into_bytes(), retention_id: 0, expires };
                request = request.with_context(context::FT_REQUEST, &retry.encode()).with_reply_expected();
            }
            _ => {}
        }
        self.actions.push_back((self.history.tip.index, Action::Dial { line, ticket, target, request }));
    }
}
