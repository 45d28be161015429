//! Hosts that may lack calls which they have acknowledged: new, emptied, restored, rebooted, or under another list.

use crate::cluster::{CHECKPOINTED, Cluster, await_strength};
use crate::host::{Host, SERVICE};
use crate::network::Network;
use system_tests::paths::{files_in, source, text};
use system_tests::{Process, wait_until};

fn shell(host: &Host, script: &str) {
    host.lab.run(&mut host.command(["sh", "-ec", script])).success();
}

fn list_hosts(hosts: &[&Host]) {
    let names: Vec<_> = hosts.iter().map(|host| &host.name).collect();
    hosts.iter().for_each(|host| host.lab.configure(&format!("engine.hosts = {names:?}")));
}

/// Makes whatever the host's files say of a boot refer to an earlier one. They keep their inodes, as in a reboot.
fn reboot(host: &Host) {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    let file = host.lab.path(format!("data/{SERVICE}/standing@{}", host.name));
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(boot.trim(), "earlier")).unwrap();
}

fn stop(supervisor: &Process) {
    supervisor.stop().success();
}

/// The third host stops at a balance of 100, and the others at 200. Each has a `backup` from when it was 100.
fn leave_the_third_behind(network: Network) -> Cluster {
    let cluster = Cluster::new(network, &[]);
    let [first, second, _] = cluster.all();
    let supervisors = cluster.all().map(Host::up);
    cluster.await_whole();
    assert_eq!(first.call(&["deposit", "savings", "100"]), "100");
    supervisors.iter().for_each(stop);
    cluster.hosts.iter().for_each(|host| shell(host, "cp -a data backup"));

    let supervisors = [first, second].map(Host::up);
    await_strength(&[first, second]);
    assert_eq!(first.call(&["deposit", "savings", "100"]), "200");
    supervisors.iter().for_each(stop);
    cluster
}

#[track_caller]
fn await_report_of(host: &Host, words: &str) {
    host.await_note(words);
    wait_until(&format!("an event with {words:?}"), || host.mead(&["events"]).success().contains(words));
}

fn waits_for_the_first_host(network: Network, cause: &str, forget: impl Fn(&Host)) {
    let cluster = leave_the_third_behind(network);
    let [keeper, forgetful, stale] = cluster.all();
    forget(forgetful);
    let [supervisor, _] = [stale, forgetful].map(Host::up);
    supervisor
        .await_output(&format!("waiting for host1: too few hosts are known to hold all answered calls (host2 {cause}"));
    stale.assert_waits_for_a_majority();

    keeper.up();
    assert!(!cluster.await_whole().has_note("may be lost"));
    assert_eq!(stale.call(&["balance", "savings"]), "200");

    // It has caught up, so it votes again.
    cluster.hosts.iter().for_each(Host::crash);
    let _ = [stale, forgetful].map(Host::up);
    await_strength(&[stale, forgetful]);
}

test_on!(a_replaced_disk_makes_no_majority_with_a_stale_host: corosync, spread, stand_in);
fn a_replaced_disk_makes_no_majority_with_a_stale_host(network: Network) {
    waits_for_the_first_host(network, "holds no history", |host| shell(host, "rm -r data"));
}

test_on!(nor_does_a_host_that_was_reset: stand_in);
fn nor_does_a_host_that_was_reset(network: Network) {
    waits_for_the_first_host(network, "holds no history", |host| {
        drop(host.mead(&["reset", SERVICE, "--yes"]).success())
    });
}

test_on!(nor_does_a_restored_backup: stand_in);
fn nor_does_a_restored_backup(network: Network) {
    waits_for_the_first_host(network, "runs on a copy", |host| shell(host, "rm -r data; cp -a backup data"));
}

test_on!(nor_does_a_host_whose_copies_were_moved_away: stand_in);
fn nor_does_a_host_whose_copies_were_moved_away(network: Network) {
    waits_for_the_first_host(network, "lacks part", |host| shell(host, "mkdir damaged; mv data/bank/copy-* damaged"));
}

test_on!(nor_does_a_host_that_lost_its_power: stand_in);
fn nor_does_a_host_that_lost_its_power(network: Network) {
    waits_for_the_first_host(network, "went down before", |host| {
        host.up();
        host.await_state("no-quorum");
        host.crash();
        reboot(host);
    });
}

test_on!(a_majority_that_was_stopped_and_rebooted_serves_again: stand_in);
fn a_majority_that_was_stopped_and_rebooted_serves_again(network: Network) {
    let cluster = leave_the_third_behind(network);
    let [_, fresh, stale] = cluster.all();
    for host in [fresh, stale] {
        reboot(host);
        host.up();
    }
    await_strength(&[fresh, stale]);
    assert_eq!(stale.call(&["balance", "savings"]), "200");
}

test_on!(after_a_power_cut_everywhere_all_hosts_go_on_and_say_what_may_be_lost: stand_in);
fn after_a_power_cut_everywhere_all_hosts_go_on_and_say_what_may_be_lost(network: Network) {
    let cluster = Cluster::serving(network, &[]);
    assert_eq!(cluster.hosts[0].call(&["deposit", "savings", "1"]), "1");
    cluster.hosts.iter().for_each(Host::crash);
    cluster.hosts.iter().for_each(reboot);
    cluster.up();
    await_report_of(&cluster.hosts[0], "answered calls may be lost");
    assert_eq!(cluster.hosts[0].call(&["balance", "savings"]), "1");
}

