//! Replicas see the same process id, wall clock and random bytes.

use crate::run::{Hazard, said, verdict};
use system_tests::{Lab, Process};

/// Checks the program without MEAD and as a client. Then one replica serves, and another replays that later; returns
/// what both have seen.
fn first_and_replayed(lab: &Lab, name: &str, settings: &str) -> [Process; 2] {
    let hazard = Hazard::named(name);
    hazard.check_as_client();
    let service = hazard.service(lab);
    service.configure(settings);
    let start = || lab.spawn(hazard.command(&service, "server", true).env("MEAD_SERVICE", &service.name));
    let first = start();
    service.await_ready(1);
    hazard.be_called(&service, true);
    let replicas = [first, start()];
    replicas.iter().for_each(|replica| replica.await_output(verdict(true)));
    replicas
}

#[track_caller]
fn assert_shared([first, second]: &[Process; 2]) -> Vec<String> {
    let seen = said(first, "shared: ");
    assert!(!seen.is_empty());
    assert_eq!(seen, said(second, "shared: "));
    seen
}

#[test]
fn the_shared_process_id_can_name_no_other_process() {
    let seen = assert_shared(&first_and_replayed(&Lab::new(), "process_id", ""));
    assert!(seen[0].parse::<u32>().unwrap() > 1 << 22, "{seen:?} is within the largest pid_max");
}

#[test]
fn with_its_own_identity_a_replica_sees_its_real_process_id() {
    let lab = Lab::new();
    for replica in &first_and_replayed(&lab, "process_id", "identity = 'own'") {
        assert_eq!(said(replica, "shared: "), [replica.pid.to_string()]);
    }
}

#[test]
fn the_wall_clock_is_held_from_a_request_to_the_end_of_its_reply() {
    let seen = assert_shared(&first_and_replayed(&Lab::new(), "wall_clock", ""));
    let requests: Vec<_> = seen[1..].chunks(2).collect();
    assert!(requests.iter().all(|times| times[0] == times[1]), "{seen:?}");
    assert!(requests.is_sorted_by(|earlier, later| earlier[0] < later[0]) && seen[0] < seen[1], "{seen:?}");
}

#[test]
fn timed_waits_take_their_time_and_move_every_replicas_clock_alike() {
    assert_shared(&first_and_replayed(&Lab::new(), "timed_waits", ""));
}

#[test]
fn random_bytes_are_shared_only_within_a_service_and_its_requests() {
    let labs = [Lab::new(), Lab::new()];
    let [one, other] = labs.each_ref().map(|lab| first_and_replayed(lab, "random_bytes", ""));
    assert_ne!(assert_shared(&one)[0], assert_shared(&other)[0]);
    assert_ne!(said(&one[0], "own: "), said(&one[1], "own: "));
}
