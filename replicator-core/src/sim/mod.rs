//! Runs whole clusters of the real callers and replicas in virtual time. One seed decides everything.
//!
//! `MEAD_SEED=N` replays one run and tells its story; `MEAD_SEEDS=FROM..TO` sets which are run.

mod checks;
mod client;
mod clocks;
mod disk;
mod exits;
mod faults;
mod network;
mod outages;
mod server;
mod world;

use crate::replica::Flaw;
use checks::Violation;
use world::World;

fn seeds(default: u64) -> std::ops::Range<u64> {
    let number = |text: &str| text.parse::<u64>().expect("a seed is a whole number");
    match (std::env::var("MEAD_SEED"), std::env::var("MEAD_SEEDS")) {
        (Ok(seed), _) => number(&seed)..number(&seed) + 1,
        (_, Ok(range)) => range.split_once("..").map(|(from, to)| number(from)..number(to)).expect("FROM..TO"),
        _ => 0..default,
    }
}

fn survives(hosts: usize, default: u64) {
    let run = |seed| std::panic::catch_unwind(|| World::new(seed, hosts, None).run());
    let failures = seeds(default).filter_map(|seed| match run(seed) {
        Ok(Ok(_)) => None,
        Ok(Err(violation)) => Some(format!("MEAD_SEED={seed}: {violation:?}")),
        Err(_) => Some(format!("MEAD_SEED={seed}: panicked")),
    });
    let failures: Vec<_> = failures.take(10).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn one_host_keeps_its_promises_through_crashes_hangs_and_switches() {
    survives(1, 2500);
}

#[test]
fn three_hosts_keep_their_promises_through_partitions_and_lost_daemons() {
    survives(3, 1000);
}

#[test]
fn five_hosts_keep_their_promises() {
    survives(5, 200);
}

/// Each of these stories comes once in many thousand seeds.
#[test]
fn rare_exits_lose_no_call_and_keep_no_replica_out() {
    let stories = [
        ("every successor of the primary is a backup that has yet to run `shutdown`", 12649, 1),
        ("a replica joins from a checkpoint of a server that is shutting down", 3763, 1),
        ("a successor runs a call whose rejection is reported further on in the log", 15130, 5),
        ("a rejection is reported after later replies have built on the call", 1924, 5),
    ];
    for (story, seed, hosts) in stories {
        let outcome = World::new(seed, hosts, None).run();
        assert!(outcome.is_ok(), "{story}: {outcome:?}");
    }
}

#[test]
fn a_seed_replays_the_same_run() {
    let run = |seed| World::new(seed, 3, None).run().unwrap();
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

fn is_caught(flaw: Flaw, hosts: usize, by: impl Fn(&Violation) -> bool) -> bool {
    (0..1000).any(|seed| World::new(seed, hosts, Some(flaw)).run().is_err_and(|violation| by(&violation)))
}

#[test]
fn it_catches_duplicate_suppression_being_turned_off() {
    assert!(is_caught(Flaw::NoDuplicateSuppression, 1, |it| matches!(it, Violation::Doubled(_))));
}

#[test]
fn it_catches_a_switch_that_skips_its_last_checkpoint() {
    let harm = |it: &Violation| matches!(it, Violation::Lost(_) | Violation::OutOfOrder(_) | Violation::Disagree(_));
    assert!(is_caught(Flaw::SwitchSkipsCheckpoint, 1, harm));
}

#[test]
fn it_catches_a_reply_that_is_released_before_a_majority_holds_the_request() {
    assert!(is_caught(Flaw::EarlyRelease, 3, |it| matches!(it, Violation::Lost(_))));
}

#[test]
fn it_catches_a_host_that_votes_although_it_has_forgotten() {
    assert!(is_caught(Flaw::ForgetfulHostVotes, 3, |it| matches!(it, Violation::Lost(_))));
}

#[test]
fn it_catches_a_checkpoint_that_replaces_the_log_before_it_is_synced() {
    assert!(is_caught(Flaw::CheckpointIsNotSynced, 1, |it| matches!(it, Violation::Lost(_))));
}

#[test]
fn it_catches_a_vote_that_is_not_waited_for() {
    assert!(is_caught(Flaw::FirstVoteWins, 1, |it| matches!(it, Violation::WrongValue(_))));
}
