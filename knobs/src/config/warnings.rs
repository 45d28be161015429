//! What a file may say but probably does not mean.

use super::{Config, EngineConfig, Service};
use crate::chooser::contradictions;
use crate::{Delivery, EngineKind, Policy, StateSource, Style, Threshold, show_size};

pub(super) fn of(config: &Config) -> Vec<String> {
    let mut warnings: Vec<String> = engine(&config.engine).into_iter().map(|text| format!("engine: {text}")).collect();
    for entry in &config.services {
        let found = [service(entry), rules(&entry.policy), contradictions(&entry.policy)];
        warnings.extend(found.into_iter().flatten().map(|text| format!("service {}: {text}", entry.name)));
    }
    warnings
}

fn engine(engine: &EngineConfig) -> Vec<String> {
    let mut warnings = Vec::new();
    let kind = engine.kind;
    if kind == EngineKind::Local {
        if engine.hosts.len() > 1 || engine.delivery != Delivery::Agreed {
            warnings.push("the local engine serves one host and ignores hosts and delivery; set kind".to_owned());
        }
        return warnings;
    }
    if engine.key_file.is_none() {
        warnings.push(format!("no key_file, so anyone who reaches the {kind} daemon can take part in a service"));
    }
    if engine.hosts.len() == 2 {
        warnings
            .push("with two hosts, losing either leaves no majority; add a third, which may be a witness".to_owned());
    }
    warnings
}

fn service(service: &Service) -> Vec<String> {
    let Service { policy, limits, .. } = service;
    let mut warnings = Vec::new();
    let may_be = |style| policy.setting.style == style || policy.rules.iter().any(|rule| rule.set.style == Some(style));
    let masks_values = policy.contracts().any(|(_, knobs)| knobs.faults.is_some_and(|faults| faults.value > 0));
    if (may_be(Style::Voting) || masks_values) && service.idl.is_empty() {
        warnings.push(
            "voting without idl compares only status, length and exception id; add idl = [\"FILE.idl\"]".to_owned(),
        );
    }
    if may_be(Style::ColdPassive) && service.command.is_none() {
        warnings.push("cold-passive without a command: nothing can start the next process; add command".to_owned());
    }
    if (policy.max_age.is_some() || policy.max_memory.is_some()) && service.command.is_none() {
        warnings.push("max_age and max_memory replace replicas, which needs a command; add one".to_owned());
    }
    if service.checkpoint_object.is_some() && policy.state != StateSource::Checkpointable {
        warnings.push(format!(
            "state = \"{}\" never calls the checkpoint object's get_state; set state = \"checkpointable\"",
            policy.state
        ));
    }
    if policy.read_only.iter().any(|glob| glob == "*") && policy.state != StateSource::None {
        warnings.push(
            "read_only = \"*\" logs nothing, so a new replica starts empty; set state = \"none\" if that is meant"
                .to_owned(),
        );
    }
    if limits.max_message > limits.max_unfinished {
        let (message, unfinished) = (show_size(limits.max_message), show_size(limits.max_unfinished));
        warnings.push(format!(
            "max_message = {message} is above max_unfinished = {unfinished}, which stops such a message first"
        ));
    }
    warnings
}

/// Rules that can apply together and then set one key to two values.
fn rules(policy: &Policy) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, later) in policy.rules.iter().enumerate() {
        for earlier in policy.rules[..index].iter().filter(|earlier| earlier.metric == later.metric) {
            let clash = match (earlier.threshold, later.threshold) {
                (Threshold::Above(low), Threshold::Below(high)) | (Threshold::Below(high), Threshold::Above(low)) => {
                    low < high
                }
                // The narrower rule first makes a ladder; the wider first hides the other.
                (Threshold::Above(first), Threshold::Above(second)) => first <= second,
                (Threshold::Below(first), Threshold::Below(second)) => first >= second,
            };
            if clash && earlier.set.or(&later.set) != later.set.or(&earlier.set) {
                warnings.push(format!(
                    "rules ({earlier}) and ({later}) contradict each other; where both apply, the first wins"
                ));
            }
        }
    }
    warnings
}
