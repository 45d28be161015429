//! Lists the candidate settings, lets each knob strike some out, and picks among the rest.

use super::latencies::Latencies;
use super::limits::{Assessment, Evaluator, Knob, show_clients, summarise};
use super::model::Model;
use crate::{Knobs, MAX_REPLICAS, Overrides, Setting, StateSource, Style};

/// From the least work for each request to the most.
const BY_PRICE: [Style; 5] = [Style::ColdPassive, Style::WarmPassive, Style::SemiActive, Style::Active, Style::Voting];

pub(super) struct Candidate {
    pub setting: Setting,
    pub assessments: Vec<Assessment>,
}

impl Candidate {
    pub fn fits(&self) -> bool {
        !self.assessments.iter().any(Assessment::disqualifies)
    }

    pub fn objections(&self) -> String {
        summarise(self.assessments.iter().filter(|assessment| assessment.disqualifies()))
    }

    /// For each knob, whether it strikes this candidate out. Less is better.
    pub fn disqualified_by(&self) -> [bool; 4] {
        Knob::ALL
            .map(|knob| self.assessments.iter().any(|assessment| assessment.knob == knob && assessment.disqualifies()))
    }
}

pub(super) struct Choice {
    pub setting: Setting,
    /// Which contract it meets: 0 for the knobs, then the fallbacks. `None` if it meets none.
    pub contract: Option<usize>,
    pub reason: String,
    /// Why the knobs themselves cannot be met, if so.
    pub shortfall: Option<String>,
}

/// Everything that a choice depends on.
pub(super) struct Situation<'a> {
    pub model: Model<'a>,
    pub latencies: &'a Latencies,
    /// What an operator or a rule holds.
    pub held: &'a Overrides,
    pub current: &'a Setting,
}

