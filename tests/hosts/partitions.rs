//! A host that the others cannot reach, and that comes back.

use crate::clients::Clients;
use crate::cluster::{CHECKPOINTED, Cluster, await_strength, hosts_that_are};
use crate::network::Network;

/// Takes the answering host out under load with one verb of `scripts/hosts`, and brings it back with another.
fn part_and_rejoin(cluster: &Cluster, part: &str, rejoin: &str) {
    let clients = Clients::on(&cluster.all());
    let minority = cluster.answering();
    let majority = cluster.others(minority);

    cluster.network.hosts(part, &[minority.number]);
    await_strength(&majority);
    let acknowledged = clients.of(minority).rounds();
    minority.assert_waits_for_a_majority();
    majority.iter().for_each(|host| clients.of(host).advance());
    assert_eq!(clients.of(minority).rounds(), acknowledged, "the minority acknowledged a call");

    cluster.network.hosts(rejoin, &[minority.number]);
    cluster.await_whole();
    clients.advance();
    clients.finish();
}

fn warm_passive(network: Network) -> Cluster {
    Cluster::serving(network, &[CHECKPOINTED, "style = 'warm-passive'"])
}

test_on!(the_primarys_host_is_cut_off_and_healed: corosync, spread);
fn the_primarys_host_is_cut_off_and_healed(network: Network) {
    part_and_rejoin(&warm_passive(network), "cut", "heal");
}

test_on!(the_primarys_daemon_is_killed_and_restarted: corosync, spread);
fn the_primarys_daemon_is_killed_and_restarted(network: Network) {
    part_and_rejoin(&warm_passive(network), "kill", "restart");
}

test_on!(the_primarys_daemon_is_paused_and_resumed: corosync, spread);
fn the_primarys_daemon_is_paused_and_resumed(network: Network) {
    part_and_rejoin(&warm_passive(network), "pause", "resume");
}

test_on!(an_active_replica_is_cut_off_and_catches_up_by_replay: corosync, spread);
fn an_active_replica_is_cut_off_and_catches_up_by_replay(network: Network) {
    part_and_rejoin(&Cluster::serving(network, &[]), "cut", "heal");
}

test_on!(a_daemon_that_is_slower_than_fault_timeout_costs_no_call: corosync, spread);
fn a_daemon_that_is_slower_than_fault_timeout_costs_no_call(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED, "style = 'semi-active'\nfault_timeout = '1s'"]);
    part_and_rejoin(&cluster, "cut", "heal");
}

test_on!(a_cold_passive_service_is_cut_off_and_starts_on_another_host: corosync, spread);
fn a_cold_passive_service_is_cut_off_and_starts_on_another_host(network: Network) {
    part_and_rejoin(&Cluster::serving(network, &[CHECKPOINTED, "style = 'cold-passive'"]), "cut", "heal");
}

test_on!(witnesses_give_one_replica_its_majority: corosync, spread, stand_in);
fn witnesses_give_one_replica_its_majority(network: Network) {
    let cluster = Cluster::serving(network, &["replicas = 1"]);
    let home = cluster.answering();
    let [first, second] = cluster.others(home);
    assert_eq!(hosts_that_are(&cluster.await_whole(), "supervised"), ["host1", "host2", "host3"]);
    assert_eq!(first.call(&["deposit", "savings", "1"]), "1");

    cluster.power_off(first);
    await_strength(&[home, second]);
    assert_eq!(second.call(&["deposit", "savings", "1"]), "2");

    cluster.power_off(second);
    home.assert_waits_for_a_majority();

    cluster.power_on(first);
    await_strength(&[home, first]);
    assert_eq!(first.call(&["deposit", "savings", "1"]), "3");
}
