//! What the knobs would choose, worked out before anything runs.

use serde::Serialize;

use super::latencies::Latencies;
use super::limits::{Evaluator, Knob};
use super::model::Model;
use super::select::{Candidate, Situation};
use crate::{Knobs, Measurement, Overrides, Policy, Setting, Style};

/// The choice for one number of clients.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PlanRow {
    /// Zero stands for any number, in the one row of a service without a profile.
    pub clients: u32,
    /// Whether the knobs themselves can be met.
    pub feasible: bool,
    /// The fallback that is taken instead.
    pub fallback: Option<String>,
    /// `None`, like `replicas`, when no contract can be met.
    pub style: Option<Style>,
    pub replicas: Option<u32>,
    /// `None`, like the next two, without a row in the profile.
    pub cost: Option<f64>,
    pub latency_us: Option<f64>,
    pub bandwidth_mb_s: Option<f64>,
    pub reason: String,
    /// The profile's other rows for this number of clients.
    pub lost: Vec<Loser>,
}

/// A row of the profile that was not chosen.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Loser {
    pub style: Style,
    pub replicas: u32,
    pub latency_us: f64,
    pub bandwidth_mb_s: f64,
    pub cost: f64,
    /// Whether it meets the knobs, and lost only to a better row.
    pub feasible: bool,
    pub reason: String,
}

/// Runs `look` on a supervised service of which nothing is known but its number of clients.
fn imagine<T>(policy: &Policy, held: &Overrides, clients: u32, look: impl FnOnce(&Situation) -> T) -> T {
    let m = Measurement { clients, supervised: true, ..Measurement::default() };
    look(&Situation {
        model: Model { policy, m: &m },
        latencies: &Latencies::default(),
        held,
        current: &policy.setting,
    })
}

fn client_counts(knobs: &Knobs) -> Vec<u32> {
    knobs.scalability.as_ref().map_or(vec![0], |knob| knob.profile.client_counts())
}

/// One row for each number of clients in the profile.
pub fn plan(policy: &Policy) -> Vec<PlanRow> {
    client_counts(&policy.knobs)
        .into_iter()
        .map(|clients| imagine(policy, &Overrides::default(), clients, row))
        .collect()
}

fn row(situation: &Situation) -> PlanRow {
    let Model { policy, m } = situation.model;
    let choice = situation.choose();
    let limits = situation.limits(&policy.knobs);
    let winner = choice.contract.map(|_| &choice.setting);
    let measured = winner.and_then(|setting| limits.row(setting));
    PlanRow {
        clients: m.clients,
        feasible: choice.contract == Some(0),
        fallback: choice.contract.and_then(|index| policy.contracts().nth(index)?.0).map(str::to_owned),
        style: winner.map(|setting| setting.style),
        replicas: winner.map(|setting| setting.replicas),
        cost: winner.and_then(|setting| limits.cost(setting)),
        latency_us: measured.map(|row| row.latency_us),
        bandwidth_mb_s: measured.map(|row| row.bandwidth_mb_s),
        lost: losers(situation, &limits, winner),
        reason: if policy.knobs.is_empty() { "no knobs: the service's own setting".to_owned() } else { choice.reason },
    }
}

fn losers(situation: &Situation, limits: &Evaluator, winner: Option<&Setting>) -> Vec<Loser> {
    let Some(knob) = &limits.knobs.scalability else { return Vec::new() };
    let candidates = situation.candidates(limits);
    let (most, least) = winner.map_or((0, None), |setting| (setting.replicas, limits.cost(setting)));
    let others = limits.rows.iter().filter(|row| winner.and_then(|setting| limits.row(setting)) != Some(row));
    let loser = |row: &crate::ProfileRow| {
        let cost = knob.cost(row.latency_us, row.bandwidth_mb_s);
        let candidate = candidates.iter().find(|candidate| limits.row(&candidate.setting) == Some(row));
        let reason = match candidate {
            None => situation.barred(row.style, row.replicas).unwrap_or_default(),
            Some(candidate) if !candidate.fits() => candidate.objections(),
            Some(_) if row.replicas < most => format!("fewer replicas than {most}"),
            Some(_) if Some(cost) == least => "the same cost, but more work for each request".to_owned(),
            Some(_) => format!("cost {cost:.3} is above {:.3}", least.unwrap_or_default()),
        };
        Loser {
            style: row.style,
            replicas: row.replicas,
            latency_us: row.latency_us,
            bandwidth_mb_s: row.bandwidth_mb_s,
            cost,
            feasible: candidate.is_some_and(Candidate::fits),
            reason,
        }
    };
    others.map(loser).collect()
}

/// Names the knobs that no setting can meet together, and the rules that work against them.
pub(crate) fn contradictions(policy: &Policy) -> Vec<String> {
    let mut found = Vec::new();
    for (name, knobs) in policy.contracts().filter(|(_, knobs)| !knobs.is_empty()) {
        let alone = Policy { knobs: knobs.clone(), fallbacks: Vec::new(), ..policy.clone() };
        let label = name.map(|name| format!("fallback {name:?}: ")).unwrap_or_default();
        let counts = client_counts(knobs);
        let failing = |held: &Overrides| -> Vec<u32> {
            counts
                .iter()
                .copied()
                .filter(|clients| imagine(&alone, held, *clients, |s| s.choose().contract.is_none()))
                .collect()
        };
        let unmet = failing(&Overrides::default());
        if let Some(first) = unmet.first() {
            let (culprits, why) = imagine(&alone, &Overrides::default(), *first, |s| (culprits(s), s.choose().reason));
            let later: Vec<String> = unmet[1..].iter().map(u32::to_string).collect();
            let also = if later.is_empty() {
                String::new()
            } else {
                format!(" (nor does any at {} clients)", later.join(", "))
            };
            found.push(format!("{label}{culprits}: {why}{also}"));
        }
        for rule in policy.rules.iter().filter(|_| name.is_none() && unmet.len() < counts.len()) {
            if failing(&rule.set).len() == counts.len() {
                let why = imagine(&alone, &rule.set, counts[0], |s| s.choose().reason);
                found.push(format!("rule ({rule}) contradicts the knobs: while it applies, {why}"));
            }
        }
    }
    found
}

/// The smallest set of knobs that between them strike out every candidate.
fn culprits(situation: &Situation) -> String {
    let knobs = &situation.model.policy.knobs;
    let limits = situation.limits(knobs);
    let struck: Vec<[bool; 4]> = situation.everything(&limits).iter().map(Candidate::disqualified_by).collect();
    let members = |set: u8| (0..Knob::ALL.len()).filter(move |knob| set & (1 << knob) != 0);
    let sets = (1..16_u8).filter(|set| members(*set).all(|knob| Knob::ALL[knob].is_in(knobs)));
    let smallest = sets
        .filter(|set| struck.iter().all(|by| members(*set).any(|knob| by[knob])))
        .min_by_key(|set| set.count_ones());
    let names: Vec<&str> = members(smallest.unwrap_or_default()).map(|knob| Knob::ALL[knob].name()).collect();
    match names[..] {
        [one] => format!("{one} cannot be met"),
        _ => format!("{} contradict each other", names.join(" and ")),
    }
}
