//! What a holder tells callers and operators about the service.

use super::{Phase, Replica};
use crate::ids::Now;
use crate::ledger::push_bounded;
use crate::report::{Decision, EventKind, HostReport, ReplicaReport, Report, Role, SettingReport, State, show_time};
use crate::roster::{Duty, Seat};
use crate::store::Store;
use crate::wire::{Control, Here};
use knobs::{Contract, StateSource, Style};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

const SHOWN_FOR: Duration = Duration::from_secs(60);
const DAEMON_SILENT: Duration = Duration::from_secs(3);
const MAX_NOTES: usize = 16;
const MAX_NOTE: usize = 600;
const MAX_UNTYPED: usize = 64;

/// Changes whenever the status should be written again at once.
#[derive(Debug, PartialEq)]
pub struct Outline {
    state: State,
    term: (u64, u64),
    seats: (usize, usize),
    last_decision: Option<u64>,
    overrides: knobs::Overrides,
    restart_before: u64,
    effects: usize,
}

#[derive(Default)]
pub struct Notes {
    shown: VecDeque<(Duration, String)>,
    announced: VecDeque<(Duration, String)>,
    removed: VecDeque<(Duration, Seat)>,
    untyped: BTreeSet<String>,
}

impl Notes {
    pub fn removed(&mut self, now: Now, seat: &Seat) {
        push_bounded(&mut self.removed, (now.steady, seat.clone()), MAX_NOTES);
    }

    pub fn untyped(&mut self, operation: &str, types: &giop::Types) {
        if self.untyped.len() < MAX_UNTYPED
            && !operation.is_empty()
            && !self.untyped.contains(operation)
            && !types.knows(operation)
        {
            self.untyped.insert(operation.chars().take(80).collect());
        }
    }
}

/// Adds `text` unless it was added a short while ago.
fn is_news(queue: &mut VecDeque<(Duration, String)>, now: Now, text: &str, within: Duration) -> bool {
    let place = queue.iter().position(|(_, old)| old == text);
    if place.is_some_and(|place| now.since(queue[place].0) < within) {
        return false;
    }
    place.and_then(|place| queue.remove(place));
    push_bounded(queue, (now.steady, text.to_owned()), MAX_NOTES);
    true
}

impl<S: Store> Replica<S> {
    /// Shows trouble in this holder's status. It may come from the network, so it is made safe to print.
    pub fn note(&mut self, text: String) {
        let text: String = text.chars().take(MAX_NOTE).map(|it| if it.is_control() { '?' } else { it }).collect();
        if is_news(&mut self.notes.shown, self.now, &text, SHOWN_FOR / 3) {
            self.event(EventKind::Note, text);
        }
    }

    /// Shows trouble in every holder's status.
    pub fn announce(&mut self, text: String) {
        if is_news(&mut self.notes.announced, self.now, &text, SHOWN_FOR / 2) {
            self.publish(Control::Note(text));
        }
    }

    pub(super) fn name(&self, seat: &Seat) -> String {
        let host = self.host_name(seat);
        match (seat.duty, seat.id) {
            (Duty::Witness, _) => format!("the witness on {host}"),
            (_, 0) => format!("a new replica (pid {} on {host})", seat.pid),
            (_, id) => format!("replica {id} (pid {} on {host})", seat.pid),
        }
    }

    pub(super) fn host_name(&self, seat: &Seat) -> &str {
        self.options.hosts.get(usize::from(seat.host)).map_or("an unknown host", String::as_str)
    }

    pub(super) fn term(&self) -> (u64, u64) {
        (self.history.tip.epoch, self.roster.term)
    }

    /// A daemon that is stopped reports no view, but not even this holder's own beats come back from it.
    fn is_daemon_silent(&self) -> bool {
        self.options.hosts.len() > 1 && self.now.since(self.heard) >= DAEMON_SILENT
    }

