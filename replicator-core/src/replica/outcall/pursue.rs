//! Taking one outgoing call a step further: claiming it, making it, or finding its answer.

use super::super::replies::corba_time;
use super::super::run::{Progress, Run};
use super::super::{Action, Replica};
use super::Found;
use super::scope::Claim;
use crate::ids::Cause;
use crate::store::{Store, StoreError};
use crate::wire::{Answer, Direct, Entry, OutKey, Target};
use giop::{Completion, FtRequest, context};
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_128_with_seed;

const SLOW_START_UP: Duration = Duration::from_secs(5);
/// How long a replica waits for the answer to a `LocateRequest` that it makes for itself.
const LOCATE_PATIENCE: Duration = Duration::from_secs(1);
/// How much longer than the original a replay may take to give up a call, before it is told that the time is up.
const GIVE_UP_MARGIN: Duration = Duration::from_secs(1);
/// ORBs ask these when they see fit, and asking twice does no harm.
const HARMLESS: [&[u8]; 3] = [b"_is_a", b"_non_existent", b"_not_existent"];

impl<S: Store> Replica<S> {
    /// Does what can be done for one call, and returns its answer if there is one.
    pub(super) fn pursue(&mut self, place: usize) -> Result<Option<Answer>, StoreError> {
        let pending = &self.outcalls.pending[place];
        let (since, is_locate, is_given_up) = (pending.since, pending.is_locate(), pending.is_given_up);
        let Some(mut key) = pending.key.clone() else { return Ok(self.pursue_own(place)) };
        if key.cause == Cause::StartUp {
            key = self.history.ledger.current_key(&key);
            let pending = &mut self.outcalls.pending[place];
            if pending.key.replace(key.clone()).as_ref() != Some(&key) {
                pending.published = None;
            }
        }
        match self.find_answer(&key, is_locate)? {
            Found::Final(_) if self.awaits_retraction(place, &key) => return Ok(None),
            Found::Final(answer) if !is_given_up && answer.delay.is_some_and(|it| self.now.since(since) < it) => {
                return Ok(None);
            }
            Found::Final(answer) => {
                self.outcalls.consume(&key);
                if key.cause == Cause::StartUp {
                    self.outcalls.start_up.answered = Some(key);
                }
                return Ok(Some(answer));
            }
            Found::Unsafe => return Ok(None),
            Found::None => {}
        }
        let claim = self.outcalls.scopes.get(&key.cause).and_then(|scope| scope.claim(&key));
        let is_harmless = is_locate || HARMLESS.contains(&self.outcalls.pending[place].request.operation());
        if if is_locate { self.has_moved_on(key.cause) } else { claim.is_none() && self.was_never_made(&key, since) } {
            let pending = &mut self.outcalls.pending[place];
            if !is_harmless {
                return Ok(Some(pending.failure("TRANSIENT", Completion::No)));
            }
            pending.key = None;
            return Ok(self.pursue_own(place));
        }
        let (term, waited) = (Some(self.term()), self.now.since(since));
        if key.cause == Cause::StartUp && waited >= SLOW_START_UP && self.executor.objects.is_none() {
            let operation = key.operation.escape_ascii();
            self.announce(format!(
                "start-up waits for '{operation}', and no request is served before it ends, not even a call back"
            ));
        }
        let is_acting = self.may_act(since);
        let is_own = claim.is_some_and(|claim| claim.by == self.seat.token);
        let is_orphan = claim.is_some_and(|claim| !self.is_seated(claim.by));
        let takes_over = is_orphan && is_acting && (is_harmless || claim.is_some_and(|it| self.may_repeat(place, it)));
        let exception = self.why_no_reply_comes(place, &key).or((is_orphan && !takes_over).then_some("COMM_FAILURE"));
        let time = self.service_time();
        let pending = &mut self.outcalls.pending[place];
        if let Some(exception) = exception.filter(|_| is_acting || is_own) {
            // A replay's ORB is to give up by itself, since only it knows which exception it raises then.
            let delay = is_given_up.then_some(2 * waited + GIVE_UP_MARGIN);
            pending.settle(Answer { delay, ..pending.failure(exception, Completion::Maybe) });
        }
        let entry = match pending.answer.clone() {
            _ if pending.published == term => None,
            Some(answer) => Some(answer.entry(key)),
            None if is_locate || !is_acting || claim.is_some() => None,
            None => Some(Entry::Claim { key, by: self.seat.token, target: pending.target.clone(), time }),
        };
        if let Some(entry) = entry {
            pending.published = term;
            self.act(Action::Publish(entry.encode()));
        }
        let may_dial = match claim {
            Some(claim) => (is_own || takes_over) && self.is_safe(claim.at)?,
            None => is_locate && is_acting,
        };
        if may_dial {
            self.dial(place);
        }
        Ok(None)
    }

