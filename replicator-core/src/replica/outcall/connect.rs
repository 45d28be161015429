//! What becomes of the server's `connect`. See `peers` for why only some are tried.
//!
//! The acting replica tries for real and logs the outcome. After a success, each replica needs a real connection only
//! if the peer is not known to speak GIOP.

use super::super::{Action, Replica, Step};
use super::Found;
use crate::ids::Cause;
use crate::store::{Store, StoreError};
use crate::wire::{Answer, OutKey, Target};
use bytes::{Buf, Bytes};
use std::time::Duration;

/// Linux's `EINPROGRESS`: a `connect` that does not block has had no outcome in a short while.
const IN_PROGRESS: i32 = 115;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connecting {
    /// It succeeds with no real connection, and MEAD carries its calls.
    Carried,
    /// It is the server's own, until its first bytes show whether it is for GIOP.
    Own,
    /// It fails with this `errno`.
    Fails(i32),
    /// Connect for real, pass the outcome to `tried`, and wait for the next word.
    Try,
}

pub struct Attempt {
    ticket: u64,
    pub key: OutKey,
    target: Target,
    since: Duration,
    is_trying: bool,
    /// This replica's own `errno`, or 0.
    tried: Option<i32>,
    /// The term in which it last published that.
    pub published: Option<(u64, u64)>,
    /// The log has said that it succeeded, or will never say anything.
    is_allowed: bool,
    /// The log has said that it was slow, so that the ORB may have given it up.
    is_slow: bool,
}

impl<S: Store> Replica<S> {
    /// The server connects to `target`. The word comes as `Action::Connecting` with the ticket that this returns.
    pub fn connecting(&mut self, target: Target, cause: Option<Cause>) -> u64 {
        let ticket = self.outcalls.new_ticket();
        self.guarded(|this| {
            if let Some(word) = this.begin_attempt(ticket, target, cause)? {
                this.act(Action::Connecting { ticket, word });
            }
            Ok(())
        });
        ticket
    }

    fn begin_attempt(
        &mut self,
        ticket: u64,
        target: Target,
        cause: Option<Cause>,
    ) -> Result<Option<Connecting>, StoreError> {
        let cause = self.open_scope(cause);
        let is_listed = self.outcalls.peers.contains(&target) || matches!(target, Target::Service(_));
        let Some(cause) = cause.filter(|cause| self.logs_by_present_rules(*cause)) else {
            // A failure at start-up stays out of the log, or a server that exits at it could never start.
            let is_carried =
                !self.outcalls.suspects.contains(&target) && (is_listed || self.is_giop(&target, cause)?);
            return Ok(Some(if is_carried { Connecting::Carried } else { Connecting::Own }));
        };
        if is_listed {
            return Ok(Some(Connecting::Carried));
        }
        let key = self.outcalls.next_key(cause, format!("connect {target}").into());
        let since = self.now.steady;
        let attempt = Attempt {
            ticket,
            key,
            target,
            since,
            is_trying: false,
            tried: None,
            published: None,
            is_allowed: false,
            is_slow: false,
        };
        self.outcalls.attempts.push(attempt);
        Ok(None)
    }

    /// The outcome of `Connecting::Try`: an `errno`, or 0.
    pub fn tried(&mut self, ticket: u64, errno: i32) {
        if let Some(attempt) = self.outcalls.attempts.iter_mut().find(|attempt| attempt.ticket == ticket) {
            attempt.tried = Some(errno);
        }
    }

    fn is_giop(&mut self, target: &Target, cause: Option<Cause>) -> Result<bool, StoreError> {
        if self.history.ledger.speaks_giop(target) {
            return Ok(true);
        }
        // The log of start-up has no end to read to, and the ledger has its peers.
        cause.filter(|cause| *cause != Cause::StartUp).map_or(Ok(false), |cause| self.is_called(target, cause))
    }

    /// Whether the log has a call to `target` within this request.
    fn is_called(&mut self, target: &Target, cause: Cause) -> Result<bool, StoreError> {
        self.read_ahead(cause, |scope| scope.has_called(target) || scope.has_moved_on())?;
        Ok(self.outcalls.scopes.get(&cause).is_some_and(|scope| scope.has_called(target)))
    }

    pub(super) fn advance_attempts(&mut self) -> Step {
        for place in (0..self.outcalls.attempts.len()).rev() {
            let word = self.pursue_attempt(place)?;
            let attempt = &mut self.outcalls.attempts[place];
            let ticket = attempt.ticket;
            match word {
                None => continue,
                Some(Connecting::Try) if std::mem::replace(&mut attempt.is_trying, true) => continue,
                Some(Connecting::Try) => {}
                Some(_) => drop(self.outcalls.attempts.remove(place)),
            }
            self.actions.extend(word.map(|word| (Default::default(), Action::Connecting { ticket, word })));
        }
        Ok(())
    }

    fn pursue_attempt(&mut self, place: usize) -> Result<Option<Connecting>, StoreError> {
        let Attempt { key, target, since, tried, is_trying, is_allowed, .. } = &self.outcalls.attempts[place];
        let (key, target, since, tried, is_allowed) = (key.clone(), target.clone(), *since, *tried, *is_allowed);
        if *is_trying && tried.is_none() {
            return Ok(None);
        }
        if !is_allowed {
            match self.find_answer(&key, true)? {
                Found::Unsafe => return Ok(None),
                Found::Final(mut answer) => {
                    self.outcalls.consume(&key);
                    match answer.reply.try_get_i32_le() {
                        Ok(IN_PROGRESS) => self.outcalls.attempts[place].is_slow = true,
                        Ok(errno @ 1..) => return Ok(Some(Connecting::Fails(errno))),
                        _ => {}
                    }
                }
                Found::None if self.has_moved_on(key.cause) => {}
                Found::None if !self.may_act(since) => return Ok(None),
                Found::None => {
                    let (Some(errno), term) = (tried, Some(self.term())) else { return Ok(Some(Connecting::Try)) };
                    if std::mem::replace(&mut self.outcalls.attempts[place].published, term) != term {
                        let answer = Answer::from(Bytes::copy_from_slice(&errno.to_le_bytes()));
                        self.act(Action::Publish(answer.entry(key).encode()));
                    }
                    return Ok(None);
                }
            }
            self.outcalls.attempts[place].is_allowed = true;
        }
        if self.outcalls.attempts[place].is_slow {
            return Ok(Some(if self.is_called(&target, key.cause)? { Connecting::Carried } else { Connecting::Own }));
        }
        Ok(match tried {
            _ if self.is_giop(&target, Some(key.cause))? => Some(Connecting::Carried),
            None => Some(Connecting::Try),
            Some(0 | IN_PROGRESS) => Some(Connecting::Own),
            // The acting replica may reach a peer that this one cannot, and its first call will show that it is GIOP.
            Some(errno) => (self.has_moved_on(key.cause) || self.may_act(since)).then_some(Connecting::Fails(errno)),
        })
    }
}
