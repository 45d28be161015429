//! `mead up` on each host keeps the count, with no manager among them.

use crate::clients::Clients;
use crate::cluster::{CHECKPOINTED, Cluster, await_strength, hosts_that_are, replicas_on};
use crate::host::SERVICE;
use crate::network::Network;
use system_tests::{assert_contains, is_alive, wait_until};

test_on!(every_host_shows_the_whole_service_and_follows_a_new_count: corosync, spread, stand_in);
fn every_host_shows_the_whole_service_and_follows_a_new_count(network: Network) {
    let cluster = Cluster::serving(network, &[]);
    for (host, count) in cluster.hosts.iter().zip([5, 2, 3]) {
        host.set(&format!("replicas={count}"));
        cluster.hosts[0].await_status("the new count", |status| status.processes() == count);
        assert_eq!(cluster.await_whole().replicas.len(), count);
    }
    cluster.hosts[0].call(&["deposit", "savings", "1"]);
    let requests = cluster.hosts[0].await_status("the call to be counted", |status| status.requests > 0).requests;
    for host in cluster.all() {
        host.await_status("the same count", |status| status.requests >= requests);
        let shown = host.mead(&["status"]).success();
        cluster.hosts.iter().for_each(|other| assert_contains(&shown, &other.name));
    }
}

test_on!(losing_a_host_brings_the_count_back_on_the_others: corosync, spread, stand_in);
fn losing_a_host_brings_the_count_back_on_the_others(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED, "style = 'semi-active'"]);
    let lost = cluster.answering();
    let survivors = cluster.others(lost);
    let clients = Clients::on(&survivors);
    cluster.power_off(lost);
    let status = await_strength(&survivors);
    assert_eq!((status.replicas.len(), replicas_on(&status, &lost.name)), (3, 0));
    clients.advance();

    cluster.power_on(lost);
    assert_eq!(replicas_on(&cluster.await_whole(), &lost.name), 1);
    clients.finish();
}

test_on!(a_cold_passive_service_starts_on_another_host_from_its_copy: corosync, spread, stand_in);
fn a_cold_passive_service_starts_on_another_host_from_its_copy(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED, "style = 'cold-passive'"]);
    let lost = cluster.answering();
    let survivors = cluster.others(lost);
    let clients = Clients::on(&survivors);
    survivors[0].await_status("a checkpoint", |status| status.checkpoint > 0);
    cluster.power_off(lost);
    let status = await_strength(&survivors);
    assert_eq!((status.replicas.len(), replicas_on(&status, &lost.name)), (1, 0));
    clients.advance();
    clients.finish();
}

test_on!(a_drain_costs_no_call: corosync, spread, stand_in);
fn a_drain_costs_no_call(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED, "style = 'warm-passive'"]);
    let clients = Clients::on(&cluster.all());
    let drained = cluster.answering();
    let [operator, third] = cluster.others(drained);
    operator.mead(&["drain", &drained.name]).success();
    let status = cluster.await_whole();
    assert_eq!((status.replicas.len(), replicas_on(&status, &drained.name)), (3, 0));
    clients.advance();

    operator.mead(&["drain", &third.name]).fails(2, &["majority"]);
    assert_eq!(hosts_that_are(&cluster.await_whole(), "drained"), [&drained.name]);

    operator.mead(&["undrain", &drained.name]).success();
    drained.await_status("a replica to return", |status| replicas_on(status, &drained.name) == 1);
    cluster.await_whole();
    clients.finish();
}

test_on!(a_rolling_restart_costs_no_call: corosync, spread, stand_in);
fn a_rolling_restart_costs_no_call(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED, "style = 'warm-passive'"]);
    let clients = Clients::on(&cluster.all());
    let old = cluster.await_whole().ready();
    cluster.hosts[1].mead(&["restart", SERVICE]).success();
    let status = cluster.await_whole();
    assert!(!old.iter().any(|pid| status.has(*pid)), "one of {old:?} is left in {status:?}");
    wait_until("the old replicas to end", || !old.iter().copied().any(is_alive));
    clients.advance();
    clients.finish();
}
