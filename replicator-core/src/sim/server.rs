//! A stand-in for an ORB and its servant, whose state is the list of all that it was asked to do.

use super::exits::Shutdown;
use crate::ids::ConnId;
use crate::replica::{Line, Moment, Replica};
use crate::store::Store;
use crate::wire::Target;
use bytes::{Buf, Bytes};
use giop::{Completion, Message, Version};
use std::collections::VecDeque;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64_with_seed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Op(pub u64);

/// What a reply tells of the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sight {
    pub length: u64,
    pub hash: u64,
}

pub fn sight_of(state: &[Op]) -> Sight {
    let hash = state.iter().fold(0, |hash, op| xxh3_64_with_seed(&op.0.to_le_bytes(), hash));
    Sight { length: state.len() as u64, hash }
}

pub fn numbers(mut bytes: Bytes) -> Vec<u64> {
    std::iter::from_fn(|| bytes.try_get_u64_le().ok()).collect()
}

fn octets(numbers: impl IntoIterator<Item = u64>) -> Vec<u8> {
    numbers.into_iter().flat_map(u64::to_le_bytes).collect()
}

#[derive(Default)]
pub struct Server {
    pub state: Vec<Op>,
    /// How much of the state the last checkpoint holds.
    saved: usize,
    pub inbox: VecDeque<(ConnId, Message, Moment)>,
    /// The request that waits for an outgoing call.
    relaying: Option<(ConnId, Message)>,
    /// How long `ponder` takes, in every replica and every replay.
    long_call: Duration,
    /// The `ponder` that is under way, and when it ends.
    pondering: Option<(ConnId, Message, Duration)>,
    /// The time of the last logged request.
    pub clock: u64,
    closes_in_a_row: u8,
    pub is_deadlocked: bool,
    pub lies: bool,
    pub shutdown: Option<Shutdown>,
}

impl Server {
    pub fn new(long_call: Duration) -> Self {
        Self { long_call, ..Self::default() }
    }

    pub fn has_work(&self, now: Duration) -> bool {
        !self.is_deadlocked && self.pondering.as_ref().map_or(!self.inbox.is_empty(), |(.., until)| now >= *until)
    }

    pub fn work(&mut self, now: Duration, replica: &mut Replica<impl Store>, random: &mut fastrand::Rng) {
        if let Some((conn, request, _)) = self.pondering.take() {
            self.state.extend(Self::argument(&request));
            return replica.orb_message(conn, self.show(&request));
        }
        let Some((conn, request, moment)) = self.inbox.pop_front() else { return };
        // An ORB that closes on a request again and again has refused it.
        let closes = random.u8(..50) == 0 && self.closes_in_a_row < 3;
        self.closes_in_a_row = if closes { self.closes_in_a_row + 1 } else { 0 };
        if closes {
            return replica.orb_message(conn, Message::close_connection(Version::V1_2));
        }
        if let Some(shutdown) = &mut self.shutdown {
            let Some(left) = shutdown.serves.checked_sub(1) else {
                return replica.orb_message(conn, Message::exception_for(&request, "OBJECT_NOT_EXIST", Completion::No));
            };
            shutdown.serves = left + u64::from(!matches!(moment.cause, Some(crate::Cause::Logged(_))));
        }
        let reply = match request.operation() {
            b"shutdown" => {
                self.shutdown.get_or_insert(Shutdown::after(Self::argument(&request)[0], now, random));
                self.show(&request)
            }
            b"get_state" if random.u8(..30) == 0 => Message::exception_for(&request, "NO_MEMORY", Completion::No),
            name @ (b"get_state" | b"get_update") => {
                let from = std::mem::replace(&mut self.saved, self.state.len()) * usize::from(name == b"get_update");
                Message::reply_to(&request, Some(&octets(self.state[from..].iter().map(|op| op.0))))
            }
            name @ (b"set_state" | b"set_update") => {
                self.state.truncate(if name == b"set_state" { 0 } else { usize::MAX });
                self.state.extend(Self::argument(&request));
                Message::reply_to(&request, None)
            }
            b"is_alive" => Message::boolean_reply_to(&request, true),
            b"relay" => {
                let call =
                    Message::request(Version::V1_2, random.u32(..), "Far", "count", Some(&request.octets().unwrap()));
                replica.outgoing(Line(1), Target::Plain(([127, 0, 0, 1], 9).into()), moment.cause, call);
                self.relaying = Some((conn, request));
                return;
            }
            b"ponder" => {
                self.pondering = Some((conn, request, now + self.long_call));
                return;
            }
            b"read" => self.show(&request),
            _ => {
                self.state.extend(Self::argument(&request));
                self.show(&request)
            }
        };
        replica.orb_message(conn, reply);
    }

    /// What the other server said becomes part of the state, so replicas that heard different things disagree.
    pub fn resume(&mut self, replica: &mut Replica<impl Store>, reply: Bytes) {
        let (conn, request) = self.relaying.take().expect("a reply comes only to a call");
        let heard = Message::parse(reply).unwrap().octets().map_or(0, |count| numbers(count)[0]);
        let op = Self::argument(&request)[0];
        self.state.extend([Op(op.0 | (heard + 1) << 48), op]);
        replica.orb_message(conn, self.show(&request));
    }

    fn argument(request: &Message) -> Vec<Op> {
        numbers(request.octets().unwrap()).into_iter().map(Op).collect()
    }

    fn show(&self, request: &Message) -> Message {
        let Sight { length, hash } = sight_of(&self.state);
        Message::reply_to(request, Some(&octets([length, hash].into_iter().chain(self.lies.then_some(0)))))
    }
}
