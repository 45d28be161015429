//! One client connection and its unanswered requests.

use super::Action;
use crate::ids::{CallId, ConnId, Now};
use crate::ledger::push_bounded;
use crate::tally::Tally;
use crate::wire::{Answer, Contexts, Control, Entry, Here, OutKey, Packet, Reply, Request, Seen};
use bytes::Bytes;
use giop::{Completion, Kind, Message};
use std::collections::VecDeque;
use std::time::Duration;

const MAX_CALLS: usize = 256;
const MAX_BYTES: usize = 32 << 20;
/// The reply to a callback may be queued behind further requests, and those that are under way wait for it.
const MAX_CALLS_IN_CALLBACK: usize = 4096;
const MAX_BYTES_IN_CALLBACK: usize = 64 << 20;
const MAX_VOTES: usize = 64;

type Actions = VecDeque<Action>;

pub enum Stage {
    /// Requests wait until the service has the connection. Otherwise a late copy of the opening could revive a
    /// closed connection, and with it requests that have already run.
    Opening(Packet, Tally),
    Open,
}

pub struct Call {
    pub number: u64,
    pub message: Message,
    pub since: Duration,
    /// As it was first sent, and whether it is logged.
    sent: Option<(Packet, bool)>,
    pub tally: Tally,
    pub voting_since: Option<Duration>,
    pub deadline: Option<Duration>,
    /// The client has had `TIMEOUT`, so the real reply is dropped.
    pub timed_out: bool,
}

impl Call {
    pub fn is_awaited(&self) -> bool {
        self.message.expects_reply() && !self.timed_out
    }

    pub fn operation(&self) -> String {
        self.message.operation().escape_ascii().to_string()
    }
}

/// A vote that is over, kept to judge replies that come late.
pub struct Vote {
    pub number: u64,
    pub stamp: u64,
    pub digest: u64,
    pub operation: String,
}

pub struct Connection {
    conn: ConnId,
    pub stage: Stage,
    pub closing: bool,
    /// The server has closed the connection as part of the request with this number.
    pub hung_up_at: Option<u64>,
    pub calls: VecDeque<Call>,
    bytes: usize,
    last: u64,
    last_sent: u64,
    last_logged: u64,
    contexts: Contexts,
    seen_logged: Vec<Seen>,
    seen_unlogged: Vec<Seen>,
    /// When something was last sent or answered.
    pub active: Duration,
    pub resends: u32,
    pub votes: VecDeque<Vote>,
    callbacks: Vec<(OutKey, Message)>,
    last_callback: u32,
    answers_callbacks: bool,
}

impl Connection {
    pub fn new(conn: ConnId, open: Packet, now: Now) -> Self {
        Self {
            conn,
            stage: Stage::Opening(open, Tally::default()),
            closing: false,
            hung_up_at: None,
            calls: VecDeque::new(),
            bytes: 0,
            last: 0,
            last_sent: 0,
            last_logged: 0,
            contexts: Contexts::default(),
            seen_logged: Vec::new(),
            seen_unlogged: Vec::new(),
            active: now.steady,
            resends: 0,
            votes: VecDeque::new(),
            callbacks: Vec::new(),
            last_callback: u32::MAX,
            answers_callbacks: true,
        }
    }

    pub fn is_full(&self) -> bool {
        match self.callbacks.is_empty() {
            true => self.calls.len() >= MAX_CALLS || self.bytes >= MAX_BYTES,
            false => self.calls.len() >= MAX_CALLS_IN_CALLBACK || self.bytes >= MAX_BYTES_IN_CALLBACK,
        }
    }

