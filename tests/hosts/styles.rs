//! Every style and every switch, on each engine.

use crate::clients::Clients;
use crate::cluster::{CHECKPOINTED, Cluster};
use crate::network::Network;
use system_tests::{STYLES, kill};

fn lose_the_answering_replica_in_each_style(cluster: &Cluster) {
    let clients = Clients::on(&cluster.all());
    for style in STYLES {
        cluster.hosts[0].set(&format!("style={style}"));
        kill(cluster.await_style(style).answering().pid);
        cluster.await_whole();
        clients.advance();
    }
    clients.finish();
}

test_on!(every_style_survives_a_crash_with_checkpoints: corosync, spread, stand_in);
fn every_style_survives_a_crash_with_checkpoints(network: Network) {
    lose_the_answering_replica_in_each_style(&Cluster::serving(network, &[CHECKPOINTED]));
}

test_on!(every_style_survives_a_crash_by_replay: corosync, spread, stand_in);
fn every_style_survives_a_crash_by_replay(network: Network) {
    lose_the_answering_replica_in_each_style(&Cluster::serving(network, &[]));
}

test_on!(every_switch_between_two_styles_costs_no_call: corosync, spread, stand_in);
fn every_switch_between_two_styles_costs_no_call(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED]);
    let clients = Clients::on(&cluster.all());
    // Five is prime, so each stride visits every style and ends at the first: all twenty switches, once each.
    let count = STYLES.len();
    let tour = (1..count).flat_map(|stride| (1..=count).map(move |step| STYLES[stride * step % count]));
    for (style, host) in tour.zip(cluster.hosts.iter().cycle()) {
        host.set(&format!("style={style}"));
        cluster.await_style(style);
        clients.of(host).advance();
    }
    clients.finish();
}

test_on!(messages_and_states_beyond_the_daemons_limit_arrive_intact: corosync, spread, stand_in);
fn messages_and_states_beyond_the_daemons_limit_arrive_intact(network: Network) {
    let cluster = Cluster::serving(network, &[CHECKPOINTED, "style = 'warm-passive'\ncheckpoint.interval = '1s'"]);
    let host = &cluster.hosts[0];
    assert_eq!(host.call(&["echo", "3000000"]), "3000000");
    let checksum = host.call(&["ballast", "3000000"]);
    let position = host.status().position;
    host.await_status("a checkpoint of the ballast", |status| {
        // A service at rest takes no further checkpoint.
        host.call(&["deposit", "savings", "1"]);
        status.checkpoint > position
    });
    for pid in cluster.await_whole().ready() {
        kill(pid);
        cluster.await_whole();
    }
    assert_eq!(host.call(&["checksum"]), checksum);
}
