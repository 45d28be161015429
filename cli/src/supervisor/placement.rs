//! Where replicas should start and which should go.
//!
//! This is a pure function of the status, so the supervisors of all hosts agree without talking.

use std::cmp::Ordering;
use std::time::Duration;

use knobs::{show_duration, show_size};
use replicator_core::report::{HostReport, ReplicaReport, Report, Role, State};

use crate::services::is_ready;

/// Hosts whose loads are this close count as equal, since each supervisor sees them at another moment.
const LOAD_MARGIN: f64 = 0.5;
/// The age in seconds below which a replica is not replaced for its size. Otherwise a `max_memory` below what the
/// server needs to start would replace replicas without a pause.
const LEAST_AGE_FOR_MEMORY: f64 = 3.0;

#[derive(Debug, Default, PartialEq)]
pub struct Placement<'a> {
    /// The host of each replica that is to start.
    pub start: Vec<&'a str>,
    /// The replica that is to go now, and why.
    pub retire: Option<(&'a ReplicaReport, String)>,
}

/// The hosts that may be given a replica.
pub fn open_hosts(report: &Report) -> impl Iterator<Item = &HostReport> {
    report.hosts.iter().filter(|host| host.present && host.supervised && !host.drained)
}

pub fn plan(report: &Report, now: f64) -> Placement<'_> {
    if report.state == State::NoQuorum {
        return Placement::default();
    }
    let wanted = report.setting.processes as usize;
    let is_serving = report.state == State::Serving;
    let outgoing = if is_serving && report.replicas.len() >= wanted { outgoing(report, now) } else { None };
    let retiring = outgoing.as_ref().map(|(replica, _)| *replica);
    let staying = || report.replicas.iter().filter(|replica| Some(*replica) != retiring);

    let mut taken: Vec<&str> = staying().map(|replica| replica.host.as_str()).collect();
    let mut start = Vec::new();
    while taken.len() < wanted {
        let Some(host) = best_host(report, &taken, retiring) else { break };
        taken.push(host);
        start.push(host);
    }
    let ready = staying().filter(|replica| is_ready(replica)).count();
    let retire = match outgoing {
        Some(outgoing) => (ready >= wanted).then_some(outgoing),
        None if is_serving && ready > wanted => surplus(report).map(|it| (it, format!("only {wanted} should run"))),
        None => None,
    };
    Placement { start, retire }
}

fn best_host<'a>(report: &'a Report, taken: &[&str], retiring: Option<&ReplicaReport>) -> Option<&'a str> {
    let crowd = |host: &HostReport| taken.iter().filter(|name| **name == host.name).count();
    let fewest = open_hosts(report).map(crowd).min()?;
    let emptiest = || open_hosts(report).filter(|host| crowd(host) == fewest);
    let least_load = emptiest().map(|host| host.load).fold(f64::INFINITY, f64::min);
    let same_host = emptiest().find(|host| retiring.is_some_and(|retiring| retiring.host == host.name));
    let host = same_host.or_else(|| emptiest().find(|host| host.load <= least_load + LOAD_MARGIN));
    host.map(|host| host.name.as_str())
}

fn crowd(report: &Report, host: &str) -> usize {
    report.replicas.iter().filter(|replica| replica.host == host).count()
}

fn leads(replica: &ReplicaReport) -> bool {
    matches!(replica.role, Role::Leader | Role::Primary)
}

fn by_birth(a: &ReplicaReport, b: &ReplicaReport) -> Ordering {
    a.started.total_cmp(&b.started).then(a.id.cmp(&b.id))
}

/// The one replica that is being replaced. The leader goes last, so that leadership moves once.
fn outgoing(report: &Report, now: f64) -> Option<(&ReplicaReport, String)> {
    let ready = || report.replicas.iter().filter(|replica| is_ready(replica));
    let due = ready().filter_map(|replica| Some((replica, why_due(report, replica, now)?)));
    due.min_by(|(a, _), (b, _)| leads(a).cmp(&leads(b)).then(by_birth(a, b))).or_else(|| {
        let (replica, fewest) = (surplus(report)?, open_hosts(report).map(|host| crowd(report, &host.name)).min()?);
        let is_uneven = crowd(report, &replica.host) >= fewest + 2;
        is_uneven.then(|| (replica, "another host has room for it".to_owned()))
    })
}

fn why_due(report: &Report, replica: &ReplicaReport, now: f64) -> Option<String> {
    let age = now - replica.started;
    let max_memory = report.setting.max_memory.filter(|most| replica.memory > *most && age >= LEAST_AGE_FOR_MEMORY);
    let max_age = report.setting.max_age_s.filter(|most| age > *most);
    if report.hosts.iter().any(|host| host.name == replica.host && host.drained) {
        Some(format!("host {} is drained", replica.host))
    } else if replica.started < report.restart_before {
        Some("the service is being restarted".to_owned())
    } else if let Some(most) = max_memory {
        Some(format!("it uses {}, above max_memory = {}", show_size(replica.memory), show_size(most)))
    } else {
        let most = Duration::try_from_secs_f64(max_age?).ok()?;
        Some(format!("it is older than max_age = {}", show_duration(most)))
    }
}

