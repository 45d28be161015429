//! Decisions over time.

use std::time::Duration;

use knobs::{Contract, Style};

use crate::common::{Run, SCALABILITY, latency_of};

const RATE_RULE: &str = "style = 'warm-passive'
    rule = [{ metric = 'request_rate', above = 500, hold = '2s', set.style = 'active' }]\n";
const MINIMAL: &str = "fallback = [{ name = 'minimal', faults.crash = 1 }]\n";

#[test]
fn without_knobs_the_contract_follows_the_ready_replicas() {
    let mut run = Run::new("");
    for (ready, contract) in [(3, Contract::Met), (2, Contract::AtRisk), (0, Contract::Broken), (3, Contract::Met)] {
        run.m.ready = ready;
        let verdict = run.step();
        assert_eq!((verdict.contract, verdict.reason), (contract, format!("{ready} of 3 replicas ready")));
    }
    assert!(run.changes.is_empty());
}

#[test]
fn a_missed_deadline_warns_and_a_run_of_them_breaks_the_contract() {
    let mut run = Run::new("");
    run.m.deadlines_missed = 1;
    assert_eq!(run.step().contract, Contract::AtRisk);
    assert_eq!(run.settle().contract, Contract::Broken);
    run.m.deadlines_missed = 0;
    assert_eq!(run.step().contract, Contract::Broken);
    assert_eq!(run.settle().contract, Contract::Met);
}

#[test]
fn a_rule_acts_after_its_hold_in_both_directions() {
    let mut run = Run::new(RATE_RULE);
    for rate in [612.0, 20.0] {
        run.m.request_rate = rate;
        assert_eq!([run.step(), run.step(), run.step()].map(|verdict| verdict.change.is_some()), [false, false, true]);
    }
    assert_eq!(
        run.changes,
        ["warm-passive -> active: request_rate 612 > 500", "active -> warm-passive: request_rate 20 <= 500"]
    );
}

#[test]
fn a_wavering_load_changes_nothing() {
    for keys in [RATE_RULE, SCALABILITY] {
        let mut run = Run::new(keys);
        for second in 0..100 {
            (run.m.request_rate, run.m.clients) = if second % 4 < 2 { (900.0, 3) } else { (100.0, 2) };
            run.step();
        }
        assert_eq!(run.changes, [""; 0]);
    }
}

#[test]
fn a_setting_that_never_fits_is_left_although_the_load_wavers() {
    let mut run = Run::new(SCALABILITY);
    for second in 0..50 {
        run.m.clients = 4 + second % 2;
        run.step();
    }
    assert_eq!((run.setting.style, run.changes.len()), (Style::WarmPassive, 1));
}

#[test]
fn the_first_rule_wins_a_key_and_later_ones_keep_the_others() {
    let mut run = Run::new(
        "rule = [{ metric = 'memory', above = '1GB', set.style = 'semi-active' },
                 { metric = 'cpu', below = '50%', set = { style = 'warm-passive', checkpoint.interval = '3s' } }]",
    );
    run.m.memory = 2_000_000_000;
    assert_eq!(run.settles_on(), "semi-active x3");
    assert_eq!(run.setting.checkpoint_interval, Duration::from_secs(3));
}

#[test]
fn an_override_wins_at_once_and_until_it_is_released() {
    let mut run = Run::new(RATE_RULE);
    run.m.request_rate = 900.0;
    run.overrides.assign("style=semi-active").unwrap();
    assert_eq!(run.step().change.unwrap().1, "set by hand: style=semi-active");
    assert_eq!(run.settles_on(), "semi-active x3");
    run.overrides.assign("style=auto").unwrap();
    assert_eq!(run.step().change.unwrap().0.style, Style::Active);
}

#[test]
fn knobs_choose_what_an_override_leaves_free() {
    let mut run = Run::new(SCALABILITY);
    run.m.clients = 3;
    run.overrides.assign("style=active").unwrap();
    assert_eq!(run.settles_on(), "active x2");
}