    /// For a connection that makes no progress. While it is full, no reply to a callback can be read.
    pub fn fail_unreadable_callbacks(&mut self, actions: &mut Actions) {
        if self.is_full() && !self.callbacks.is_empty() {
            let note = "a callback failed, because its client has too many requests under way for a reply to be read";
            actions.push_back(Action::Publish { packet: Control::Note(note.into()).encode(), call: None });
            self.fail_awaited_callbacks(actions);
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.calls.is_empty() || matches!(self.stage, Stage::Opening(..))
    }

    /// If the client has sent more meanwhile, that runs all the same, and so the connection stays for the replies.
    pub fn is_hung_up(&self) -> bool {
        self.hung_up_at == Some(self.last) && self.calls.is_empty()
    }

    pub fn has_oneways(&self) -> bool {
        self.calls.iter().any(|call| !call.message.expects_reply())
    }

    pub fn has_unreported(&self) -> bool {
        !self.seen_logged.is_empty()
    }

    pub fn awaited(&self) -> u64 {
        match self.stage {
            Stage::Opening(..) => 0,
            Stage::Open => self.calls.front().map_or(self.last + 1, |call| call.number),
        }
    }

    pub fn tally(&mut self, number: u64) -> Option<&mut Tally> {
        match &mut self.stage {
            Stage::Opening(_, tally) => (number == 0).then_some(tally),
            Stage::Open => self.calls.iter_mut().find(|call| call.number == number).map(|call| &mut call.tally),
        }
    }

    pub fn queue(&mut self, now: Now, message: Message, deadline: Option<Duration>) {
        self.contexts.learn(&message);
        if !self.is_waiting() {
            (self.active, self.resends) = (now.steady, 0);
        }
        self.last += 1;
        self.bytes += message.bytes().len();
        let (since, tally) = (now.steady, Tally::default());
        self.calls.push_back(Call {
            number: self.last,
            message,
            since,
            sent: None,
            tally,
            voting_since: None,
            deadline,
            timed_out: false,
        });
    }

    /// `time` is the service's.
    pub fn send_queued(&mut self, here: Option<&Here>, time: u64, actions: &mut Actions) {
        let (Some(here), Stage::Open) = (here, &self.stage) else { return };
        let unsent = self.calls.len() - (self.last - self.last_sent) as usize;
        for call in self.calls.range_mut(unsent..) {
            let (operation, is_request) = (call.message.operation(), call.message.kind() == Kind::Request);
            let logged = !(here.stateless || is_request && here.read_only.matches(operation));
            let id = CallId { conn: self.conn, number: call.number };
            let seen = if logged { &mut self.seen_logged } else { &mut self.seen_unlogged };
            let request = Request {
                id,
                logged,
                previous: self.last_logged,
                time,
                seen: std::mem::take(seen),
                contexts: self.contexts.clone(),
                message: call.message.clone(),
            };
            let packet = request.encode();
            *seen = request.seen;
            seen.clear();
            if logged {
                self.last_logged = call.number;
            }
            call.sent = Some((packet.clone(), logged));
            actions.push_back(Action::Publish { packet, call: Some(id) });
        }
        self.last_sent = self.last;
    }

    pub fn resend(&mut self, now: Now, actions: &mut Actions) {
        self.active = now.steady;
        if let Stage::Opening(open, _) = &self.stage {
            actions.push_back(Action::Publish { packet: open.clone(), call: None });
        }
        // With no hint, so that a replica that has just taken over wakes for it whatever it was doing.
        let sent = self.calls.iter().filter_map(|call| call.sent.as_ref());
        actions.extend(sent.map(|(packet, _)| Action::Publish { packet: packet.clone(), call: None }));
    }

    /// Takes an answered call out, and notes what the client saw for the replicas to compare.
    pub fn finish(&mut self, now: Now, number: u64, digest: u64) -> Option<Call> {
        let place = self.calls.iter().position(|call| call.number == number && call.sent.is_some())?;
        let call = self.calls.remove(place)?;
        self.bytes -= call.message.bytes().len();
        (self.active, self.resends) = (now.steady, 0);
        let logged = matches!(call.sent, Some((_, true)));
        if logged { &mut self.seen_logged } else { &mut self.seen_unlogged }.push(Seen { number, digest });
        Some(call)
    }

    pub fn remember_vote(&mut self, reply: &Reply, operation: String) {
        let vote = Vote { number: reply.held.id.number, stamp: reply.held.stamp, digest: reply.digest, operation };
        push_bounded(&mut self.votes, vote, MAX_VOTES);
    }

    /// Logs what the client saw, when no further request has come to carry it.
    pub fn report(&mut self, actions: &mut Actions) {
        let seen = std::mem::take(&mut self.seen_logged);
        actions.push_back(Action::Publish { packet: Entry::Seen { conn: self.conn, seen }.encode(), call: None });
    }

    /// The client will answer none, now or later.
    pub fn fail_callbacks(&mut self, actions: &mut Actions) {
        self.answers_callbacks = false;
        self.fail_awaited_callbacks(actions);
    }

    fn fail_awaited_callbacks(&mut self, actions: &mut Actions) {
        for (key, request) in self.callbacks.drain(..) {
            answer(key, Message::exception_for(&request, "COMM_FAILURE", Completion::Maybe).into_bytes(), actions);
        }
    }

    pub fn close(mut self, actions: &mut Actions) {
        self.fail_callbacks(actions);
        let packet = Entry::Close { conn: self.conn, seen: self.seen_logged }.encode();
        actions.push_back(Action::Publish { packet, call: None });
    }

    pub fn call_back(&mut self, key: OutKey, request: &Message, actions: &mut Actions) {
        // Successive replicas may reuse an id, so the connection gives its own: odd, as GIOP asks of a server.
        self.last_callback = self.last_callback.wrapping_add(2);
        let request = request.with_request_id(self.last_callback);
        actions.push_back(Action::Deliver { conn: self.conn, bytes: request.bytes().clone() });
        if request.expects_reply() {
            self.callbacks.push((key, request))
        } else {
            answer(key, Bytes::new(), actions)
        }
        if !self.answers_callbacks {
            self.fail_callbacks(actions);
        }
    }

    pub fn answer_callback(&mut self, reply: &Message, actions: &mut Actions) {
        if let Some(place) = self.callbacks.iter().position(|(_, asked)| asked.request_id() == reply.request_id()) {
            answer(self.callbacks.remove(place).0, reply.bytes().clone(), actions);
        }
    }
}

fn answer(key: OutKey, reply: Bytes, actions: &mut Actions) {
    actions.push_back(Action::Publish { packet: Answer::from(reply).entry(key).encode(), call: None });
}
