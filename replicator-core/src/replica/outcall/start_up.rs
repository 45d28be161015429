//! The calls of start-up, where answering them from the log would keep a service down.
//!
//! - A server may exit because its last call has failed, and would meet the same answer at every start. So that call
//!   is made again once the replica that made it is gone, unless a server has got past it.
//! - A server that exits by itself may unregister first. A plain one would register at its next start, so the calls
//!   of start-up are then made again, with nobody waiting for their replies.

use super::super::{Action, Exit, Line, Replica, Step};
use crate::ids::Cause;
use crate::store::Store;
use crate::wire::{Contexts, Entry, OutKey, Target};
use giop::Message;
use std::collections::VecDeque;

const MAX_CALLS: usize = 256;

pub type Call = (Target, Message, Contexts);

#[derive(Default)]
pub struct StartUp {
    calls: Vec<Call>,
    to_repeat: VecDeque<Call>,
    /// The last call whose answer the server has been given.
    pub answered: Option<OutKey>,
}

impl StartUp {
    pub fn remember(&mut self, target: &Target, request: &Message, contexts: &Contexts) {
        if self.calls.len() < MAX_CALLS {
            self.calls.push((target.clone(), request.clone(), contexts.clone()));
        }
    }
}

impl<S: Store> Replica<S> {
    pub(in super::super) fn repeat_start_up(&mut self) {
        let start_up = &mut self.outcalls.start_up;
        if !start_up.calls.is_empty() {
            start_up.to_repeat = start_up.calls.iter().cloned().collect();
            self.announce("the server has made calls as it shut down, so those of its start-up are made again".into());
            self.repeat_next();
        }
    }

    pub(super) fn repeat_next(&mut self) {
        if let Some(call) = self.outcalls.start_up.to_repeat.pop_front() {
            self.add_pending(Line::OWN, Some(Cause::StartUp), None, call);
        }
    }

    /// Whether the logged answer to this call is not to be taken, since it is about to be retracted.
    pub(super) fn awaits_retraction(&mut self, place: usize, key: &OutKey) -> bool {
        let claim = self.outcalls.scopes.get(&key.cause).and_then(|scope| scope.claim(key));
        let (ledger, term) = (&self.history.ledger, Some(self.term()));
        if ledger.failed_start_up.as_ref() != Some(key) || claim.is_none_or(|claim| self.is_seated(claim.by)) {
            return false;
        }
        let is_acting = self.is_me(self.roster.acting());
        let pending = &mut self.outcalls.pending[place];
        let is_in_time = self.now.since(pending.since) < ledger.policy.recovery_timeout;
        if is_acting && std::mem::replace(&mut pending.published, term) != term {
            self.act(Action::Publish(Entry::Retract(key.clone()).encode()));
        }
        is_in_time
    }

    pub(super) fn check_retraction(&self) -> Step {
        match &self.outcalls.start_up.answered {
            Some(key) if self.history.ledger.current_key(key) != *key => {
                Err(Exit::Rebuild("a call of its start-up has failed, and is made again".into()))
            }
            _ => Ok(()),
        }
    }
}
