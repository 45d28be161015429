//! Hosts whose wall clocks disagree.

use crate::cluster::Cluster;
use crate::host::SERVICE;
use crate::network::Network;
use system_tests::paths::{mead, program, text};

test_on!(a_rolling_restart_replaces_each_replica_once_although_a_clock_is_behind: corosync, spread, stand_in);
fn a_rolling_restart_replaces_each_replica_once_although_a_clock_is_behind(network: Network) {
    let cluster = Cluster::new(network, &[]);
    let [first, second, late] = cluster.all();
    first.up();
    second.up();
    let shim = format!("LD_PRELOAD={}", text(program("shifted_clock.so")));
    late.lab.spawn(&mut late.command([&shim, "CLOCK_SHIFT=-600", &text(mead()), "up"]));
    let old = cluster.await_whole().ready();
    assert_eq!(first.call(&["deposit", "savings", "1"]), "1");

    first.mead(&["restart", SERVICE]).success();
    let new = cluster.await_whole().ready();
    assert!(new.iter().all(|pid| !old.contains(pid)), "of {old:?}, some are still among {new:?}");
    assert_eq!(late.call(&["deposit", "savings", "1"]), "2");
    assert_eq!(cluster.await_whole().ready(), new, "no more are replaced");
}
