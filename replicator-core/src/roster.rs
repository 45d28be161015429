//! Who serves. Every holder that is in step has the same roster, because it changes only with the stream.

use crate::effect::Effect;
use crate::ids::{Member, Token};
use knobs::{Chooser, Contract, Measurement};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    /// Holds the log and votes for its host, but runs no server.
    Witness,
    Joining,
    Ready,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seat {
    pub member: Member,
    pub token: Token,
    /// The replica's number; 0 for a witness, or to be given a free one.
    pub id: u32,
    pub pid: u32,
    /// The position in `hosts`.
    pub host: u8,
    pub duty: Duty,
    /// When the process started, in nanoseconds since the Unix epoch by the service's clock.
    pub started: u64,
    /// How long it has run, until it is first seated and `started` is worked out from that.
    #[serde(default)]
    pub age: Option<Duration>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Roster {
    /// Of those that are ready, the longest-serving comes first.
    pub seats: Vec<Seat>,
    /// How many hosts must hold a request: a majority, unless an operator has forced fewer.
    pub quorum: u8,
    /// Counts the changes after which callers must send again.
    pub term: u64,
    pub outlook: Outlook,
}

/// What the policy last made of the measurements.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outlook {
    pub chooser: Chooser,
    pub measurement: Measurement,
    pub contract: Option<Contract>,
    pub fallback: Option<String>,
    pub reason: String,
    pub advice: Option<String>,
    /// Requests that were not logged.
    pub unlogged: u64,
    /// Replicas that started before this time are to be replaced.
    pub restart_before: u64,
    /// The service's time at the last beat. No later request has an earlier one.
    #[serde(default)]
    pub clock: u64,
    /// The longest that any request has taken any replica.
    #[serde(default)]
    pub longest: Duration,
    /// With the replica that has reported each.
    #[serde(default)]
    pub effects: Vec<(Token, Effect)>,
}

impl Roster {
    pub fn seat(&self, member: Member) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.member == member)
    }

    pub fn ready(&self) -> impl Iterator<Item = &Seat> {
        self.seats.iter().filter(|seat| seat.duty == Duty::Ready)
    }

    /// The leader or primary.
    pub fn leader(&self) -> Option<&Seat> {
        self.ready().next()
    }

    /// The replica that acts for the service: the leader, or until there is one the first that is joining.
    pub fn acting(&self) -> Option<&Seat> {
        self.leader().or_else(|| self.seats.iter().find(|seat| seat.duty == Duty::Joining))
    }

    /// The holder that does the housekeeping; it may be a witness.
    pub fn chair(&self) -> Option<&Seat> {
        self.acting().or(self.seats.first())
    }

    pub fn hosts(&self) -> u8 {
        self.seats.iter().fold(0u64, |hosts, seat| hosts | host_bit(seat.host)).count_ones() as u8
    }

    pub fn add(&mut self, mut seat: Seat) {
        self.remove(seat.member);
        let taken = |id| self.seats.iter().any(|other| other.id == id);
        if seat.duty != Duty::Witness && (seat.id == 0 || taken(seat.id)) {
            seat.id = (1..).find(|id| !taken(*id)).unwrap_or_default();
        }
        self.seats.push(seat);
    }

    pub fn remove(&mut self, member: Member) -> Option<Seat> {
        let place = self.seats.iter().position(|seat| seat.member == member)?;
        Some(self.seats.remove(place))
    }
}

pub fn host_bit(host: u8) -> u64 {
    1 << (host % 64)
}