test_on!(a_new_service_waits_for_every_host_unless_it_is_forced: corosync, spread, stand_in);
fn a_new_service_waits_for_every_host_unless_it_is_forced(network: Network) {
    let cluster = Cluster::new(network, &[]);
    let [first, second, late] = cluster.all();
    let [supervisor, _] = [first, second].map(Host::up);
    supervisor.await_output("waiting for host3: no host within reach holds a history");
    let reason = first.await_note("waiting for host3:").rest["contract_reason"].to_string();
    assert!(reason.contains("every host") && reason.contains("mead recover --force"), "{reason}");
    first.assert_waits_for_a_majority();

    first.mead(&["recover", SERVICE, "--force"]).success();
    assert!(!await_strength(&[first, second]).has_note("waiting for"));
    assert_eq!(first.call(&["deposit", "savings", "1"]), "1");
    late.up();
    cluster.await_whole();
    assert_eq!(late.call(&["balance", "savings"]), "1");
}

fn two_new_hosts(cluster: &Cluster) -> [Host; 2] {
    [4, 5].map(|number| Host::new(&cluster.network, number, Some(cluster.hosts[0].port)))
}

test_on!(two_new_hosts_make_no_majority_of_five_with_a_stale_one: stand_in);
fn two_new_hosts_make_no_majority_of_five_with_a_stale_one(network: Network) {
    let cluster = leave_the_third_behind(network);
    let ([first, second, stale], [fourth, fifth]) = (cluster.all(), &two_new_hosts(&cluster));
    let all = [first, second, stale, fourth, fifth];
    list_hosts(&all);
    let _ = [fifth, fourth, stale].map(Host::up);
    stale.await_note("waiting for host1, host2:");
    stale.assert_waits_for_a_majority();

    let _ = [first, second].map(Host::up);
    assert!(!await_strength(&all).has_note("may be lost"));
    assert_eq!(stale.call(&["balance", "savings"]), "200");
}

test_on!(a_list_that_keeps_too_few_of_its_hosts_needs_force: stand_in);
fn a_list_that_keeps_too_few_of_its_hosts_needs_force(network: Network) {
    let cluster = leave_the_third_behind(network);
    let (stale, [fourth, fifth]) = (&cluster.hosts[2], &two_new_hosts(&cluster));
    list_hosts(&[stale, fourth, fifth]);
    let _ = [stale, fourth, fifth].map(Host::up);
    stale.await_note("'hosts' no longer lists host1, host2");
    stale.await_state("no-quorum");

    stale.mead(&["recover", SERVICE, "--force"]).success();
    await_strength(&[stale, fourth, fifth]);
    await_report_of(stale, "answered calls may be lost");
}

test_on!(one_host_can_be_swapped_for_a_new_one: stand_in);
fn one_host_can_be_swapped_for_a_new_one(network: Network) {
    let cluster = leave_the_third_behind(network);
    let ([fresh, _, stale], [new, _]) = (cluster.all(), &two_new_hosts(&cluster));
    list_hosts(&[fresh, stale, new]);
    let _ = [new, stale, fresh].map(Host::up);
    assert!(!await_strength(&[new, stale, fresh]).has_note("may be lost"));
    assert_eq!(new.call(&["balance", "savings"]), "200");
}

fn a_superseded_history_is_reported_and_kept(network: Network, settings: &[&str]) {
    let cluster = Cluster::serving(network, settings);
    let [first, second, stale] = cluster.all();
    stale.crash();
    await_strength(&[first, second]);
    assert_eq!(first.call(&["deposit", "savings", "100"]), "100");
    let position = first.await_status("the call", |status| status.requests > 0).position;
    [first, second].into_iter().for_each(Host::crash);

    stale.up();
    stale.await_state("no-quorum");
    stale.mead(&["recover", SERVICE, "--force"]).success();
    await_report_of(stale, "answered calls may be lost");
    // So that a checkpoint has replaced the entries at which the two histories part.
    wait_until("a later checkpoint", || {
        stale.call(&["deposit", "travel", "1"]);
        settings.is_empty() || stale.status().checkpoint > position + 20
    });
    first.up();
    await_strength(&[first, stale]);
    [first, stale].into_iter().for_each(|host| await_report_of(host, "the history of host1"));
    assert!(!files_in(&first.lab.path("data/bank/superseded@host1")).is_empty());
}

test_on!(a_log_that_a_forced_history_supersedes_is_reported_and_kept: stand_in);
fn a_log_that_a_forced_history_supersedes_is_reported_and_kept(network: Network) {
    a_superseded_history_is_reported_and_kept(network, &[]);
}

test_on!(so_is_one_that_a_checkpoint_supersedes: stand_in);
fn so_is_one_that_a_checkpoint_supersedes(network: Network) {
    a_superseded_history_is_reported_and_kept(network, &[CHECKPOINTED]);
}

test_on!(a_majority_with_files_of_the_first_release_serves_without_the_rest: stand_in);
fn a_majority_with_files_of_the_first_release_serves_without_the_rest(network: Network) {
    let cluster = Cluster::new(network, &[]);
    let [first, second, _] = cluster.all();
    for host in [first, second] {
        let stored = text(source("tests/stored/1-log"));
        shell(host, &format!("cp -R '{stored}' data; for it in data/bank/*; do mv $it $it@{}; done", host.name));
        host.up();
    }
    assert!(!await_strength(&[first, second]).has_note("may be lost"));
    assert_eq!(first.call(&["balance", "savings"]), "60");
}
