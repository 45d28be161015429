//! The file of docs/several-hosts.md, as it stands there.

use crate::cluster::{Cluster, await_strength};
use crate::host::Host;
use crate::network::Network;
use system_tests::paths::source;

/// The first block of the page in this language that has `words`, with the addresses of the test hosts.
fn block(language: &str, words: &str) -> String {
    let page = std::fs::read_to_string(source("docs/several-hosts.md")).unwrap();
    let mut blocks = page.split("```").filter_map(|block| block.strip_prefix(language));
    blocks.find(|block| block.contains(words)).expect("the page has the block").replace("192.0.2.", "10.77.0.")
}

/// With the settings of the page. Its kernel setting applies only within the host's network namespace.
#[track_caller]
fn nameclt(host: &Host, args: &str) -> String {
    let example = block("sh", "export ORBInitRef");
    let settings: Vec<_> = example.lines().filter(|line| !line.starts_with("nameclt")).collect();
    let script = format!("{}\nnameclt {args}", settings.join("\n"));
    host.lab.run(&mut host.command(["sh", "-ec", &script])).success()
}

test_on!(clients_without_the_library_find_a_live_name_server: corosync);
fn clients_without_the_library_find_a_live_name_server(network: Network) {
    let mut cluster = Cluster::new(network, &[]);
    let file = block("toml", "[service.names]").replace("/var/lib/mead", "data");
    let file = file.replace(r#"["a", "b", "c"]"#, r#"["host1", "host2", "host3"]"#);
    for host in &mut cluster.hosts {
        host.set_key("the key that the hosts share");
        host.lab.write("mead.toml", format!("run_dir = 'run'\n{}", file.replace("group =", "# group =")));
        host.service = "names";
    }
    cluster.up();
    let [first, second, third] = cluster.all();
    nameclt(third, "bind_new_context offices");
    nameclt(second, "bind_new_context offices/oslo");

    // Cut first: a machine that is off does not even refuse a connection.
    cluster.network.hosts("cut", &[first.number]);
    cluster.power_off(first);
    await_strength(&[second, third]);
    nameclt(third, "bind_new_context offices/lima");
    assert_eq!(nameclt(second, "list offices"), "oslo/\nlima/");
}
