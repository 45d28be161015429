//! Going on after a majority of the hosts has been down.

use crate::cluster::{CHECKPOINTED, Cluster, await_strength};
use crate::host::SERVICE;
use crate::network::Network;
use system_tests::assert_contains;

test_on!(restarted_hosts_wait_for_a_majority_and_resume_from_the_newest_history: corosync, spread, stand_in);
fn restarted_hosts_wait_for_a_majority_and_resume_from_the_newest_history(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED]);
    let [stale, fresh, late] = cluster.all();
    assert_eq!(stale.call(&["deposit", "savings", "1"]), "1");
    cluster.power_off(stale);
    await_strength(&[fresh, late]);
    assert_eq!(fresh.call(&["deposit", "savings", "10"]), "11");
    cluster.power_off(fresh);
    cluster.power_off(late);

    cluster.power_on(stale);
    stale.assert_waits_for_a_majority();
    cluster.power_on(fresh);
    await_strength(&[stale, fresh]);
    assert_eq!(stale.call(&["deposit", "savings", "100"]), "111");

    cluster.power_on(late);
    cluster.await_whole();
    assert_eq!(late.call(&["balance", "savings"]), "111");
}

test_on!(a_state_in_memory_survives_each_host_restarting_in_turn: corosync, spread, stand_in);
fn a_state_in_memory_survives_each_host_restarting_in_turn(network: Network) {
    let cluster = Cluster::serving(network, &["durability = 'memory'"]);
    for host in cluster.all() {
        assert_eq!(host.call(&["deposit", "savings", "1"]), host.number.to_string());
        cluster.power_off(host);
        cluster.power_on(host);
        cluster.await_whole();
    }
    assert_eq!(cluster.hosts[0].call(&["balance", "savings"]), "3");
}

test_on!(a_host_that_has_lost_its_memory_makes_no_majority_with_a_stale_one: corosync, spread);
fn a_host_that_has_lost_its_memory_makes_no_majority_with_a_stale_one(network: Network) {
    let cluster = Cluster::serving(network, &["durability = 'memory'"]);
    let [stale, forgetful, keeper] = cluster.all();
    assert_eq!(stale.call(&["deposit", "savings", "1"]), "1");
    cluster.network.hosts("cut", &[stale.number]);
    await_strength(&[forgetful, keeper]);
    assert_eq!(keeper.call(&["deposit", "savings", "10"]), "11");

    cluster.network.hosts("cut", &[keeper.number]);
    // Its daemon stays. One that restarts behind a cut too short for knet to notice can take a minute to be heard.
    forgetful.crash();
    forgetful.up();
    cluster.network.hosts("heal", &[stale.number]);
    cluster.network.hosts("await", &[stale.number, 2]);
    forgetful.await_state("no-quorum");
    stale.assert_waits_for_a_majority();

    cluster.network.hosts("heal", &[keeper.number]);
    cluster.await_whole();
    assert_eq!(stale.call(&["balance", "savings"]), "11");
}

test_on!(a_forced_recovery_serves_alone_and_its_history_wins: corosync, spread, stand_in);
fn a_forced_recovery_serves_alone_and_its_history_wins(network: Network) {
    let cluster = Cluster::serving(network, &[]);
    let [survivor, second, third] = cluster.all();
    assert_eq!(survivor.call(&["deposit", "savings", "1"]), "1");
    survivor.mead(&["recover", SERVICE, "--force"]).fails(1, &["nothing to force"]);
    cluster.power_off(second);
    cluster.power_off(third);
    survivor.await_state("no-quorum");

    survivor.mead(&["recover", SERVICE]).fails(2, &["will be lost", "host2", "host3", "--force"]);
    assert_eq!(survivor.status().state, "no-quorum");
    let forced = survivor.mead(&["recover", SERVICE, "--force"]);
    assert_contains(&forced.stderr, "will be lost");
    forced.success();
    assert!(await_strength(&[survivor]).has_note("without a majority"));
    assert_eq!(survivor.call(&["deposit", "savings", "10"]), "11");

    cluster.power_on(second);
    cluster.power_on(third);
    assert!(!cluster.await_whole().has_note("without a majority"));
    cluster.power_off(survivor);
    await_strength(&[second, third]);
    assert_eq!(third.call(&["balance", "savings"]), "11");
}