    fn state(&self) -> State {
        match self.phase {
            Phase::Serving if self.is_daemon_silent() => State::NoQuorum,
            Phase::Serving if self.roster.hosts() < self.roster.quorum => State::Recovering,
            Phase::Serving if self.roster.leader().is_some() => State::Serving,
            Phase::Serving if self.roster.acting().is_none() => State::Down,
            Phase::Serving | Phase::Fetching(_) => State::Recovering,
            _ if self.awaited().is_some() => State::NoQuorum,
            _ if self.options.hosts.len() == 1 && !matches!(self.phase, Phase::Offline) => State::Recovering,
            _ => State::NoQuorum,
        }
    }

    pub(super) fn here(&self) -> Here {
        let (policy, setting) = (&self.history.ledger.policy, &self.history.ledger.setting);
        Here {
            term: self.term(),
            state: if self.is_serving() { self.state() } else { State::NoQuorum },
            stateless: policy.state == StateSource::None,
            read_only: policy.read_only.clone(),
            deadlines: policy.deadlines.clone(),
            recovery_timeout: policy.recovery_timeout,
            monitor_interval: setting.monitor_interval,
            clock: self.clock.own(self.now),
        }
    }

    /// Whether this holder keeps its host's status file. Exactly one of those in step on a host does.
    pub fn is_scribe(&self) -> bool {
        let on_host = |seat: &&Seat| seat.host == self.seat.host;
        match self.phase {
            Phase::Serving => {
                self.is_me(self.roster.chair().filter(on_host).or(self.roster.seats.iter().find(on_host)))
            }
            Phase::Electing(_) => {
                let mut stayers =
                    self.roster.seats.iter().filter(on_host).filter(|seat| self.view.contains(seat.member));
                !self.remembers_roster() || self.is_me(stayers.next())
            }
            Phase::Offline => self.options.hosts.len() > 1,
            _ => false,
        }
    }

    /// Whether this holder speaks for the whole service, as when an operator is to be notified once.
    pub fn is_spokesman(&self) -> bool {
        self.is_serving() && self.is_chair()
    }

    pub fn outline(&self) -> Outline {
        let (ledger, roster) = (&self.history.ledger, &self.roster);
        Outline {
            state: self.state(),
            term: self.term(),
            seats: (roster.seats.len(), roster.ready().count()),
            last_decision: ledger.decisions.back().map(|decision| decision.time),
            overrides: ledger.overrides.clone(),
            restart_before: roster.outlook.restart_before,
            effects: roster.outlook.effects.len(),
        }
    }

    /// As the policy last judged it, and why.
    pub fn contract(&self) -> (Contract, &str) {
        (self.roster.outlook.contract.unwrap_or(Contract::Met), &self.roster.outlook.reason)
    }

    fn describe_seat(&self, seat: &Seat) -> ReplicaReport {
        let is_leader = self.roster.leader().is_some_and(|leader| leader.token == seat.token);
        let role = match self.history.ledger.setting.style {
            _ if seat.duty != Duty::Ready => Role::Joining,
            Style::Active | Style::Voting => Role::Active,
            Style::SemiActive if is_leader => Role::Leader,
            Style::SemiActive => Role::Follower,
            _ if is_leader => Role::Primary,
            _ => Role::Backup,
        };
        let beat = self.watch.peers.get(&seat.member).map(|peer| peer.beat).unwrap_or_default();
        let logged = if seat.token == self.seat.token { self.executor.ledger.requests } else { beat.requests };
        ReplicaReport {
            id: seat.id,
            pid: seat.pid,
            host: self.host_name(seat).to_owned(),
            role,
            applied: logged + self.roster.outlook.unlogged,
            started: if seat.age.is_some() { seat.started } else { self.clock.local(seat.started) } as f64 / 1e9,
            cpu: beat.load.cpu,
            memory: beat.load.memory,
        }
    }