#[test]
fn an_override_that_defeats_the_knobs_breaks_the_contract() {
    let mut run = Run::new("knobs.faults.crash = 2");
    run.overrides.assign("replicas=2").unwrap();
    let verdict = run.settle();
    assert_eq!((run.setting.replicas, verdict.contract), (2, Contract::Broken));
    assert!(verdict.reason.contains("needs 3 running replicas, not 2"), "{}", verdict.reason);
}

#[test]
fn rising_clients_move_the_service_through_the_profile() {
    let mut run = Run::new(SCALABILITY);
    let settings = [1, 2, 3, 4, 5, 1].map(|clients| {
        run.m.clients = clients;
        run.settles_on()
    });
    assert_eq!(
        settings,
        ["active x3", "active x3", "warm-passive x3", "warm-passive x3", "warm-passive x2", "active x3"]
    );
    assert_eq!(run.changes.len(), 3);
    assert!(
        run.changes[1].starts_with("replicas 3 -> 2") && run.changes[1].contains("at 5 clients"),
        "{:?}",
        run.changes
    );
}

#[test]
fn load_beyond_the_profile_is_called_unmeasured() {
    let mut run = Run::new(SCALABILITY);
    run.m.clients = 9;
    let verdict = run.settle();
    assert_eq!(verdict.contract, Contract::AtRisk);
    assert!(verdict.reason.contains("9 clients is unmeasured"), "{}", verdict.reason);
}

#[test]
fn the_contract_is_at_risk_before_a_measured_limit_is_crossed() {
    let mut run = Run::new(SCALABILITY);
    for (micros, contract) in
        [(1000, Contract::Met), (6500, Contract::AtRisk), (8000, Contract::Broken), (1000, Contract::Met)]
    {
        run.m.latency = latency_of(micros);
        assert_eq!(run.settle().contract, contract);
    }
}

#[test]
fn a_fallback_is_taken_when_needed_and_left_when_possible() {
    let mut run = Run::new(&format!("{SCALABILITY}knobs.faults.crash = 2\n{MINIMAL}"));
    run.m.clients = 5;
    assert_eq!(run.step().contract, Contract::AtRisk);
    let verdict = run.settle();
    assert_eq!((verdict.contract, verdict.fallback.as_deref()), (Contract::Degraded, Some("minimal")));
    assert_eq!(run.setting.to_string(), "warm-passive x2");
    run.m.clients = 1;
    let verdict = run.settle();
    assert_eq!((verdict.contract, verdict.fallback, run.setting.replicas), (Contract::Met, None, 3));
}

#[test]
fn with_nothing_feasible_the_service_stays_as_it_is_but_keeps_its_fault_tolerance() {
    let impossible = SCALABILITY.replace("7ms", "1us");
    let mut run = Run::new(&impossible);
    assert_eq!((run.settle().contract, run.changes.len()), (Contract::Broken, 0));
    assert_eq!(Run::new(&format!("{impossible}knobs.faults.crash = 4")).settles_on(), "active x5");
}

#[test]
fn faults_give_the_count_and_voting_only_for_wrong_values() {
    for (keys, expected) in [
        ("knobs.faults.crash = 1", "active x2"),
        ("knobs.faults.crash = 4\nstyle = 'warm-passive'", "warm-passive x5"),
        ("knobs.faults.crash = 1\nstyle = 'cold-passive'", "warm-passive x2"),
        ("knobs.faults.value = 1", "voting x3"),
        ("knobs.faults = { crash = 1, value = 1 }", "voting x4"),
        ("knobs.faults.value = 2", "voting x5"),
    ] {
        assert_eq!(Run::new(keys).settles_on(), expected, "{keys}");
    }
}

#[test]
fn what_needs_a_process_is_advice_when_nothing_can_start_one() {
    let mut run = Run::new(&format!("knobs.faults.crash = 3\n{MINIMAL}"));
    run.m.supervised = false;
    let verdict = run.settle();
    assert_eq!(verdict.contract, Contract::Degraded);
    assert!(verdict.advice.unwrap().starts_with("start 1 more replica,"));
    run.m.ready = 4;
    let verdict = run.settle();
    assert_eq!((verdict.contract, verdict.advice), (Contract::Met, None));
}

