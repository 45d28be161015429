//! Turns measurements and policy into a setting.
use crate::{Contract, Measurement, Overrides, Policy, Setting};
use serde::{Deserialize, Serialize};
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Chooser {}
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub change: Option<(Setting, String)>,
    pub contract: Contract,
    pub fallback: Option<String>,
    pub reason: String,
    pub advice: Option<String>,
}
impl Chooser {
    pub fn step(&mut self, policy: &Policy, overrides: &Overrides, current: &Setting, m: &Measurement) -> Verdict {
        let wanted = overrides.over(&policy.setting);
        let contract = if m.ready >= current.processes() { Contract::Met } else { Contract::AtRisk };
        let reason = format!("{} of {} replicas ready", m.ready, current.processes());
        Verdict {
            change: (wanted != *current).then(|| (wanted, "the service's own setting".to_owned())),
            contract,
            reason,
            ..Verdict::default()
        }
    }
}
