//! What the log says of the outgoing calls of one request, or of start-up.

use crate::ids::{CallId, Cause, Index, Token};
use crate::store::{Store, StoreError};
use crate::wire::{Answer, Entry, Logged, OutKey, Seen, Target};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};

const LOOK_AHEAD: usize = 8 << 10;

#[derive(Clone, Copy)]
pub struct Claim {
    pub at: Index,
    pub by: Token,
    pub time: u64,
}

#[derive(Default)]
pub struct Scope {
    /// How far the log has been read for it, and from where. An unlogged request has no place in the log, and is told
    /// of entries as they come.
    cursor: Option<Index>,
    origin: Option<Index>,
    /// How many calls of each operation this replica's server has made.
    counts: BTreeMap<Bytes, u64>,
    claims: BTreeMap<OutKey, Claim>,
    answers: BTreeMap<OutKey, (Index, Answer)>,
    targets: BTreeSet<Target>,
    /// The log has been read up to where the client has the request's reply.
    is_read_through: bool,
}

impl Scope {
    pub fn begin_at(&mut self, origin: Option<Index>) {
        (self.cursor, self.origin) = (self.cursor.or(origin), origin);
    }

    pub fn next_key(&mut self, cause: Cause, operation: Bytes) -> OutKey {
        let count = self.counts.entry(operation.clone()).or_default();
        *count += 1;
        OutKey { cause, operation, count: *count }
    }

    /// The request is about to run again.
    pub fn count_afresh(&mut self) {
        self.counts.clear();
    }

    /// What was read ahead may have been undone since.
    pub fn read_afresh(&mut self) {
        if self.origin.is_some() {
            *self = Self {
                cursor: self.origin,
                origin: self.origin,
                counts: std::mem::take(&mut self.counts),
                ..Self::default()
            };
        }
    }

    pub fn claim(&self, key: &OutKey) -> Option<Claim> {
        self.claims.get(key).copied()
    }

    pub fn answer(&self, key: &OutKey) -> Option<&(Index, Answer)> {
        self.answers.get(key)
    }

    /// An unlogged request keeps its answers, since it may run again.
    pub fn consume(&mut self, key: &OutKey) {
        if self.origin.is_some() {
            self.answers.remove(key);
            self.claims.remove(key);
        }
    }

    pub fn has_called(&self, target: &Target) -> bool {
        self.targets.contains(target)
    }

    fn is_ahead(&self, key: &OutKey) -> bool {
        self.counts.get(&key.operation).is_none_or(|count| key.count > *count)
    }

    /// Whether the original execution is known to have got further than this replica's.
    pub fn has_moved_on(&self) -> bool {
        self.is_read_through || self.claims.keys().any(|key| self.is_ahead(key))
    }

    pub fn note(&mut self, at: Index, entry: Entry, is_wanted: impl Fn(&Self, &OutKey) -> bool) {
        match entry {
            Entry::Claim { key, by, time, target } if is_wanted(self, &key) => {
                self.targets.insert(target);
                self.claims.entry(key).or_insert(Claim { at, by, time });
            }
            Entry::Answer { key, reply, is_broken, delay } if is_wanted(self, &key) => {
                self.answers.entry(key).or_insert((at, Answer { reply, is_broken, delay }));
            }
            _ => {}
        }
    }

    /// Reads on in `log`, which has the entries after `first` up to `last`, until `is_found`. `is_awaited` names the
    /// calls that have been made and not answered.
    pub fn read_until(
        &mut self,
        (log, first, last): (&mut impl Store, Index, Index),
        cause: Cause,
        is_awaited: impl Fn(&OutKey) -> bool,
        is_found: impl Fn(&Self) -> bool,
    ) -> Result<(), StoreError> {
        let is_wanted = |scope: &Self, key: &OutKey| key.cause == cause && (scope.is_ahead(key) || is_awaited(key));
        // A digest of 0 may stand for an answer that was given before the request had run.
        let has_reply = |conn, seen: &[Seen]| {
            seen.iter().any(|seen| seen.digest != 0 && cause == Cause::Logged(CallId { conn, number: seen.number }))
        };
        while let Some(cursor) = self.cursor.map(|cursor| cursor.max(first)).filter(|it| *it < last && !is_found(self))
        {
            let entries = log.read(cursor.next(), LOOK_AHEAD)?;
            self.cursor = Some(entries.last().map_or(last, |entry| entry.tip.index));
            for stored in entries {
                let logged = Logged::decode(stored.bytes)?;
                self.is_read_through |= logged.seen().is_some_and(|(conn, seen)| has_reply(conn, seen));
                if let Logged::Entry(entry) = logged {
                    self.note(stored.tip.index, *entry, is_wanted);
                }
            }
        }
        Ok(())
    }
}
