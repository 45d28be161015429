//! Measuring the service, and changing its setting by policy or by command.

use super::sequence::Removal;
use super::{Replica, Step};
use crate::ids::{Member, Now};
use crate::report::EventKind;
use crate::roster::{Duty, Seat};
use crate::store::Store;
use crate::wire::{Command, Control, Direct, Entry};
use knobs::{Contract, Histogram, Measurement, Overrides, Policy, Setting, Style};
use std::time::Duration;

/// What has happened since the last measurement.
#[derive(Default)]
pub struct Meters {
    pub bytes: u64,
    since: Duration,
    requests: Option<u64>,
    latency: Histogram,
    deadlines_missed: u32,
    crashes: u32,
    leader_lost: Option<Duration>,
    failover_time: Option<Duration>,
    recovery_time: Option<Duration>,
    replay_rate: Option<f64>,
}

impl Meters {
    pub fn restart(&mut self, now: Now) {
        (self.since, self.bytes, self.requests) = (now.steady, 0, None);
    }

    pub fn add(&mut self, latency: &Histogram, deadlines_missed: u32) {
        self.latency.merge(latency);
        self.deadlines_missed = self.deadlines_missed.saturating_add(deadlines_missed);
    }

    pub fn crashed(&mut self, now: Now, seat: &Seat, leader: Option<&Seat>) {
        self.crashes += u32::from(seat.duty == Duty::Ready);
        if leader.is_some_and(|leader| leader.token == seat.token) {
            self.leader_lost = Some(now.steady);
        }
    }

    /// This replica leads and has reached the end of the log.
    pub fn caught_up(&mut self, now: Now) {
        if let Some(lost) = self.leader_lost.take() {
            self.failover_time = Some(now.since(lost));
        }
    }

    pub fn recovered(&mut self, time: u64, seat: &Seat, replayed: u64, took: Duration) {
        self.recovery_time = Some(Duration::from_nanos(time.saturating_sub(seat.started)));
        // A short replay measures little but the start.
        if replayed >= 1000 && !took.is_zero() {
            self.replay_rate = Some(replayed as f64 / took.as_secs_f64());
        }
    }
}

impl<S: Store> Replica<S> {
    pub(super) fn requests(&self) -> u64 {
        self.history.ledger.requests + self.roster.outlook.unlogged
    }

    pub(super) fn measure(&mut self) {
        let (ledger, requests) = (&self.history.ledger, self.requests());
        let (elapsed, before) = (self.now.since(self.meters.since), *self.meters.requests.get_or_insert(requests));
        let has_begun = self.roster.leader().is_some() || self.roster.outlook.contract.is_some();
        if !self.is_chair() || !has_begun || elapsed < ledger.setting.monitor_interval.mul_f32(0.9) {
            return;
        }
        let fresh = Meters { since: self.now.steady, requests: Some(requests), ..Meters::default() };
        let (meters, last) = (std::mem::replace(&mut self.meters, fresh), &self.roster.outlook.measurement);
        let ready = self.roster.ready().count() as u32;
        let peers =
            self.roster.seats.iter().filter_map(|seat| Some((seat, self.watch.peers.get(&seat.member)?.beat.load)));
        let loads: Vec<_> =
            peers.clone().filter(|(seat, _)| seat.duty != Duty::Witness).map(|(_, load)| load).collect();
        // This replica has counted only its own replies, and each replier sends as much.
        let repliers = if matches!(ledger.setting.style, Style::Active | Style::Voting) { ready.max(1) } else { 1 };
        let bytes = meters.bytes + self.executor.take_reply_bytes() * u64::from(repliers);
        let measurement = Measurement {
            time: Duration::from_nanos(self.service_time()),
            request_rate: requests.saturating_sub(before) as f64 / elapsed.as_secs_f64(),
            clients: ledger.connections.values().filter(|it| self.watch.callers.contains_key(&it.caller)).count()
                as u32,
            latency: meters.latency,
            bandwidth: bytes as f64 / elapsed.as_secs_f64(),
            cpu: loads.iter().map(|load| load.cpu).fold(0.0, f64::max),
            memory: loads.iter().map(|load| load.memory).max().unwrap_or(0),
            host_load: loads.iter().map(|load| load.host_load).fold(0.0, f64::max),
            state_size: if self.snapshots.state_size > 0 { self.snapshots.state_size } else { last.state_size },
            log_length: self.history.tip.index.since(self.history.checkpoint.index),
            ready,
            supervised: self.watch.load.supervised || peers.into_iter().any(|(_, load)| load.supervised),
            crashes: last.crashes + meters.crashes,
            observed: last.observed + elapsed * ready,
            failover_time: meters.failover_time.or(last.failover_time),
            recovery_time: meters.recovery_time.or(last.recovery_time),
            checkpoint_time: self.snapshots.took.or(last.checkpoint_time),
            replay_rate: meters.replay_rate.or(last.replay_rate),
            deadlines_missed: meters.deadlines_missed,
        };
        self.publish(Control::Measure(Box::new(measurement)));
    }

