//! Which rules apply now.

use serde::{Deserialize, Serialize};

use super::streak::Streak;
use crate::{Measurement, Overrides, Policy, Rule};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct RuleState {
    /// The rule itself and not its index, so that after a change of policy its state cannot pass to another rule.
    rule: Rule,
    applies: bool,
    beyond: Streak<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Rules(Vec<RuleState>);

impl Rules {
    /// Returns the comparisons of the rules that began or ceased to apply.
    pub fn observe(&mut self, policy: &Policy, m: &Measurement) -> Vec<String> {
        let mut turned = Vec::new();
        let watch = |rule: &Rule| {
            let known = self.0.iter().find(|watch| watch.rule == *rule).cloned();
            let mut watch =
                known.unwrap_or(RuleState { rule: rule.clone(), applies: false, beyond: Streak::default() });
            let (beyond, comparison) = rule.test(m);
            if watch.beyond.observe(beyond, m.time) >= rule.hold && watch.applies != beyond {
                watch.applies = beyond;
                turned.push(comparison);
            }
            watch
        };
        self.0 = policy.rules.iter().map(watch).collect();
        turned
    }

    pub fn applying(&self) -> impl Iterator<Item = &Rule> {
        self.0.iter().filter(|watch| watch.applies).map(|watch| &watch.rule)
    }

    /// The overrides in force: the operator's first, then each applying rule's in order, except those that would make
    /// an impossible setting.
    pub fn held(&self, policy: &Policy, overrides: &Overrides) -> Overrides {
        self.applying().fold(overrides.clone(), |held, rule| {
            let with_rule = held.or(&rule.set);
            if policy.check(&with_rule.over(&policy.setting)).is_ok() { with_rule } else { held }
        })
    }
}
