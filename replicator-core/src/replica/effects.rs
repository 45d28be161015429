//! Gathering the effects of the replicas' servers. Any that the operator has not accepted breaks the contract.

use super::Replica;
use crate::effect::Effect;
use crate::ids::{Member, Token};
use crate::store::Store;
use crate::wire::Control;
use std::collections::BTreeSet;

/// For each replica. More would tell an operator nothing new.
const MAX_EFFECTS: usize = 16;

/// Those that this replica has reported.
#[derive(Default)]
pub struct Effects(BTreeSet<Effect>);

impl<S: Store> Replica<S> {
    fn is_accepted(&self, effect: &Effect) -> bool {
        let ledger = &self.history.ledger;
        let policy = if ledger.identity.is_some() { &ledger.policy } else { &self.options.policy };
        effect.is_listed(&policy.repeatable, &policy.unchecked)
    }

    /// False if the operator has accepted it.
    pub fn report_effect(&mut self, effect: Effect) -> bool {
        if self.is_accepted(&effect) {
            return false;
        }
        let mut own = std::mem::take(&mut self.effects.0);
        own.retain(|old| !self.is_accepted(old));
        // A server may have any number of files of its own, and those must not crowd out the rest.
        let has_room = own.iter().filter(|old| old.may_be_own == effect.may_be_own).count() < MAX_EFFECTS;
        if has_room && own.insert(effect.clone()) && self.is_serving() {
            self.publish(Control::Effect(effect));
        }
        self.effects.0 = own;
        true
    }

    /// The others may have missed them while it was out of step.
    pub(super) fn repeat_effects(&mut self) {
        for effect in self.effects.0.clone() {
            self.publish(Control::Effect(effect));
        }
    }

    pub(super) fn hear_effect(&mut self, from: Member, effect: Effect) {
        let Some(token) = self.roster.seat(from).map(|seat| seat.token) else { return };
        let mut effects = std::mem::take(&mut self.roster.outlook.effects);
        effects.retain(|(by, old)| self.is_seated(*by) && !self.is_accepted(old) && (*by, old) != (token, &effect));
        if effects.iter().filter(|(by, _)| *by == token).count() < 2 * MAX_EFFECTS {
            effects.push((token, effect));
        }
        self.roster.outlook.effects = effects;
    }

    /// Each that breaks the contract, in words.
    pub(super) fn effects(&self) -> Vec<String> {
        let all = || self.roster.outlook.effects.iter().filter(|(by, it)| self.is_seated(*by) && !self.is_accepted(it));
        let host = |token: Token| self.roster.seats.iter().find(|seat| seat.token == token).map(|seat| seat.host);
        let is_shared = |(by, effect): &&(Token, Effect)| {
            !effect.may_be_own || all().any(|(other, its)| other != by && host(*other) == host(*by) && its == effect)
        };
        let effects: BTreeSet<_> = all().filter(is_shared).map(|(_, effect)| effect.describe()).collect();
        effects.into_iter().take(MAX_EFFECTS).collect()
    }

    /// Why they break the contract, if there are any.
    pub(super) fn breach(&self) -> Option<String> {
        let effects = self.effects();
        let more = effects.len().checked_sub(1)?;
        Some(if more == 0 { effects[0].clone() } else { format!("{} (and {more} more)", effects[0]) })
    }
}
