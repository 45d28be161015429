//! Who may take part: those with the key, and with the same terms in their file.

use crate::clients::Clients;
use crate::cluster::{Cluster, await_strength, hosts_that_are};
use crate::host::SERVICE;
use crate::network::Network;
use system_tests::paths::text;
use system_tests::{Status, assert_contains};

const KEY: &str = "the key that the hosts share";
const OTHER_KEY: &str = "a key that is not theirs";

fn ignored(status: &Status) -> u64 {
    status.rest["ignored"].as_u64().expect("the status counts what it ignores")
}

fn with_key(network: Network) -> Cluster {
    let cluster = Cluster::new(network, &[]);
    cluster.hosts.iter().for_each(|host| host.set_key(KEY));
    cluster
}

test_on!(a_command_without_the_key_is_ignored_and_counted: corosync, spread, stand_in);
fn a_command_without_the_key_is_ignored_and_counted(network: Network) {
    let cluster = with_key(network);
    assert_eq!(ignored(&cluster.up()), 0);
    let host = &cluster.hosts[0];
    let keyless = host.lab.read("mead.toml").replace("key_file", "# key_file");
    let file = text(host.lab.write("keyless.toml", keyless));

    host.mead(&["set", SERVICE, "style=warm-passive", "--config", &file]).fails(1, &["did not answer"]);
    for host in cluster.all() {
        let status = host.await_status("the count to rise", |status| ignored(status) > 0);
        assert!(status.has_note("unsigned"), "{status:?}");
        assert_eq!(status.style, "active");
    }
    host.set("style=semi-active");
    cluster.await_style("semi-active");
}

test_on!(hosts_whose_keys_differ_say_so_and_the_majority_serves: corosync, spread, stand_in);
fn hosts_whose_keys_differ_say_so_and_the_majority_serves(network: Network) {
    let cluster = with_key(network);
    let [first, second, odd] = cluster.all();
    cluster.found();
    odd.set_key(OTHER_KEY);
    cluster.hosts.iter().for_each(|host| drop(host.up()));
    await_strength(&[first, second]);
    let clients = Clients::on(&[first, second]);
    for host in cluster.all() {
        assert!(ignored(&host.await_note("the keys differ")) > 0);
    }
    assert_eq!(odd.status().state, "no-quorum");

    cluster.power_off(odd);
    odd.set_key(KEY);
    cluster.power_on(odd);
    cluster.await_whole();
    clients.finish();
}

test_on!(hosts_whose_files_disagree_say_so_and_the_majority_serves: corosync, spread, stand_in);
fn hosts_whose_files_disagree_say_so_and_the_majority_serves(network: Network) {
    let cluster = Cluster::new(network, &[]);
    let [first, second, odd] = cluster.all();
    cluster.found();
    odd.configure("durability = 'memory'");
    let _ = [first, second].map(|host| host.up());
    await_strength(&[first, second]);

    let supervisor = odd.up();
    supervisor.await_output("make the files agree");
    assert_contains(&supervisor.output(), "durability = \"memory\"");
    assert_contains(&supervisor.output(), "durability = \"disk\"");
    first.await_note("files disagree");
    assert_eq!(hosts_that_are(&await_strength(&[first, second]), "present"), ["host1", "host2"]);
    assert_eq!(first.call(&["deposit", "savings", "1"]), "1");
}

test_on!(check_warns_of_a_missing_key: stand_in);
fn check_warns_of_a_missing_key(network: Network) {
    let cluster = Cluster::new(network, &[]);
    let host = &cluster.hosts[0];
    assert_contains(&host.mead(&["check"]).stderr, "key_file");
    host.set_key(KEY);
    let checked = host.mead(&["check"]);
    assert_eq!((checked.code, checked.stderr.as_str()), (0, ""));
}

test_on!(a_host_that_the_file_does_not_list_is_told_so: stand_in);
fn a_host_that_the_file_does_not_list_is_told_so(network: Network) {
    let mut cluster = Cluster::new(network, &[]);
    cluster.hosts[0].name = "elsewhere".to_owned();
    cluster.hosts[0].mead(&["up"]).fails(2, &["elsewhere", "hosts", "MEAD_HOST"]);
}