/// The replica that is missed least: the youngest on the fullest host, and not the leader.
fn surplus(report: &Report) -> Option<&ReplicaReport> {
    let rank = |replica: &ReplicaReport| (crowd(report, &replica.host), !leads(replica));
    report.replicas.iter().filter(|replica| is_ready(replica)).max_by(|a, b| rank(a).cmp(&rank(b)).then(by_birth(a, b)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::report;

    const NOW: f64 = 100.0;

    /// The hosts to start on, and the number of the replica to retire.
    fn moves(report: &Report) -> (String, Option<u32>) {
        let plan = plan(report, NOW);
        (plan.start.concat(), plan.retire.map(|(replica, _)| replica.id))
    }

    /// Carries plans out until there is none, and returns the replicas in the order in which they went.
    fn settle(report: &mut Report) -> Vec<u32> {
        let mut retired = Vec::new();
        let first = report.replicas.iter().map(|replica| replica.id).max().unwrap() + 1;
        for id in first..first + 30 {
            match moves(report) {
                (_, Some(retiring)) => {
                    report.replicas.retain(|replica| replica.id != retiring);
                    retired.push(retiring);
                }
                (hosts, None) if hosts.is_empty() => return retired,
                (hosts, None) => {
                    let (host, role) = (hosts[..1].to_owned(), Role::Joining);
                    report.replicas.push(ReplicaReport { id, host, role, started: NOW, ..ReplicaReport::default() });
                    assert_eq!(moves(report), (String::new(), None), "it must wait for the joiner");
                    report.replicas.last_mut().unwrap().role = Role::Active;
                }
            }
            assert!((3..=4).contains(&report.replicas.len()));
        }
        panic!("the plans never end");
    }

    fn hosts(report: &Report) -> String {
        let mut hosts: Vec<&str> = report.replicas.iter().map(|replica| replica.host.as_str()).collect();
        hosts.sort_unstable();
        hosts.concat()
    }

    #[test]
    fn replicas_are_spread_over_hosts_before_load_counts() {
        let mut report = report("ab");
        report.hosts[2].load = 9.0;
        assert_eq!(moves(&report), ("c".into(), None));
        assert_eq!(moves(&crate::fixtures::report("")), ("abc".into(), None));
    }

    #[test]
    fn a_lost_hosts_replica_goes_to_the_least_loaded_whatever_the_jitter() {
        let mut report = report("ab");
        report.hosts[2].present = false;
        for (loads, expected) in [([0.31, 0.29], "a"), ([0.29, 0.31], "a"), ([2.0, 0.3], "b")] {
            [report.hosts[0].load, report.hosts[1].load] = loads;
            assert_eq!(moves(&report).0, expected);
        }
    }

    #[test]
    fn nothing_starts_without_a_quorum_or_on_an_unsupervised_host() {
        assert_eq!(plan(&Report { state: State::NoQuorum, ..report("a") }, NOW), Placement::default());
        let mut report = report("ab");
        report.hosts[2].supervised = false;
        assert_eq!(moves(&report).0, "a");
    }

    #[test]
    fn a_surplus_leaves_the_fullest_host_and_spares_the_leader() {
        let mut report = report("abbc");
        assert_eq!(moves(&report), (String::new(), Some(3)));
        report.replicas[2].role = Role::Primary;
        assert_eq!(moves(&report), (String::new(), Some(2)));
    }

    #[test]
    fn a_restart_replaces_one_at_a_time_in_place_and_the_leader_last() {
        let mut report = Report { restart_before: 50.0, ..report("abc") };
        report.replicas[0].role = Role::Leader;
        assert_eq!(settle(&mut report), [2, 3, 1]);
        assert_eq!(hosts(&report), "abc");
    }

    #[test]
    fn a_drained_host_is_emptied_and_filled_again_afterwards() {
        let mut report = report("abc");
        report.hosts[1].drained = true;
        assert_eq!(settle(&mut report), [2]);
        assert_eq!(hosts(&report), "aac");
        report.hosts[1].drained = false;
        settle(&mut report);
        assert_eq!(hosts(&report), "abc");
    }

    #[test]
    fn replicas_beyond_their_memory_or_age_are_replaced() {
        let mut report = report("abc");
        (report.setting.max_memory, report.setting.max_age_s) = (Some(1000), Some(NOW - 1.5));
        report.replicas[2].memory = 1001;
        assert_eq!(settle(&mut report), [1, 3]);
    }
}