    /// Every holder gives the chooser the same input at the same position, so no further message is needed.
    pub(super) fn decide(&mut self, measurement: Measurement) {
        if !self.is_chair() {
            self.meters = Meters { since: self.now.steady, requests: Some(self.requests()), ..Meters::default() };
            self.executor.take_reply_bytes();
        }
        let breach = self.breach();
        let has_breach = breach.is_some();
        let (ledger, outlook) = (&self.history.ledger, &mut self.roster.outlook);
        let mut verdict = outlook.chooser.step(&ledger.policy, &ledger.overrides, &ledger.setting, &measurement);
        if let Some(breach) = breach {
            (verdict.contract, verdict.reason) = (Contract::Broken, breach);
        }
        let time = measurement.time.as_nanos() as u64;
        let before =
            (outlook.contract.replace(verdict.contract), std::mem::replace(&mut outlook.fallback, verdict.fallback));
        (outlook.measurement, outlook.reason, outlook.advice) = (measurement, verdict.reason.clone(), verdict.advice);
        let under = outlook.fallback.as_ref().map_or(String::new(), |name| format!(" (fallback {name})"));
        let is_news = before.0.map_or(has_breach, |old| old != verdict.contract) || before.1 != outlook.fallback;
        if let Some((setting, reason)) = verdict.change {
            self.change_setting(setting, reason, time);
        }
        if is_news {
            let old = before.0.map_or("unknown".to_owned(), |old| old.to_string());
            let change = format!("contract {old} -> {}{under}", verdict.contract);
            self.event(EventKind::Contract, format!("{change}: {}", verdict.reason));
            self.log(Entry::Remark { change, reason: verdict.reason, time });
        }
    }

    /// `time` must come from the stream, since it is part of the entry.
    fn change_setting(&mut self, setting: Setting, reason: String, time: u64) {
        let old = self.history.ledger.setting.clone();
        if setting == old {
            return;
        }
        self.event(EventKind::Switch, format!("{}: {reason}", old.describe_change(&setting)));
        self.log(Entry::Setting { setting, reason, time });
        self.switch_style(old.style);
        if self.is_serving() {
            self.new_term();
        }
    }

    /// Makes `policy` the service's, and drops what was set by hand if `afresh`.
    pub(super) fn adopt_policy(&mut self, policy: Policy, afresh: bool, reason: &str, time: u64) {
        let setting = policy.setting.clone();
        self.log(Entry::Policy(Box::new(policy)));
        if afresh {
            self.log(Entry::Overrides(Overrides::default()));
        }
        self.change_setting(self.history.ledger.overrides.over(&setting), reason.to_owned(), time);
    }

    pub(super) fn obey(&mut self, from: Member, id: u64, time: u64, command: Command) -> Step {
        let mut leaver = None;
        let outcome = match command {
            Command::Set(assignments) => self.set(&assignments, time),
            Command::Apply(policy) => self.apply(*policy, time),
            Command::Drain { host, drained } => self.drain(host, drained, time),
            Command::Retire { id, pid, reason } => {
                self.may_retire(id, pid).map(|member| leaver = member.zip(Some(reason)))
            }
            Command::Restart | Command::CancelRestart => {
                let newest =
                    self.roster.seats.iter().map(|seat| seat.started).fold(self.roster.outlook.clock, u64::max);
                // The status gives times as seconds in floating point, which must still tell the two apart.
                self.roster.outlook.restart_before =
                    if matches!(command, Command::Restart) { newest + 1000 } else { 0 };
                Ok(())
            }
            Command::Leave { host, pids } => {
                let is_meant = |seat: &&Seat| {
                    self.host_name(seat) == host && seat.duty != Duty::Witness && pids.contains(&seat.pid)
                };
                let seats: Vec<_> = self.roster.seats.iter().filter(is_meant).cloned().collect();
                self.tell(from, Direct::Done { id, refused: None });
                return self.dismiss(&seats, "mead up is stopping");
            }
            Command::Force => Err("the service has a majority and is serving".to_owned()),
        };
        // Each holder answers, since the chair may be the one that leaves.
        self.tell(from, Direct::Done { id, refused: outcome.err() });
        leaver.map_or(Ok(()), |(member, reason)| self.evict(member, &reason, Removal::Planned))
    }