    fn describe_host(&self, place: usize, name: &str, seats: &[Seat]) -> HostReport {
        let here = || seats.iter().filter(|seat| usize::from(seat.host) == place);
        let loads = || here().filter_map(|seat| self.watch.peers.get(&seat.member)).map(|peer| peer.beat.load);
        HostReport {
            name: name.to_owned(),
            present: here().next().is_some(),
            supervised: here().any(|seat| seat.duty == Duty::Witness) || loads().any(|load| load.supervised),
            drained: self.history.ledger.drained.contains(name),
            load: loads().map(|load| load.host_load).fold(0.0, f64::max),
        }
    }

    pub fn report(&self, name: &str) -> Report {
        let (ledger, outlook, state) = (&self.history.ledger, &self.roster.outlook, self.state());
        let policy = if ledger.identity.is_some() { &ledger.policy } else { &self.options.policy };
        let setting = if ledger.identity.is_some() { &ledger.setting } else { &policy.setting };
        let seats = if self.is_serving() { &self.roster.seats[..] } else { std::slice::from_ref(&self.seat) };
        let overrides = ledger.overrides.describe();
        let source = match *setting == policy.setting {
            _ if !overrides.is_empty() => "manual",
            true => "file",
            false => "policy",
        };
        let (contract, contract_reason) = match (state, outlook.contract) {
            (State::Serving, contract) => match self.breach() {
                Some(breach) => (Contract::Broken, breach),
                None => (contract.unwrap_or(Contract::Met), outlook.reason.clone()),
            },
            (State::NoQuorum, _) if self.is_daemon_silent() => {
                (Contract::Broken, "the engine's daemon delivers nothing".to_owned())
            }
            (State::NoQuorum, _) => (Contract::Broken, self.why_no_quorum()),
            _ => (Contract::Broken, "no replica is up to date".to_owned()),
        };
        let is_recent = |since: &Duration| self.now.since(*since) < SHOWN_FOR;
        let mut notes: Vec<_> =
            self.notes.shown.iter().filter(|(at, _)| is_recent(at)).map(|(_, it)| it.clone()).collect();
        notes.extend(self.awaited().map(str::to_owned));
        if self.roster.quorum < super::choice::majority(self.options.hosts.len()) && self.is_serving() {
            notes.push("serving without a majority of the hosts, by force".to_owned());
        }
        let mut replicas: Vec<_> =
            seats.iter().filter(|it| it.duty != Duty::Witness).map(|it| self.describe_seat(it)).collect();
        replicas.sort_by_key(|replica| replica.id);
        let decisions = ledger.decisions.iter();
        Report {
            name: name.to_owned(),
            state,
            style: setting.style,
            requests: self.requests(),
            contract,
            contract_reason,
            fallback: outlook.fallback.clone(),
            advice: outlook.advice.clone(),
            replicas,
            decisions: decisions
                .map(|it| Decision { time: show_time(it.time), change: it.change.clone(), reason: it.reason.clone() })
                .collect(),
            setting: SettingReport::new(setting, policy, source),
            overrides,
            hosts: self
                .options
                .hosts
                .iter()
                .enumerate()
                .map(|(at, name)| self.describe_host(at, name, seats))
                .collect(),
            measurements: (&outlook.measurement).into(),
            notes,
            set_aside: ledger
                .set_aside
                .iter()
                .rev()
                .take(MAX_NOTES)
                .map(|(_, it)| it.chars().take(80).collect())
                .collect(),
            effects: self.effects(),
            compared_by_shape: self.notes.untyped.iter().map(|it| it.escape_debug().to_string()).collect(),
            removed: self
                .notes
                .removed
                .iter()
                .filter(|(at, _)| is_recent(at))
                .map(|(_, it)| self.describe_seat(it))
                .collect(),
            ignored: 0,
            restart_before: self.clock.local(outlook.restart_before) as f64 / 1e9,
            epoch: self.history.tip.epoch,
            position: self.history.tip.index.0,
            checkpoint: self.history.checkpoint.index.0,
            log_bytes: self.history.store.size(),
        }
    }
}
