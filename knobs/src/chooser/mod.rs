//! Turns measurements and policy into a setting, without flapping.

mod judge;
mod latencies;
mod limits;
mod model;
mod plan;
mod rules;
mod select;
mod streak;

use serde::{Deserialize, Serialize};

pub(crate) use plan::contradictions;
pub use plan::{Loser, PlanRow, plan};

use crate::{Contract, Measurement, Overrides, Policy, Setting, Style};
use judge::{Judge, Judgement};
use latencies::Latencies;
use model::Model;
use rules::Rules;
use select::Situation;
use streak::Streak;

/// A setting that has been unwanted for this many times `hold` is left, even if the wanted one keeps changing.
const MAX_HOLDS: u32 = 3;

/// What one measurement leads to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// The setting to put in force, and why.
    pub change: Option<(Setting, String)>,
    pub contract: Contract,
    /// The fallback that holds, when the contract is degraded.
    pub fallback: Option<String>,
    /// Why the contract is in that state.
    pub reason: String,
    /// What the operator must do, because it needs processes that nothing can start.
    pub advice: Option<String>,
}

/// The memory between decisions. Equal choosers that get equal inputs stay equal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Chooser {
    rules: Rules,
    latencies: Latencies,
    judge: Judge,
    /// The operator's overrides and the service's own setting at the last step.
    orders: Option<(Overrides, Setting)>,
    wanted: Streak<Setting>,
    unwanted: Streak<Setting>,
}

impl Chooser {
    /// Takes one monitor interval's measurement, which was made under `current`.
    pub fn step(&mut self, policy: &Policy, overrides: &Overrides, current: &Setting, m: &Measurement) -> Verdict {
        let turned = self.rules.observe(policy, m);
        let held = self.rules.held(policy, overrides);
        if policy.contracts().any(|(_, knobs)| knobs.real_time.is_some()) {
            self.latencies.observe(current, m);
        }
        let urgent_reason = self.urgent_reason(policy, overrides, current, &turned);

        let situation = Situation { model: Model { policy, m }, latencies: &self.latencies, held: &held, current };
        let choice = (!policy.knobs.is_empty()).then(|| situation.choose());
        let goal = choice.as_ref().map_or_else(|| held.over(&policy.setting), |choice| choice.setting.clone());
        let next = if overrides.style.is_some() { goal.clone() } else { reachable(&goal, policy, current, m) };

        let has_held = self.wanted.observe(next.clone(), m.time) >= policy.hold;
        if next == *current {
            self.unwanted.end();
        }
        let overdue =
            next != *current && self.unwanted.observe(current.clone(), m.time) >= policy.hold.saturating_mul(MAX_HOLDS);
        let reason = match (urgent_reason, &choice) {
            (Some(urgent_reason), Some(choice)) => Some(format!("{urgent_reason}; {}", choice.reason)),
            (Some(urgent_reason), None) => Some(urgent_reason),
            (None, Some(choice)) => {
                (has_held || overdue || held.over(current) != *current).then(|| choice.reason.clone())
            }
            (None, None) => Some(self.default_reason()),
        };
        let change = reason.filter(|_| next != *current && policy.check(&next).is_ok()).map(|reason| (next, reason));

        let in_force = change.as_ref().map_or(current, |(setting, _)| setting);
        let Judgement { contract, fallback, reason } = self.judge.judge(&situation, choice.as_ref(), in_force);
        let advice = advice(in_force, m);
        Verdict { change, contract, fallback, reason, advice }
    }

    /// The reason for a change that does not wait for `hold`: the operator changed something, or a rule, which has a
    /// `hold` of its own, began or ceased to apply.
    fn urgent_reason(
        &mut self,
        policy: &Policy,
        overrides: &Overrides,
        current: &Setting,
        turned: &[String],
    ) -> Option<String> {
        let before = self.orders.replace((overrides.clone(), policy.setting.clone()));
        let (overridden, own) = before.unwrap_or_else(|| (overrides.clone(), policy.setting.clone()));
        if overrides.over(current) != *current {
            Some(format!("set by hand: {}", overrides.describe().join(" ")))
        } else if !turned.is_empty() {
            Some(turned.join(", "))
        } else if overridden != *overrides {
            Some("what is set by hand changed".to_owned())
        } else {
            (own != policy.setting).then(|| "the service's own setting changed".to_owned())
        }
    }

    /// Why a service without knobs has the setting that it has.
    fn default_reason(&self) -> String {
        let rules: Vec<String> = self.rules.applying().map(|rule| format!("rule {rule}")).collect();
        if rules.is_empty() { "the service's own setting".to_owned() } else { rules.join(", ") }
    }
}

/// The goal, or a step towards it: a vote among too few replicas would stop the service.
fn reachable(goal: &Setting, policy: &Policy, current: &Setting, m: &Measurement) -> Setting {
    let chosen_for_it = goal.style == Style::Voting && ![current.style, policy.setting.style].contains(&Style::Voting);
    if chosen_for_it && m.ready <= goal.replicas / 2 {
        Setting { style: Style::Active, ..goal.clone() }
    } else {
        goal.clone()
    }
}

fn advice(setting: &Setting, m: &Measurement) -> Option<String> {
    let missing = setting.processes().saturating_sub(m.ready);
    (missing > 0 && !m.supervised).then(|| {
        let plural = if missing == 1 { "" } else { "s" };
        format!("start {missing} more replica{plural}, or run `mead up`: {setting} is wanted, with {} ready", m.ready)
    })
}