    /// For a call that this replica makes for itself.
    fn pursue_own(&mut self, place: usize) -> Option<Answer> {
        let pending = &self.outcalls.pending[place];
        if pending.cause.is_none() && pending.dialed.is_none() {
            // It would tell the world that the service is going, when only this replica is.
            if self.is_ending() || self.is_on_trial() {
                return Some(pending.failure("TRANSIENT", Completion::No));
            } else if self.may_be_ending() {
                return None;
            } else if !pending.is_locate() && !HARMLESS.contains(&pending.request.operation()) {
                self.report_own_call(place);
            }
        }
        self.dial(place);
        let pending = &mut self.outcalls.pending[place];
        let is_over = pending.is_given_up || pending.is_locate() && self.now.since(pending.since) >= LOCATE_PATIENCE;
        pending.answer.take().or(is_over.then(Answer::default))
    }

    /// Another service drops a repeated call only for as long as it keeps the reply.
    fn may_repeat(&self, place: usize, claim: Claim) -> bool {
        let (pending, age) =
            (&self.outcalls.pending[place], Duration::from_nanos(self.service_time().saturating_sub(claim.time)));
        let is_in_time = age < self.history.ledger.policy.recovery_timeout || pending.dialed.is_some();
        matches!(pending.target, Target::Service(_)) && is_in_time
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
        let is_overdue =
            !self.is_me(self.roster.acting()) && self.now.since(since) >= self.history.ledger.policy.recovery_timeout;
        match key.cause {
            Cause::Logged(id) => {
                self.executor.runs.iter().any(|run| run.call() == Some(id) && self.is_finished_elsewhere(run))
            }
            Cause::Unlogged(id) => !self.executor.waiting.contains_key(&id) && !self.is_leader() || is_overdue,
            Cause::StartUp => is_overdue,
        }
    }

    fn dial(&mut self, place: usize) {
        let (term, time) = (self.term(), self.service_time());
        let pending = &mut self.outcalls.pending[place];
        if pending.answer.is_some() || pending.dialed.is_some() {
            return;
        }
        pending.dialed = Some(term);
        let (ticket, line, mut request) = (pending.ticket, pending.line, pending.request.clone());
        let (target, contexts) = (pending.target.clone(), pending.contexts.clone());
        let ledger = &self.history.ledger;
        match (&target, pending.key.clone()) {
            (&Target::Client(conn), key) => {
                let caller = ledger.connections.get(&conn).and_then(|it| self.watch.callers.get(&it.caller));
                match caller.copied().zip(key) {
                    Some((to, key)) => self.tell(to, Direct::Callback { conn, key, request: request.into_bytes() }),
                    None => pending.settle(pending.failure("TRANSIENT", Completion::No)),
                }
                return;
            }
            // FT-CORBA's request context lets the other service drop the call if a successor makes it again.
            (Target::Service(_), Some(key))
                if !pending.is_locate() && request.context(context::FT_REQUEST).is_none() =>
            {
                let service = ledger.identity.map_or(0, |identity| identity.birth ^ identity.pid as u64);
                let name = xxh3_128_with_seed(&Answer::default().entry(key).encode().head, service);
                let expires = corba_time(time + 2 * ledger.policy.recovery_timeout.as_nanos() as u64);
                let retry = FtRequest { client_id: format!("mead-{name:032x}").into_bytes(), retention_id: 0, expires };
                request = request.with_context(context::FT_REQUEST, &retry.encode()).with_reply_expected();
            }
            _ => {}
        }
        self.actions.push_back((self.history.tip.index, Action::Dial { line, ticket, target, request, contexts }));
    }
}
