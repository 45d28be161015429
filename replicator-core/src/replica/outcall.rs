//! A replica's own calls. Each is made once for the whole service, and its reply enters the log.
//!
//! The acting replica logs a claim, calls once a majority holds that, and logs the answer. Every replica, now or in
//! a replay, looks ahead in the log for the answer, and takes it once a majority holds that too.

use super::replies::corba_time;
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
    is_dialed: bool,
    answer: Option<Bytes>,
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
    claims: BTreeMap<OutKey, (Index, Token)>,
    answers: BTreeMap<OutKey, (Index, Bytes)>,
}

impl Scope {
    fn note(&mut self, at: Index, entry: Entry, is_wanted: impl Fn(&OutKey) -> bool) {
        match entry {
            Entry::Claim { key, by, .. } if is_wanted(&key) => drop(self.claims.entry(key).or_insert((at, by))),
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

    pub fn end(&mut self, cause: Option<Cause>) {
        match cause {
            // It may run again, and must then find the same answers.
            Some(cause @ Cause::Unlogged(_)) => drop(self.scopes.get_mut(&cause).map(|scope| scope.counts.clear())),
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

    pub fn forget(&mut self, cause: Cause) {
        self.scopes.remove(&cause);
    }

    pub fn forget_unlogged(&mut self, calls: RangeInclusive<CallId>) {
        let causes = Cause::Unlogged(*calls.start())..=Cause::Unlogged(*calls.end());
        self.scopes.extract_if(causes, |_, _| true).for_each(drop);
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
            is_dialed: false,
            answer: None,
        });
    }

    /// How many outgoing calls have not been answered yet, oneways included.
    pub fn outgoing_calls(&self) -> usize {
        self.outcalls.pending.len()
    }

    /// The outcome of a `Dial`: a GIOP reply, or nothing for a oneway.
    pub fn dialed(&mut self, ticket: u64, reply: Bytes) {
        if let Some(pending) = self.outcalls.pending.iter_mut().find(|pending| pending.ticket == ticket) {
            (pending.answer, pending.published) = (Some(reply), None);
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
        if matches!(key.cause, Cause::Unlogged(id) if self.history.ledger.connections.contains_key(&id.conn)) {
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
            return Ok(self.outcalls.pending[place].answer.take());
        };
        match self.find_answer(&key)? {
            Answer::Final(reply) => return Ok(Some(reply)),
            Answer::Unsafe => return Ok(None),
            Answer::None => {}
        }
        let (claimed_at, claimant) =
            self.outcalls.scopes.get(&key.cause).and_then(|scope| scope.claims.get(&key)).copied().unzip();
        // A leader that hangs is found out only when its peers finish the request, so in the end they call without it.
        let is_late = self.now.since(self.outcalls.pending[place].since) >= self.fault_timeout();
        let stands_in = is_late && self.is_ready() && self.is_executing();
        let (term, is_acting) = (Some(self.term()), stands_in || self.is_me(self.roster.acting()));
        let is_abandoned = claimant.is_some_and(|by| self.roster.seats.iter().all(|seat| seat.token != by));
        let never_made = claimant.is_none() && self.was_never_made(&key, self.outcalls.pending[place].since);
        let pending = &mut self.outcalls.pending[place];
        let is_repeatable = matches!(pending.target, Target::Service(_)) || HARMLESS.contains(&&key.operation[..]);
        let is_mine = claimant == Some(self.seat.token) || is_abandoned && is_acting && is_repeatable;
        let is_unreachable =
            matches!(pending.target, Target::Client(conn) if !self.history.ledger.connections.contains_key(&conn));
        if never_made && HARMLESS.contains(&&key.operation[..]) {
            pending.key = None;
            return self.pursue(place);
        } else if never_made {
            return Ok(Some(failure(&pending.request, "TRANSIENT", Completion::No)));
        } else if is_acting && pending.answer.is_none() && (is_abandoned && !is_mine || is_unreachable) {
            (pending.answer, pending.published) =
                (Some(failure(&pending.request, "COMM_FAILURE", Completion::Maybe)), None);
        }
        if pending.published != term {
            let entry = match pending.answer.clone() {
                Some(reply) => Some(Entry::Answer { key, reply }),
                None => (is_acting && claimant.is_none()).then_some(Entry::Claim {
                    key,
                    by: self.seat.token,
                    target: pending.target,
                }),
            };
            if let Some(entry) = entry {
                pending.published = term;
                self.act(Action::Publish(entry.encode()));
            }
        }
        if is_mine && self.is_safe(claimed_at.unwrap_or_default())? {
            self.dial(place);
        }
        Ok(None)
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
        let pending = &mut self.outcalls.pending[place];
        if pending.answer.is_some() || std::mem::replace(&mut pending.is_dialed, true) {
            return;
        }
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
