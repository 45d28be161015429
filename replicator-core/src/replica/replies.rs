//! Replies that may be asked for again.

use crate::ids::{CallId, ConnId, Index};
use crate::wire::{Outcome, Refusal};
use bytes::Bytes;
use giop::{FtRequest, Message, context};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

const MAX_RETRIES: usize = 65_536;
const MAX_RETRY_BYTES: usize = 64 << 20;
/// From 1582-10-15, where CORBA's time starts, to the Unix epoch, in its units of 100 ns.
const CORBA_EPOCH: u64 = 122_192_928_000_000_000;

pub fn corba_time(unix_nanos: u64) -> u64 {
    unix_nanos / 100 + CORBA_EPOCH
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kept {
    pub outcome: Outcome,
    pub digest: u64,
    /// Which request of the service it answers, counted from 1.
    pub ordinal: u64,
    pub operation: String,
    /// Where the request stands in the log.
    #[serde(default)]
    pub index: Index,
    #[serde(default)]
    pub is_rejection: bool,
}

impl Kept {
    /// One that is compared with nothing.
    pub fn unchecked(outcome: Outcome) -> Self {
        Self { outcome, digest: 0, ordinal: 0, operation: String::new(), index: Index(0), is_rejection: false }
    }

    pub fn to_send(&self) -> (u64, bool, Outcome) {
        (self.digest, self.is_rejection, self.outcome.clone())
    }

    pub fn refusal(refusal: Refusal) -> Self {
        Self::unchecked(Outcome::Refused(refusal))
    }
}

/// FT-CORBA's name for a request, which a client keeps when it tries again over another connection.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RetryKey(Bytes, i32);

impl RetryKey {
    /// With the time after which the client no longer tries.
    pub fn of(request: &Message) -> Option<(Self, u64)> {
        let FtRequest { client_id, retention_id, expires } =
            FtRequest::decode(request.context(context::FT_REQUEST)?).ok()?;
        Some((Self(client_id.into(), retention_id), expires))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Replies {
    /// Until the caller says that its client has seen them.
    pub kept: BTreeMap<CallId, Kept>,
    retries: BTreeMap<RetryKey, Bytes>,
    /// Oldest first, with their expiry.
    retry_order: VecDeque<(RetryKey, u64)>,
    retry_bytes: usize,
}

pub fn calls_of(conn: ConnId) -> std::ops::RangeInclusive<CallId> {
    CallId { conn, number: 0 }..=CallId { conn, number: u64::MAX }
}

pub fn forget_calls_of<T>(map: &mut BTreeMap<CallId, T>, conn: ConnId) {
    map.extract_if(calls_of(conn), |_, _| true).for_each(drop);
}

impl Replies {
    pub fn retry(&self, key: &RetryKey) -> Option<&Bytes> {
        self.retries.get(key)
    }

    /// False if that has pushed out one that was still to be kept.
    pub fn keep_for_retry(&mut self, key: RetryKey, expires: u64, reply: Bytes, clock: u64) -> bool {
        let mut had_room = true;
        while let Some((oldest, until)) = self.retry_order.pop_front_if(|(_, expires)| {
            *expires < corba_time(clock) || self.retries.len() >= MAX_RETRIES || self.retry_bytes > MAX_RETRY_BYTES
        }) {
            had_room &= until < corba_time(clock);
            self.retry_bytes -= self.retries.remove(&oldest).map_or(0, |reply| reply.len() + oldest.0.len());
        }
        if !self.retries.contains_key(&key) {
            self.retry_bytes += reply.len() + key.0.len();
            self.retries.insert(key.clone(), reply);
            self.retry_order.push_back((key, expires));
        }
        had_room
    }
}
