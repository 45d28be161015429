//! The client half: numbers requests, keeps each until it is answered, and releases each reply once.

mod clock;
mod connection;
mod timers;

use crate::ids::{CallId, ConnId, Member, Now, Token};
use crate::report::State;
use crate::tally::{Verdict, digests_agree};
use crate::wire::{Control, Direct, Entry, Here, Letter, Outcome, Packet, Refusal, Reply, WireError};
use bytes::Bytes;
use connection::{Call, Connection, Stage};
use giop::{Completion, Kind, Message};
use knobs::{Deadlines, Histogram, Policy};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

#[derive(Debug)]
pub enum Action {
    /// `call` is set for a request, so that the engine can wake the right thread.
    Publish { packet: Packet, call: Option<CallId> },
    /// GIOP bytes for the client.
    Deliver { conn: ConnId, bytes: Bytes },
    /// Break the client's connection. The caller has forgotten it.
    Reset { conn: ConnId, reason: String },
    /// End the client's connection in good order, once it has what was delivered.
    Close { conn: ConnId },
}

pub struct Caller {
    token: Token,
    last_conn: u64,
    connections: BTreeMap<ConnId, Connection>,
    /// The service's last word. Nothing is sent without one, since it says which requests are logged.
    here: Option<Here>,
    has_been_answered: bool,
    recovery_timeout: Duration,
    deadlines: Deadlines,
    watch: timers::Watch,
    clock: clock::Clock,
    latency: Histogram,
    deadlines_missed: u32,
    actions: VecDeque<Action>,
}

