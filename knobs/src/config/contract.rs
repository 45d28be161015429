//! A service's knobs, fallbacks and rules.

use std::path::PathBuf;

use super::keys;
use super::tree::{Node, Result, Table};
use crate::words::fold;
use crate::{
    Availability, Fallback, Faults, Knobs, MAX_REPLICAS, Metric, Overrides, Policy, Profile, RealTime, Rule,
    Scalability, Threshold, parse_bandwidth, parse_duration, parse_share, parse_size,
};

pub(super) fn read(service: &Table, policy: &mut Policy) -> Result<()> {
    if let Some(table) = service.read("knobs", |node| node.table(keys::KNOB))? {
        policy.knobs = knobs(&table, None)?;
        policy.hold = table.read("hold", |node| node.with(parse_duration))?.unwrap_or(policy.hold);
    }
    for node in service.get("fallback").map(Node::items).unwrap_or_default() {
        policy.fallbacks.push(fallback(&node, policy)?);
    }
    policy.rules = service.list("rule", |node| rule(node, policy))?;
    Ok(())
}

/// The file that the service's own `scalability` knob names.
pub(super) fn profile_path(service: &Table) -> Result<Option<PathBuf>> {
    let Some(knobs) = service.read("knobs", |node| node.table(keys::KNOB))? else { return Ok(None) };
    knobs.read("scalability", |node| node.table(keys::SCALABILITY)?.blame("profile").path())
}

/// Holds those of `keys` that the table has.
pub(super) fn assign(overrides: &mut Overrides, table: &Table, keys: &[&str]) -> Result<()> {
    for key in keys {
        table.read(key, |node| node.with(|value| overrides.set(key, Some(value))))?;
    }
    Ok(())
}

fn fallback(node: &Node, policy: &Policy) -> Result<Fallback> {
    let table = node.table(keys::FALLBACK)?;
    if policy.knobs.is_empty() {
        return Err(node.error("there is no contract to fall back from; add [service.NAME.knobs]"));
    }
    let name = table.read("name", Node::scalar)?.unwrap_or_else(|| format!("fallback {}", policy.fallbacks.len() + 1));
    if name.contains(char::is_control) || policy.fallbacks.iter().any(|earlier| earlier.name == name) {
        return Err(table.blame("name").error(format!("{name:?} is taken or cannot be shown; choose another name")));
    }
    let profile = policy.knobs.scalability.as_ref().map(|knob| &knob.profile);
    Ok(Fallback { name, knobs: knobs(&table, profile)? })
}

fn knobs(table: &Table, profile: Option<&Profile>) -> Result<Knobs> {
    Ok(Knobs {
        scalability: table.read("scalability", |node| scalability(node, profile))?,
        availability: table.read("availability", availability)?,
        real_time: table.read("real_time", real_time)?,
        faults: table.read("faults", faults)?,
    })
}

fn scalability(node: &Node, inherited: Option<&Profile>) -> Result<Scalability> {
    let table = node.table(keys::SCALABILITY)?;
    let max_latency = table.require("max_latency", "\"7ms\"")?.time()?;
    let max_bandwidth = table.require("max_bandwidth", "\"3MB/s\"")?.with(parse_bandwidth)?;
    if max_bandwidth <= 0.0 {
        return Err(table.blame("max_bandwidth").error("a bandwidth of zero cannot work; give a larger one"));
    }
    let weight =
        |text: &str| parse_share(text).ok().filter(|w| *w <= 1.0).ok_or(format!("{text:?} is not from 0 to 1"));
    let latency_weight = table.read("latency_weight", |node| node.with(weight))?.unwrap_or(0.5);
    let profile = match (table.get("profile"), inherited) {
        (None, Some(profile)) => profile.clone(),
        _ => profile(table.require("profile", "\"bank.csv\", which `mead profile` writes")?)?,
    };
    Ok(Scalability { max_latency, max_bandwidth, latency_weight, profile })
}

fn profile(node: &Node) -> Result<Profile> {
    let path = node.path()?;
    if !node.source.with_profiles {
        return Ok(Profile::default());
    }
    if !path.exists() {
        let message = format!("{} does not exist; run `mead profile` to measure it", path.display());
        return Err(node.error(message));
    }
    Profile::load(&path)
}

