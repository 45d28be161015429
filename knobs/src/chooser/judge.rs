//! Says how the setting in force stands against the contract.

use serde::{Deserialize, Serialize};

use super::limits::{Margin, summarise};
use super::select::{Choice, Situation};
use super::streak::Streak;
use crate::{Contract, Measurement, Policy, Setting};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Judgement {
    pub contract: Contract,
    pub fallback: Option<String>,
    pub reason: String,
}

impl Judgement {
    fn new(contract: Contract, reason: String) -> Self {
        Self { contract, fallback: None, reason }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Judge {
    settled: Judgement,
    /// For how long the evidence has been worse (true) or better (false) than `settled`.
    worse: Streak<bool>,
    /// For how long replicas have been missing.
    short: Streak<bool>,
}

impl Judge {
    pub fn judge(&mut self, situation: &Situation, choice: Option<&Choice>, setting: &Setting) -> Judgement {
        let (policy, m) = (situation.model.policy, situation.model.m);
        let wanted = setting.processes();
        let short_for = self.short.observe(m.ready < wanted, m.time);
        // A missing replica counts as present while a supervisor may still be replacing it. After `recovery_timeout` it
        // counts against the contract.
        let counted =
            if m.supervised && short_for < policy.recovery_timeout { wanted } else { m.ready.clamp(1, wanted.max(1)) };
        let ready = format!("{} of {wanted} replicas ready", m.ready);
        let mut evidence = match choice {
            Some(choice) => by_knobs(situation, choice, setting, counted),
            None => Judgement::new(Contract::Met, ready.clone()),
        };
        if m.deadlines_missed > 0 {
            evidence =
                Judgement::new(Contract::Broken, format!("calls that missed their deadline: {}", m.deadlines_missed));
        }
        let settled = self.settle(evidence, policy, m);
        match m.ready {
            0 => Judgement::new(Contract::Broken, ready),
            _ if m.ready < wanted && settled.contract == Contract::Met => Judgement::new(Contract::AtRisk, ready),
            _ => settled,
        }
    }

    /// Moves to `at-risk` at once, but to any other state only when the evidence has lasted for `hold`.
    fn settle(&mut self, evidence: Judgement, policy: &Policy, m: &Measurement) -> Judgement {
        let (now, before) = (evidence.contract, self.settled.contract);
        if now == before || self.worse.observe(now > before, m.time) >= policy.hold {
            self.worse.end();
            self.settled = evidence;
        } else if now > before && before <= Contract::AtRisk {
            self.settled = Judgement::new(Contract::AtRisk, evidence.reason);
        }
        self.settled.clone()
    }
}

/// The first contract that the setting meets, both as expected and as measured.
fn by_knobs(situation: &Situation, choice: &Choice, setting: &Setting, processes: u32) -> Judgement {
    let mut shortfall = choice.shortfall.clone();
    for (name, knobs) in situation.model.policy.contracts().skip(choice.contract.unwrap_or(usize::MAX)) {
        let limits = situation.limits(knobs);
        let mut assessments = limits.measure();
        assessments.extend(limits.expect(setting, processes));
        let worst = assessments.iter().map(|assessment| assessment.margin).max().unwrap_or(Margin::Within);
        let reason = match worst {
            Margin::Within => format!("{setting} meets the knobs"),
            _ => summarise(assessments.iter().filter(|assessment| assessment.margin == worst)),
        };
        match (worst, name) {
            (Margin::Beyond, _) => shortfall = shortfall.or(Some(reason)),
            (_, Some(name)) => {
                let reason = format!("{}. Fallback {name:?} holds", shortfall.unwrap_or_default());
                return Judgement { contract: Contract::Degraded, fallback: Some(name.to_owned()), reason };
            }
            (Margin::Within, None) => return Judgement::new(Contract::Met, reason),
            (_, None) => return Judgement::new(Contract::AtRisk, reason),
        }
    }
    Judgement::new(Contract::Broken, shortfall.unwrap_or_default())
}