impl Caller {
    /// `policy` is that of the caller's own file; the service's replaces it as soon as it answers.
    pub fn new(token: Token, policy: &Policy) -> Self {
        Self {
            token,
            last_conn: token.0,
            connections: BTreeMap::new(),
            here: None,
            has_been_answered: false,
            recovery_timeout: policy.recovery_timeout,
            deadlines: policy.deadlines.clone(),
            watch: timers::Watch::default(),
            clock: clock::Clock::default(),
            latency: Histogram::default(),
            deadlines_missed: 0,
            actions: VecDeque::new(),
        }
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Whether any holder has ever answered, if only to say that it has no majority.
    pub fn has_been_answered(&self) -> bool {
        self.has_been_answered
    }

    /// Whether the service has ever said how it is to be called.
    pub fn has_heard(&self) -> bool {
        self.here.is_some()
    }

    /// Whether a client has been told "sent" of something that only this process holds.
    pub fn has_unconfirmed(&self) -> bool {
        self.connections.values().any(Connection::has_oneways)
    }

    /// Whether the connection holds as many unanswered requests as it may.
    pub fn is_full(&self, conn: ConnId) -> bool {
        self.connections.get(&conn).is_some_and(Connection::is_full)
    }

    /// Whether the service owes the connection anything.
    pub fn is_waiting(&self, conn: ConnId) -> bool {
        self.connections.get(&conn).is_some_and(Connection::is_waiting)
    }

    /// The lowest number on the connection whose reply is still of use.
    pub fn awaited(&self, conn: ConnId) -> u64 {
        self.connections.get(&conn).map_or(0, Connection::awaited)
    }

    pub fn open(&mut self, now: Now, peer: SocketAddr, local: SocketAddr) -> ConnId {
        self.last_conn = self.last_conn.wrapping_add(1).max(1);
        let conn = ConnId(self.last_conn);
        let open = Entry::Open { conn, caller: self.token, peer, local }.encode();
        self.expect_answer(now);
        if self.here.is_none() {
            self.probe(now);
        }
        self.publish(open.clone());
        self.connections.insert(conn, Connection::new(conn, open, now));
        conn
    }

    /// Takes one message from the client.
    pub fn message(&mut self, now: Now, conn: ConnId, message: Message) {
        self.expect_answer(now);
        let Some(connection) = self.connections.get_mut(&conn) else { return };
        match message.kind() {
            Kind::Request | Kind::LocateRequest => {
                let deadline = self.deadlines.of(message.operation());
                connection.queue(now, message, deadline);
                connection.send_queued(self.here.as_ref(), self.clock.time(now), &mut self.actions);
                if self.clock.wants_reading(now) {
                    self.probe(now);
                }
            }
            Kind::Reply => connection.answer_callback(&message, &mut self.actions),
            Kind::CloseConnection | Kind::MessageError => {
                self.close(conn);
                self.actions.push_back(Action::Close { conn });
            }
            // Cancelling is advice. The request has its place in the order, and the client ignores the reply.
            Kind::CancelRequest | Kind::LocateReply | Kind::Fragment => {}
        }
    }

    /// The client will answer no callback, although requests that it has sent may still come.
    pub fn fell_silent(&mut self, conn: ConnId) {
        if let Some(connection) = self.connections.get_mut(&conn) {
            connection.fail_callbacks(&mut self.actions);
        }
    }

    /// The client has closed the connection. Its oneways are still seen through.
    pub fn close(&mut self, conn: ConnId) {
        if let Some(connection) = self.connections.get_mut(&conn) {
            connection.closing = true;
            connection.fail_callbacks(&mut self.actions);
            if !connection.has_oneways() {
                self.forget(conn);
            }
        }
    }

    pub fn close_all(&mut self) {
        for conn in self.connections.keys().copied().collect::<Vec<_>>() {
            self.close(conn);
        }
    }

    /// The engine has (re)joined: whatever was sent before may be lost.
    pub fn joined(&mut self, now: Now) {
        self.probe(now);
        self.resend(now);
    }

    /// Returns the connection that the letter is about, if it is about a call.
    pub fn letter(&mut self, now: Now, from: Member, bytes: Bytes) -> Result<Option<ConnId>, WireError> {
        let letter = Letter::decode(bytes)?;
        let conn = match &letter {
            Letter::Reply(Reply { held, .. }) | Letter::Held(held) => Some(held.id.conn),
            Letter::Direct(_) => None,
        };
        match letter {
            Letter::Reply(reply) => self.reply(now, from, reply),
            Letter::Held(held) => {
                if let Some(tally) = self.connections.get_mut(&held.id.conn).and_then(|it| it.tally(held.id.number)) {
                    tally.hold(held);
                    let verdict = tally.verdict();
                    self.conclude(now, held.id, verdict);
                }
            }
            Letter::Direct(direct) => match *direct {
                Direct::Here(here) => self.hear(now, here),
                Direct::Gone(conn) => self.reset(conn, "the service no longer knows this connection".into()),
                Direct::HungUp(CallId { conn, number }) => {
                    self.connections.get_mut(&conn).into_iter().for_each(|it| it.hung_up_at = Some(number));
                    self.close_if_done(conn);
                }
                Direct::Callback { conn, key, request } => {
                    if let (Some(connection), Ok(request)) = (self.connections.get_mut(&conn), Message::parse(request))
                    {
                        connection.call_back(key, &request, &mut self.actions);
                    }
                }
                _ => {}
            },
        }
        Ok(conn)
    }

    fn hear(&mut self, now: Now, here: Here) {
        self.watch.hear(now, here.state);
        self.clock.hear(now, here.clock);
        self.has_been_answered = true;
        if here.state == State::NoQuorum && self.here.is_none() {
            return;
        }
        let changed = self.here.as_ref().is_some_and(|old| old.term != here.term);
        (self.recovery_timeout, self.deadlines) = (here.recovery_timeout, here.deadlines.clone());
        if here.state != State::NoQuorum {
            self.here = Some(here);
            if changed {
                // The probe also tells a new chair that this caller's connections are in use.
                self.joined(now);
            }
        }
        for connection in self.connections.values_mut() {
            connection.send_queued(self.here.as_ref(), self.clock.time(now), &mut self.actions);
        }
    }

    fn reply(&mut self, now: Now, from: Member, reply: Reply) {
        let id = reply.held.id;
        let Some(connection) = self.connections.get_mut(&id.conn) else { return };
        if let Some(tally) = connection.tally(id.number) {
            let verdict = tally.add(from, reply);
            self.conclude(now, id, verdict);
        } else if reply.voters > 1 {
            let lost = |vote: &&connection::Vote| vote.number == id.number && vote.stamp == reply.held.stamp;
            if let Some(vote) = connection.votes.iter().find(lost).filter(|it| !digests_agree(it.digest, reply.digest))
            {
                let operation = vote.operation.clone();
                self.publish(Control::Outvoted { member: from, id, operation }.encode());
            }
        }
    }

    fn conclude(&mut self, now: Now, id: CallId, verdict: Verdict) {
        match verdict {
            Verdict::Wait => {}
            Verdict::Split => self.fail(now, id, "INTERNAL", "the replicas gave different replies"),
            Verdict::Release { reply, outvoted } => self.release(now, id, reply, outvoted),
        }
    }

    fn release(&mut self, now: Now, id: CallId, reply: Reply, outvoted: Vec<Member>) {
        let Some(connection) = self.connections.get_mut(&id.conn) else { return };
        if id.number == 0 {
            connection.stage = Stage::Open;
            return connection.send_queued(self.here.as_ref(), self.clock.time(now), &mut self.actions);
        }
        self.watch.hear(now, State::Serving);
        let Some(call) = connection.finish(now, id.number, reply.digest) else { return };
        let has_more = connection.is_waiting();
        if reply.voters > 1 {
            let operation = call.operation();
            connection.remember_vote(&reply, operation.clone());
            for member in outvoted {
                self.publish(Control::Outvoted { member, id, operation: operation.clone() }.encode());
            }
        }
        self.latency.record(now.since(call.since));
        match reply.outcome {
            Outcome::Answer(bytes) if call.is_awaited() => {
                self.actions.push_back(Action::Deliver { conn: id.conn, bytes })
            }
            Outcome::Answer(_) | Outcome::Done => {}
            // A reset would fail the client's next call, which has its place in the order and runs all the same.
            Outcome::Dropped if !call.message.expects_reply() => {
                let note = format!(
                    "the server dropped a connection during the oneway '{}', which may not have run",
                    call.operation()
                );
                self.publish(Control::Note(note).encode());
            }
            Outcome::Dropped if has_more => self.raise(id.conn, &call, "COMM_FAILURE", Completion::Maybe),
            Outcome::Dropped => self.reset(id.conn, format!("the server dropped it during '{}'", call.operation())),
            Outcome::Refused(Refusal::Reserved) => self.raise(id.conn, &call, "NO_PERMISSION", Completion::No),
            Outcome::Refused(Refusal::SetAside) => self.raise(id.conn, &call, "INTERNAL", Completion::No),
            // A oneway has no reply to carry the news, and it may not vanish in silence.
            Outcome::Refused(Refusal::LogFull) if !call.message.expects_reply() => {
                self.reset(id.conn, format!("'{}' was refused because the log is full", call.operation()));
            }
            Outcome::Refused(Refusal::LogFull) => self.raise(id.conn, &call, "NO_RESOURCES", Completion::No),
        }
        self.close_if_done(id.conn);
    }

    /// Ends a call whose effect is unknown.
    fn fail(&mut self, now: Now, id: CallId, exception: &str, why: &str) {
        let call = self.connections.get_mut(&id.conn).and_then(|it| it.finish(now, id.number, 0));
        if let Some(call) = call {
            self.publish(Control::Note(format!("no majority for '{}': {why}", call.operation())).encode());
            self.raise(id.conn, &call, exception, Completion::Maybe);
            self.close_if_done(id.conn);
        }
    }

    fn raise(&mut self, conn: ConnId, call: &Call, exception: &str, completed: Completion) {
        if call.is_awaited() {
            let bytes = Message::exception_for(&call.message, exception, completed).into_bytes();
            self.actions.push_back(Action::Deliver { conn, bytes });
        }
    }

    fn close_if_done(&mut self, conn: ConnId) {
        let Some(connection) = self.connections.get(&conn) else { return };
        if connection.is_hung_up() {
            self.actions.push_back(Action::Close { conn });
            self.forget(conn);
        } else if connection.closing && !connection.has_oneways() {
            self.forget(conn);
        }
    }

    fn reset(&mut self, conn: ConnId, reason: String) {
        if self.forget(conn) {
            self.actions.push_back(Action::Reset { conn, reason });
        }
    }

    fn forget(&mut self, conn: ConnId) -> bool {
        let Some(connection) = self.connections.remove(&conn) else { return false };
        connection.close(&mut self.actions);
        true
    }

    fn resend(&mut self, now: Now) {
        for connection in self.connections.values_mut() {
            connection.resend(now, &mut self.actions);
        }
    }

    fn publish(&mut self, packet: Packet) {
        self.actions.push_back(Action::Publish { packet, call: None });
    }
}