fn availability(node: &Node) -> Result<Availability> {
    let table = node.table(&["target", "replica_mtbf"])?;
    let target = table.require("target", "\"99.999%\"")?.with(|text| match parse_share(text)? {
        share if share > 0.0 && share < 1.0 => Ok(share),
        _ => Err(format!("{text:?} cannot be a target; give one above 0% and below 100%")),
    })?;
    Ok(Availability { target, replica_mtbf: table.read("replica_mtbf", Node::time)? })
}

fn percentile(text: &str) -> std::result::Result<f64, String> {
    match text.trim_start_matches(['p', 'P']).trim_end_matches('%').trim().parse::<f64>() {
        Ok(percent) if percent > 1.0 && percent <= 100.0 => Ok(percent),
        _ => Err(format!("{text:?} is not a percentile above 1 and up to 100; write it as in 99 or 99.9")),
    }
}

fn real_time(node: &Node) -> Result<RealTime> {
    let table = node.table(&["deadline", "percentile", "max_outage"])?;
    let knob = RealTime {
        deadline: table.read("deadline", Node::time)?,
        percentile: table.read("percentile", |node| node.with(percentile))?.unwrap_or(99.0),
        max_outage: table.read("max_outage", Node::time)?,
    };
    if knob.deadline.is_none() && knob.max_outage.is_none() {
        return Err(node.error("asks for nothing; add deadline = \"5ms\" or max_outage = \"200ms\""));
    }
    Ok(knob)
}

fn faults(node: &Node) -> Result<Faults> {
    let table = node.table(&["crash", "value"])?;
    if table.get("crash").or(table.get("value")).is_none() {
        return Err(node.error("asks for nothing; add crash = 1 or value = 1"));
    }
    let count = |key| table.read(key, |node| node.count(0, MAX_REPLICAS - 1)).map(Option::unwrap_or_default);
    Ok(Faults { crash: count("crash")?, value: count("value")? })
}

fn rule(node: &Node, policy: &Policy) -> Result<Rule> {
    let table = node.table(keys::RULE)?;
    let metric = table.require("metric", "\"request_rate\"")?.word()?;
    let limit = |node: &Node| node.with(|text| quantity(metric, text));
    let threshold = match (table.get("above"), table.get("below")) {
        (Some(above), None) => Threshold::Above(limit(above)?),
        (None, Some(below)) => Threshold::Below(limit(below)?),
        (Some(_), Some(below)) => return Err(below.key_error("a rule has above or below, not both; write two rules")),
        (None, None) => return Err(node.error("the rule has no threshold; add above = 500 or below = 500")),
    };
    let hold = table.read("hold", |node| node.with(parse_duration))?.unwrap_or(policy.hold);
    let changes = table.require("set", "{ style = \"active\" }")?.table(keys::SET)?;
    let mut set = Overrides::default();
    assign(&mut set, &changes, &keys::SET[..keys::SET.len() - 1])?;
    changes
        .read("checkpoint", |node| assign(&mut set, &node.table(&["interval", "every"])?, &["interval", "every"]))?;
    if set.is_empty() {
        return Err(changes.node.error("sets nothing; write it as in { style = \"active\" }"));
    }
    policy.check(&set.over(&policy.setting)).map_err(|why| changes.node.error(why))?;
    Ok(Rule { metric, threshold, hold, set })
}

/// A threshold, in the unit in which its metric is measured.
fn quantity(metric: Metric, text: &str) -> std::result::Result<f64, String> {
    match metric {
        Metric::Latency => parse_duration(text).map(|time| time.as_secs_f64()),
        Metric::Bandwidth => parse_bandwidth(text),
        Metric::Memory => parse_size(text).map(|bytes| bytes as f64),
        Metric::Cpu => parse_share(text),
        Metric::RequestRate | Metric::Clients => {
            let digits = text.split_once('/').filter(|(_, per)| fold(per) == "s").map_or(text, |(digits, _)| digits);
            let number = digits.trim().parse::<f64>().ok().filter(|n| n.is_finite() && *n >= 0.0);
            number.ok_or_else(|| format!("{text:?} is not a count; write a plain number, as in 500"))
        }
    }
}
