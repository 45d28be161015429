//! What the log says so far, apart from the server's own state. It is a pure fold over the entries.

use crate::ids::{CallId, Cause, ConnId, Identity, Token};
use crate::inquiry::Inquiries;
use crate::wire::{Entry, Logged, OutKey, Outcome, REVISION, Refusal, Seen, Target};
use bytes::Bytes;
use giop::{Kind, Message, ReplyStatus};
use knobs::{Overrides, Policy, Setting, StateSource};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;

const MAX_DECISIONS: usize = 32;
const MAX_UNANSWERED: usize = 1024;
const MAX_SET_ASIDE: usize = 1024;
const MAX_START_UP_CALLS: usize = 4096;
const MAX_TARGETS: usize = 4096;
/// What each retraction adds to the count in a key.
const RETRACTION: u64 = 1 << 32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Connection {
    pub caller: Token,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// The number of its last logged request.
    pub last: u64,
    /// Logged requests whose replies the client is not known to have seen.
    pub unanswered: VecDeque<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
    pub change: String,
    pub reason: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    pub identity: Option<Identity>,
    pub policy: Policy,
    pub overrides: Overrides,
    pub setting: Setting,
    pub decisions: VecDeque<Decision>,
    pub connections: BTreeMap<ConnId, Connection>,
    /// The latest requests that were unanswered when their connection closed.
    pub abandoned: VecDeque<CallId>,
    pub requests: u64,
    /// The time of the last request. It goes back only if the service's own clock is set back.
    pub clock: u64,
    pub full: bool,
    pub set_aside: VecDeque<(CallId, String)>,
    /// A new replica needs these even after a checkpoint has replaced the log.
    pub start_up: BTreeMap<OutKey, Bytes>,
    /// The last call of start-up, if it has failed and no server is known to have got past that.
    pub failed_start_up: Option<OutKey>,
    /// How often each call of start-up has been retracted.
    retracted: BTreeMap<OutKey, u64>,
    /// The first release has logged calls, and with them none that went over a Unix socket.
    pub has_old_calls: bool,
    /// The first addresses that were seen to speak GIOP. Those of start-up are among them, whose calls a checkpoint
    /// takes out of the log.
    targets: BTreeSet<SocketAddr>,
    unix_targets: BTreeSet<Bytes>,
    pub drained: BTreeSet<String>,
    revision: u8,
    pub inquiries: Inquiries,
    /// Requests that no replica executes, with what their callers are told. The entries that put them here come after
    /// them, so whoever starts from a checkpoint finds in the log all that concern it.
    #[serde(skip)]
    pub skipped: BTreeMap<CallId, Outcome>,
}

impl Ledger {
    pub fn apply(&mut self, logged: &Logged) {
        match logged {
            Logged::Request(request) => {
                self.requests += u64::from(request.message.kind() == Kind::Request);
                self.clock = request.time.max(self.clock);
                self.advance(request.id.conn, Some(request.id.number), &request.seen);
            }
            Logged::Entry(entry) => self.apply_entry(entry),
        }
    }