    fn set(&mut self, assignments: &[String], time: u64) -> Result<(), String> {
        let ledger = &self.history.ledger;
        let mut overrides = ledger.overrides.clone();
        assignments.iter().try_for_each(|assignment| overrides.assign(assignment))?;
        // A key that is released goes back to the file's value, until the policy next decides.
        let is_release = ledger.overrides.describe().len() > overrides.describe().len();
        let setting = overrides.over(if is_release { &ledger.policy.setting } else { &ledger.setting });
        ledger.policy.check(&setting)?;
        self.check_hosts(&setting, ledger.drained.len())?;
        if overrides != ledger.overrides {
            self.log(Entry::Overrides(overrides));
        }
        self.change_setting(setting, format!("set by hand: {}", assignments.join(" ")), time);
        Ok(())
    }

    fn apply(&mut self, policy: Policy, time: u64) -> Result<(), String> {
        let ledger = &self.history.ledger;
        if (policy.state, policy.durability) != (ledger.policy.state, ledger.policy.durability) {
            return Err("'state' and 'durability' change only when the whole service is restarted".to_owned());
        }
        let setting = ledger.overrides.over(&policy.setting);
        policy.check(&setting)?;
        self.check_hosts(&setting, ledger.drained.len())?;
        if policy != ledger.policy {
            self.log(Entry::Remark { change: "new policy".into(), reason: "mead apply".into(), time });
            self.adopt_policy(policy, false, "the file was applied", time);
            self.new_term();
        }
        Ok(())
    }

    fn drain(&mut self, host: String, drained: bool, time: u64) -> Result<(), String> {
        let (ledger, hosts) = (&self.history.ledger, &self.options.hosts);
        if !hosts.contains(&host) {
            return Err(format!("'{}' is not one of the hosts {hosts:?}", host.escape_debug()));
        }
        if ledger.drained.contains(&host) == drained {
            return Ok(());
        }
        if drained {
            self.check_hosts(&ledger.setting, ledger.drained.len() + 1)?;
            let stays = |place: &usize| hosts[*place] != host && !ledger.drained.contains(&hosts[*place]);
            let is_present = |place: &usize| self.roster.seats.iter().any(|seat| usize::from(seat.host) == *place);
            if (0..hosts.len()).filter(stays).filter(is_present).count() <= hosts.len() / 2 {
                return Err(format!("without '{host}', the hosts that are up would be no majority of {hosts:?}"));
            }
        }
        let change = format!("{} {host}", if drained { "drain" } else { "undrain" });
        self.event(EventKind::Switch, change.clone());
        self.log(Entry::Remark { change, reason: "set by hand".into(), time });
        self.log(Entry::Drain { host, drained });
        Ok(())
    }

    /// Without `mead up` there are no witnesses, so the replicas alone must make the majority.
    fn check_hosts(&self, setting: &Setting, drained: usize) -> Result<(), String> {
        let hosts = self.options.hosts.len();
        if hosts - drained.min(hosts) <= hosts / 2 {
            return Err(format!(
                "that would leave {} of {hosts} hosts, which is no majority",
                hosts - drained.min(hosts)
            ));
        }
        let has_witness = self.roster.seats.iter().any(|seat| seat.duty == Duty::Witness);
        if !has_witness && setting.processes() as usize <= hosts / 2 {
            return Err(format!(
                "{} replicas cannot be on a majority of {hosts} hosts; run 'mead up' on each, so that it votes as a witness",
                setting.processes()
            ));
        }
        Ok(())
    }

    fn may_retire(&self, id: u32, pid: u32) -> Result<Option<Member>, String> {
        let Some(seat) = self.roster.seats.iter().find(|seat| (seat.id, seat.pid) == (id, pid)) else {
            return Ok(None);
        };
        if seat.duty == Duty::Ready && self.roster.ready().count() == 1 {
            return Err(format!("replica {id} is the last that is up to date"));
        }
        Ok(Some(seat.member))
    }
}