#[test]
fn voting_waits_for_its_replicas() {
    let mut run = Run::new("replicas = 1\nknobs.faults.value = 1");
    run.m.supervised = false;
    assert_eq!(run.settles_on(), "active x3");
    run.m.ready = 3;
    assert_eq!(run.settles_on(), "voting x3");
}

#[test]
fn a_replica_that_stays_away_turns_a_risk_into_a_broken_contract() {
    let mut run = Run::new("recovery_timeout = '15s'\nknobs.faults.crash = 2");
    run.m.ready = 2;
    assert_eq!([run.settle().contract, run.settle().contract], [Contract::AtRisk, Contract::Broken]);
}

#[test]
fn availability_takes_the_cheapest_setting_that_reaches_the_target() {
    // One process is down 0.251 s a day (2.9e-6); a warm failover takes 1 ms a day (1.2e-8).
    for (target, expected) in
        [("99.999%", "cold-passive x1"), ("99.9999%", "warm-passive x2"), ("99.9999999%", "active x2")]
    {
        let keys = format!("knobs.availability = {{ target = '{target}', replica_mtbf = '24h' }}");
        assert_eq!(Run::new(&keys).settles_on(), expected);
    }
}

#[test]
fn availability_answers_slow_recovery_frequent_crashes_and_a_missing_supervisor() {
    let after = |change: fn(&mut Run)| {
        let mut run = Run::new("knobs.availability = { target = '99.999%', replica_mtbf = '24h' }");
        change(&mut run);
        run.settles_on()
    };
    assert_eq!(after(|run| run.m.recovery_time = Some(Duration::from_secs(5))), "warm-passive x2");
    assert_eq!(after(|run| run.m.log_length = 1_000_000), "warm-passive x2");
    assert_eq!(after(|run| (run.m.crashes, run.m.observed) = (10, Duration::from_secs(300))), "active x3");
    assert_eq!(after(|run| run.m.supervised = false), "warm-passive x3");
}

#[test]
fn the_checkpoint_interval_follows_the_request_rate() {
    let mut run = Run::new("style = 'warm-passive'\nknobs.real_time.max_outage = '200ms'");
    run.m.replay_rate = Some(10_000.0);
    let intervals = [100.0, 4000.0, 5500.0, 4000.0, 30_000.0, 0.0].map(|rate| {
        run.m.request_rate = rate;
        assert_eq!(run.settle().contract, Contract::Met);
        run.setting.checkpoint_interval.as_millis()
    });
    assert_eq!(intervals, [1000, 200, 200, 200, 20, 1000]);
    assert_eq!(run.setting.to_string(), "warm-passive x3");
}

#[test]
fn a_style_whose_failover_cannot_fit_is_left() {
    assert_eq!(Run::new("style = 'cold-passive'\nknobs.real_time.max_outage = '50ms'").settles_on(), "warm-passive x2");
    let mut run = Run::new("style = 'warm-passive'\nknobs.real_time.max_outage = '200ms'");
    (run.m.request_rate, run.m.checkpoint_time) = (5000.0, Some(Duration::from_millis(400)));
    assert_eq!(run.settles_on(), "semi-active x3");
    run.m.failover_time = Some(Duration::from_secs(2));
    assert_eq!(run.settles_on(), "active x3");
}

#[test]
fn a_style_that_misses_the_deadline_is_left_and_not_tried_again_soon() {
    let mut run = Run::new("style = 'warm-passive'\nknobs.real_time.deadline = '5ms'");
    run.m.request_rate = 1000.0;
    for _ in 0..200 {
        run.m.latency = latency_of(if run.setting.style == Style::WarmPassive { 9000 } else { 1000 });
        run.step();
    }
    assert_eq!((run.changes.len(), run.step().contract), (1, Contract::Met));
    run.m.request_rate = 100.0;
    assert_eq!(run.settles_on(), "warm-passive x3");
}

#[test]
fn an_impossible_deadline_tries_each_style_once_and_then_rests() {
    let mut run = Run::new("knobs.real_time.deadline = '10us'");
    run.m.latency = latency_of(100);
    run.settle();
    for _ in 0..200 {
        assert_eq!(run.step().contract, Contract::Broken);
    }
    assert!(run.changes.len() <= 3, "{:?}", run.changes);
}