    fn apply_entry(&mut self, entry: &Entry) {
        match entry {
            Entry::Claim { key, .. } if key.cause == Cause::StartUp => self.failed_start_up = None,
            Entry::Answer { key, reply, .. } if key.cause == Cause::StartUp && self.is_revised() => {
                self.failed_start_up = is_failure(reply).then(|| key.clone());
            }
            _ => {}
        }
        match entry {
            Entry::Epoch { .. } => {}
            Entry::Birth(identity) => {
                self.identity = Some(*identity);
                self.clock = identity.birth;
            }
            Entry::Policy(policy) => {
                self.policy = (**policy).clone();
                if self.requests == 0 && self.decisions.is_empty() {
                    self.setting = policy.setting.clone();
                }
            }
            Entry::Overrides(overrides) => self.overrides = overrides.clone(),
            Entry::Setting { setting, reason, time } => {
                self.record(*time, self.setting.describe_change(setting), reason);
                self.setting = setting.clone();
            }
            Entry::Remark { change, reason, time } => self.record(*time, change.clone(), reason),
            &Entry::Open { conn, caller, peer, local } => {
                self.connections.insert(conn, Connection { caller, peer, local, last: 0, unanswered: VecDeque::new() });
            }
            Entry::Seen { conn, seen } => self.advance(*conn, None, seen),
            &Entry::Close { conn, ref seen } => {
                self.advance(conn, None, seen);
                for number in self.connections.remove(&conn).into_iter().flat_map(|connection| connection.unanswered) {
                    push_bounded(&mut self.abandoned, CallId { conn, number }, MAX_UNANSWERED);
                }
            }
            Entry::Refused { id, seen } => self.advance(id.conn, Some(id.number), seen),
            Entry::Full(full) => self.full = *full,
            Entry::SetAside { id, operation, .. } => {
                push_bounded(&mut self.set_aside, (*id, operation.clone()), MAX_SET_ASIDE);
                self.skipped.insert(*id, Outcome::Refused(Refusal::SetAside));
            }
            Entry::Claim { target: Target::Plain(address), .. } if self.targets.len() < MAX_TARGETS => {
                self.targets.insert(*address);
            }
            Entry::Claim { target: Target::Unix(path), .. } if self.unix_targets.len() < MAX_TARGETS => {
                self.unix_targets.insert(path.clone());
            }
            Entry::Claim { .. } => {}
            Entry::Answer { key, reply, .. } => {
                let has_room = match self.policy.state {
                    StateSource::Replay => false,
                    StateSource::Checkpointable => true,
                    // A program that only makes calls is in its start-up for ever.
                    StateSource::None => self.start_up.len() < MAX_START_UP_CALLS,
                };
                if key.cause == Cause::StartUp && has_room {
                    self.start_up.entry(key.clone()).or_insert_with(|| reply.clone());
                }
            }
            Entry::Drain { host, drained: true } => drop(self.drained.insert(host.clone())),
            Entry::Drain { host, drained: false } => drop(self.drained.remove(host)),
            Entry::Revision(revision) => {
                self.has_old_calls |= self.revision == 0 && !self.targets.is_empty();
                self.revision = *revision;
            }
            Entry::Retract(key) => {
                self.retracted
                    .insert(OutKey { count: key.count % RETRACTION, ..key.clone() }, key.count / RETRACTION + 1);
                self.start_up.remove(key);
                self.failed_start_up = None;
            }
            Entry::Started => self.failed_start_up = None,
            Entry::ClockSetBack(time) => self.clock = *time,
            Entry::Finding(finding) => self.inquiries.take(finding),
            Entry::Fatal { id, index, reply, .. } => {
                self.inquiries.close(*index);
                self.skipped.insert(*id, reply.clone().map_or(Outcome::Dropped, Outcome::Answer));
            }
            Entry::Rejected(calls) => {
                self.skipped.extend(calls.iter().map(|id| (*id, Outcome::Refused(Refusal::SetAside))));
            }
        }
    }

    fn advance(&mut self, conn: ConnId, number: Option<u64>, seen: &[Seen]) {
        if let Some(connection) = self.connections.get_mut(&conn) {
            for seen in seen {
                let place = connection.unanswered.iter().position(|number| *number == seen.number);
                place.and_then(|place| connection.unanswered.remove(place));
            }
            if let Some(number) = number {
                connection.last = number;
                push_bounded(&mut connection.unanswered, number, MAX_UNANSWERED);
            }
        }
    }

    fn record(&mut self, time: u64, change: String, reason: &str) {
        push_bounded(&mut self.decisions, Decision { time, change, reason: reason.to_owned() }, MAX_DECISIONS);
    }

    /// Whether a client has seen the reply to this logged request.
    pub fn is_answered(&self, id: CallId) -> bool {
        match self.connections.get(&id.conn) {
            Some(connection) => !connection.unanswered.contains(&id.number),
            None => !self.abandoned.contains(&id),
        }
    }

    pub fn is_set_aside(&self, id: CallId) -> bool {
        self.set_aside.iter().any(|(aside, _)| *aside == id)
    }

    /// Whether requests from here on are executed by the present rules, and not by those of the first release.
    pub fn is_revised(&self) -> bool {
        self.revision >= REVISION
    }

    /// The key under which a call of start-up is logged now.
    pub fn current_key(&self, key: &OutKey) -> OutKey {
        let first = OutKey { count: key.count % RETRACTION, ..key.clone() };
        OutKey { count: first.count + self.retracted.get(&first).map_or(0, |times| times * RETRACTION), ..first }
    }

    pub fn speaks_giop(&self, target: &Target) -> bool {
        match target {
            Target::Plain(address) => self.targets.contains(address),
            Target::Unix(path) => self.unix_targets.contains(path),
            Target::Service(_) | Target::Client(_) => true,
        }
    }
}

/// Whether a reply says that its call has failed, in a way that allows another try.
fn is_failure(reply: &Bytes) -> bool {
    Message::parse(reply.clone()).is_ok_and(|reply| {
        reply.reply_status() == Some(ReplyStatus::UserException) || reply.says_not_run() && !reply.is_redirection()
    })
}

pub fn push_bounded<T>(queue: &mut VecDeque<T>, item: T, most: usize) {
    if queue.len() >= most {
        queue.pop_front();
    }
    queue.push_back(item);
}
