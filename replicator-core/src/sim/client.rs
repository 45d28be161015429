//! A client process: a real caller, and a program that calls through it.

use super::checks::{Call, Violation};
use super::clocks::Skew;
use super::network::{Link, Network, News};
use super::server::{Op, Sight, numbers};
use crate::caller::{Action, Caller};
use crate::ids::{ConnId, Now, Token};
use giop::{Message, Version};
use knobs::Policy;
use std::time::Duration;

pub struct Client {
    pub link: Link,
    caller: Caller,
    skew: Skew,
    conn: Option<ConnId>,
    oneways: Vec<Op>,
    /// The call that it waits for, whether that changes the state, and since when.
    pub waiting: Option<(Op, bool, Duration)>,
    next_tick: Duration,
    is_joined: bool,
    /// Some client has asked the server to shut down.
    pub may_be_turned_away: bool,
}

impl Client {
    pub fn new(link: Link, token: Token, skew: Skew, policy: &Policy) -> Self {
        let (caller, oneways) = (Caller::new(token, policy), Vec::new());
        Self {
            link,
            caller,
            skew,
            conn: None,
            oneways,
            waiting: None,
            next_tick: Duration::ZERO,
            is_joined: false,
            may_be_turned_away: false,
        }
    }

    pub fn call(&mut self, now: Now, op: Op, unusual: Option<&str>, random: &mut fastrand::Rng) {
        let now = self.skew.apply(now);
        if let Some(conn) = self.conn.take_if(|_| self.oneways.is_empty() && random.u8(..12) == 0) {
            self.caller.close(conn);
        }
        let address = ([127, 0, 0, 1], 1).into();
        let conn = *self.conn.get_or_insert_with(|| self.caller.open(now, address, address));
        let operation = ["add", "add", "add", "read", "tick", "tick", "relay"][random.usize(..7)];
        let operation = unusual.unwrap_or(operation);
        let request = Message::request(Version::V1_2, op.0 as u32, "Key", operation, Some(&op.0.to_le_bytes()));
        if operation == "tick" {
            // The response flags follow the header and the request id.
            let mut bytes = request.bytes().to_vec();
            bytes[16] = 0;
            self.oneways.push(op);
            self.caller.message(now, conn, Message::parse(bytes.into()).unwrap());
        } else {
            self.waiting = Some((op, !["read", "shutdown"].contains(&operation), now.steady));
            self.caller.message(now, conn, request);
        }
        self.next_tick = now.steady;
    }

    pub fn step(&mut self, now: Now, network: &mut Network, calls: &mut Vec<Call>) -> Result<(), Violation> {
        let now = self.skew.apply(now);
        while let Some(news) = network.next(self.link) {
            match news {
                News::View(_) if !std::mem::replace(&mut self.is_joined, true) => self.caller.joined(now),
                News::Letter(from, bytes) => drop(self.caller.letter(now, from, bytes).unwrap()),
                News::Lost => self.is_joined = false,
                News::View(_) | News::Record(..) => {}
            }
            self.next_tick = self.next_tick.min(now.steady + Duration::from_millis(5));
        }
        if now.steady >= self.next_tick {
            self.next_tick = now.steady + self.caller.tick(now).unwrap_or(Duration::from_secs(10));
        }
        while let Some(action) = self.caller.poll() {
            match action {
                Action::Publish { packet, .. } => network.publish(self.link, packet.into_bytes()),
                Action::Deliver { bytes, .. } => calls.extend(self.take_reply(now, Message::parse(bytes).unwrap())?),
                Action::Close { .. } => return Err(Violation::ClientError("its connection was closed".into())),
                Action::Reset { reason, .. } => return Err(Violation::ClientError(reason)),
            }
        }
        Ok(())
    }

    fn take_reply(&mut self, now: Now, reply: Message) -> Result<Option<Call>, Violation> {
        let awaited = self.waiting.take().filter(|(op, ..)| Some(op.0 as u32) == reply.request_id());
        let (op, changes_state, began) =
            awaited.ok_or(Violation::ClientError("a reply that nobody waits for".into()))?;
        if self.may_be_turned_away && reply.is_rejection() {
            return Ok(None);
        }
        match numbers(reply.octets().map_err(|error| Violation::ClientError(format!("{op:?}: {error}")))?)[..] {
            [length, hash] => {
                let (saw, after) = (Sight { length, hash }, std::mem::take(&mut self.oneways));
                Ok(Some(Call { op, changes_state, began, ended: now.steady, saw, after }))
            }
            _ => Err(Violation::WrongValue(op)),
        }
    }
}