impl<'a> Situation<'a> {
    pub fn limits(&self, knobs: &'a Knobs) -> Evaluator<'a> {
        Evaluator::new(knobs, self.model, self.latencies)
    }

    fn own(&self) -> Setting {
        self.held.over(&self.model.policy.setting)
    }

    /// The whole setting for a style and a count.
    fn setting(&self, knobs: &Knobs, style: Style, replicas: u32) -> Setting {
        let mut setting = Setting { style, replicas, ..self.own() };
        let replays_interval = style == Style::WarmPassive || self.model.policy.state == StateSource::Checkpointable;
        if let Some(max_outage) = knobs.real_time.as_ref().and_then(|knob| knob.max_outage)
            && style.is_passive()
            && replays_interval
        {
            setting.checkpoint_interval = self.model.checkpoint_interval(
                max_outage,
                setting.checkpoint_interval,
                self.current.checkpoint_interval,
            );
        }
        self.held.over(&setting)
    }

    /// Why a style and count are out of the question whatever the knobs say.
    pub fn barred(&self, style: Style, replicas: u32) -> Option<String> {
        let own = self.own();
        if self.held.style.is_some_and(|held| held != style) || self.held.replicas.is_some_and(|held| held != replicas)
        {
            return Some(format!("{} is held", self.held.describe().join(" ")));
        }
        if style == Style::ColdPassive && own.style != style && !self.model.m.supervised {
            return Some("cold-passive needs `mead up`".to_owned());
        }
        self.model.policy.check(&Setting { style, replicas, ..own }).err()
    }

    /// Every style and count. Counts below the service's own are included only if `faults` or `availability` decides
    /// the count.
    fn all_shapes(&self, knobs: &Knobs) -> Vec<(Style, u32)> {
        let own = self.own();
        let decides_count = knobs.faults.is_some() || knobs.availability.is_some();
        let fewest = if decides_count { 1 } else { own.processes() };
        // `replicas` means nothing to cold-passive, so it stays as it was given.
        let cold = if own.style == Style::ColdPassive { own.replicas } else { self.held.replicas.unwrap_or(1) };
        let running = BY_PRICE[1..].iter().flat_map(|style| (fewest..=MAX_REPLICAS).map(|replicas| (*style, replicas)));
        running.chain((fewest == 1).then_some((Style::ColdPassive, cold))).collect()
    }

    fn assess(&self, limits: &Evaluator, shapes: Vec<(Style, u32)>) -> Vec<Candidate> {
        let allowed = shapes.into_iter().filter(|&(style, replicas)| self.barred(style, replicas).is_none());
        let settings = allowed.map(|(style, replicas)| self.setting(limits.knobs, style, replicas));
        settings
            .map(|setting| Candidate { assessments: limits.expect(&setting, setting.processes()), setting })
            .collect()
    }

    pub fn candidates(&self, limits: &Evaluator) -> Vec<Candidate> {
        let shapes = match limits.knobs.scalability {
            Some(_) => limits.rows.iter().map(|row| (row.style, row.replicas)).collect(),
            None => self.all_shapes(limits.knobs),
        };
        self.assess(limits, shapes)
    }

    /// The candidates, and also the present setting and those that the profile lacks.
    pub fn everything(&self, limits: &Evaluator) -> Vec<Candidate> {
        let present = self.held.over(self.current);
        let mut shapes = self.all_shapes(limits.knobs);
        shapes.extend(limits.rows.iter().map(|row| (row.style, row.replicas)));
        shapes.push((present.style, present.replicas));
        self.assess(limits, shapes)
    }

    /// Orders the settings that fit a contract; the least wins.
    fn preference(&self, limits: &Evaluator, setting: &Setting) -> (u32, u32, u64, usize) {
        let own = self.own();
        let price = BY_PRICE.iter().position(|style| *style == setting.style).unwrap_or_default();
        let other_style = u32::from(setting.style != own.style);
        if let Some(cost) = limits.cost(setting) {
            // Costs are not negative, so their bits order as they do.
            (MAX_REPLICAS - setting.replicas, 0, cost.to_bits(), price)
        } else if limits.knobs.availability.is_some() {
            (setting.processes(), 0, 0, price)
        } else if limits.knobs.faults.is_some() {
            (other_style, setting.processes(), 0, price)
        } else {
            (setting.processes().abs_diff(own.processes()), other_style, 0, price)
        }
    }

    /// The best setting for a contract. A fallback keeps what it can of the knobs that it leaves out.
    fn best(&self, limits: &Evaluator, main: &Evaluator) -> Option<Candidate> {
        let given_up = |setting: &Setting| {
            let assessments = main.expect(setting, setting.processes());
            Knob::ALL
                .map(|knob| !knob.is_in(limits.knobs) && assessments.iter().any(|f| f.knob == knob && f.disqualifies()))
        };
        let fitting = self.candidates(limits).into_iter().filter(Candidate::fits);
        fitting.min_by_key(|candidate| (given_up(&candidate.setting), self.preference(limits, &candidate.setting)))
    }

    /// Why nothing fits, told by the setting that comes nearest.
    fn shortfall(&self, limits: &Evaluator) -> String {
        let nearest = self.candidates(limits).into_iter().min_by_key(|candidate| {
            let cost = limits.cost(&candidate.setting).map(f64::to_bits);
            (candidate.disqualified_by(), cost, self.preference(limits, &candidate.setting))
        });
        let load = self.load(limits);
        match nearest {
            Some(nearest) => {
                format!("no setting meets the knobs{load}; with {}, {}", nearest.setting, nearest.objections())
            }
            None if self.held.is_empty() => format!("no setting in the profile can work{load}"),
            None => format!("no setting with {} is measured{load}", self.held.describe().join(" ")),
        }
    }

    fn load(&self, limits: &Evaluator) -> String {
        if limits.rows.is_empty() { String::new() } else { format!(" at {}", show_clients(self.model.m.clients)) }
    }

    fn explain(&self, limits: &Evaluator, winner: &Candidate) -> String {
        let Candidate { setting, assessments } = winner;
        let why = match limits.cost(setting) {
            Some(cost) => {
                format!("has the most replicas that fit{}, and of those the least cost ({cost:.3})", self.load(limits))
            }
            None if limits.knobs.availability.is_some() => "is the cheapest setting that fits".to_owned(),
            None => "is the nearest to the service's own setting that fits".to_owned(),
        };
        let evidence = if assessments.is_empty() { String::new() } else { format!(": {}", summarise(assessments)) };
        format!("{setting} {why}{evidence}")
    }

    /// The setting to use when no contract can be met. It differs from the present one only if that meets a more
    /// important knob.
    fn best_effort(&self, main: &Evaluator) -> Setting {
        let present = self.held.over(self.current);
        let best = self.everything(main).into_iter().min_by_key(|candidate| {
            let Setting { style, replicas, .. } = candidate.setting;
            (candidate.disqualified_by(), style != present.style, replicas.abs_diff(present.replicas))
        });
        best.map_or_else(|| self.own(), |candidate| candidate.setting)
    }

    /// The best setting under the first contract that can be met.
    pub fn choose(&self) -> Choice {
        let policy = self.model.policy;
        let main = self.limits(&policy.knobs);
        let mut shortfall = None;
        for (index, (name, knobs)) in policy.contracts().enumerate() {
            let limits = self.limits(knobs);
            let Some(winner) = self.best(&limits, &main) else {
                shortfall.get_or_insert_with(|| self.shortfall(&limits));
                continue;
            };
            let mut reason = self.explain(&limits, &winner);
            if let Some((name, shortfall)) = name.zip(shortfall.as_ref()) {
                reason = format!("{shortfall}. Under fallback {name:?}, {reason}");
            }
            return Choice { setting: winner.setting, contract: Some(index), reason, shortfall };
        }
        Choice {
            setting: self.best_effort(&main),
            contract: None,
            reason: shortfall.clone().unwrap_or_default(),
            shortfall,
        }
    }
}
