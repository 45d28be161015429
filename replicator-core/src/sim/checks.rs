//! The promises, checked against what clients saw and what servers ended with. Nothing here knows the protocol.

use super::server::{Op, Sight, sight_of};
use crate::report::Report;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

#[derive(Debug)]
#[expect(dead_code, reason = "the details are for the failure message")]
pub enum Violation {
    Lost(Op),
    Doubled(Op),
    OutOfOrder(String),
    WrongValue(Op),
    Disagree(String),
    ClientError(String),
    /// A healthy replica was removed.
    Wronged(String),
    /// A server was given a time that is no host's, or that runs backwards although the hosts' clocks agree.
    WrongTime(String),
    Stuck(String),
}

/// One call, as its client saw it.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub op: Op,
    pub changes_state: bool,
    pub began: Duration,
    pub ended: Duration,
    pub saw: Sight,
    /// Oneways that were sent before it on its connection.
    pub after: Vec<Op>,
}

pub fn exactly_once(calls: &[Call], state: &[Op], relayed: &[Op]) -> Result<(), Violation> {
    let mut places = BTreeMap::new();
    for (place, op) in state.iter().enumerate() {
        if places.insert(*op, place).is_some() {
            return Err(Violation::Doubled(*op));
        }
    }
    for call in calls {
        let mut owed = call.after.iter().chain(call.changes_state.then_some(&call.op));
        if let Some(op) = owed.find(|op| !places.contains_key(op)) {
            return Err(Violation::Lost(*op));
        }
    }
    let mut seen = BTreeSet::new();
    relayed.iter().find(|op| !seen.insert(**op)).map_or(Ok(()), |op| Err(Violation::Doubled(*op)))
}

/// Each reply shows a prefix of the one final order, and a call that began after another ended sees no less.
pub fn one_order(calls: &[Call], state: &[Op]) -> Result<(), Violation> {
    for call in calls {
        let prefix = state.get(..call.saw.length as usize).filter(|prefix| sight_of(prefix) == call.saw);
        let is_right = prefix.is_some_and(|prefix| {
            (!call.changes_state || prefix.last() == Some(&call.op)) && call.after.iter().all(|op| prefix.contains(op))
        });
        if !is_right {
            return Err(Violation::OutOfOrder(format!("{call:?} is no part of the final order")));
        }
        if let Some(earlier) = calls.iter().find(|it| it.ended < call.began && it.saw.length > call.saw.length) {
            return Err(Violation::OutOfOrder(format!("{call:?} does not see {earlier:?}")));
        }
    }
    Ok(())
}

/// `is_current` says that a replica executes every request, and is no backup that may lag.
pub fn agreement<'a>(states: impl Iterator<Item = (&'a [Op], bool)>, newest: &[Op]) -> Result<(), Violation> {
    for (state, is_current) in states {
        if !newest.starts_with(state) || is_current && state != newest {
            return Err(Violation::Disagree(format!("one replica has {state:?}, another {newest:?}")));
        }
    }
    Ok(())
}

/// Holders at the same position have taken the same decisions.
pub fn same_decisions(reports: &[Report]) -> Result<(), Violation> {
    for (one, other) in reports.iter().flat_map(|one| reports.iter().map(move |other| (one, other))) {
        if (one.epoch, one.position) == (other.epoch, other.position)
            && (&one.decisions, &one.setting, one.style) != (&other.decisions, &other.setting, other.style)
        {
            return Err(Violation::Disagree(format!("{:?} against {:?}", one.decisions, other.decisions)));
        }
    }
    Ok(())
}
