//! Three hosts with one service.

use crate::host::Host;
use crate::network::{HOSTS, Network};
use serde_json::Value;
use system_tests::{Status, is_alive, wait_for};

pub const CHECKPOINTED: &str = "state = 'checkpointable'\ncheckpoint = { object_key = 'Bank', interval = '200ms' }";

pub struct Cluster {
    // Before the network, so that the hosts' processes end before their namespaces do.
    pub hosts: [Host; 3],
    pub network: Network,
}

impl Cluster {
    /// Nothing of MEAD runs yet. `settings` are TOML keys of the service.
    #[track_caller]
    pub fn new(network: Network, settings: &[&str]) -> Self {
        let mut first = None;
        let hosts = HOSTS.map(|number| {
            let host = Host::new(&network, number, first);
            first.get_or_insert(host.port);
            settings.iter().for_each(|keys| host.configure(keys));
            host
        });
        Self { hosts, network }
    }

    /// With `mead up` on each host, at full strength.
    #[track_caller]
    pub fn serving(network: Network, settings: &[&str]) -> Self {
        let cluster = Self::new(network, settings);
        cluster.up();
        cluster
    }

    #[track_caller]
    pub fn up(&self) -> Status {
        self.hosts.iter().for_each(|host| drop(host.up()));
        self.await_whole()
    }

    /// Gives the service its first start, which needs every host, and ends it again.
    #[track_caller]
    pub fn found(&self) {
        self.up();
        self.hosts.iter().for_each(Host::crash);
    }

    pub fn all(&self) -> [&Host; 3] {
        self.hosts.each_ref()
    }

    pub fn others(&self, host: &Host) -> [&Host; 2] {
        [1, 2].map(|step| &self.hosts[(host.number - 1 + step) % HOSTS.len()])
    }

    /// The host of the primary or leader, or of the first active replica.
    #[track_caller]
    pub fn answering(&self) -> &Host {
        let name = self.await_whole().answering().host.clone();
        self.hosts.iter().find(|host| host.name == name).expect("the status names a host of the file")
    }

    #[track_caller]
    pub fn await_whole(&self) -> Status {
        await_strength(&self.all())
    }

    /// The same, once every host shows this style. Each writes its status at a moment of its own.
    #[track_caller]
    pub fn await_style(&self, style: &str) -> Status {
        self.hosts.iter().for_each(|host| drop(host.await_status(style, |status| status.style == style)));
        self.await_whole()
    }

    /// The host dies at once, with its daemon and its shared memory. Its files stay, and it notices no reboot.
    #[track_caller]
    pub fn power_off(&self, host: &Host) {
        if self.network.has_namespaces() {
            self.network.hosts("kill", &[host.number]);
        }
        host.crash();
    }

    #[track_caller]
    pub fn power_on(&self, host: &Host) {
        if self.network.has_namespaces() {
            self.network.hosts("restart", &[host.number]);
        }
        host.up();
    }
}

/// Waits until these hosts, and no others, hold the service, with all its replicas spread evenly, and each says so.
#[track_caller]
pub fn await_strength(hosts: &[&Host]) -> Status {
    let mut names: Vec<&str> = hosts.iter().map(|host| host.name.as_str()).collect();
    names.sort_unstable();
    let is_settled = |status: &Status| {
        let usable = names.iter().filter(|name| !hosts_that_are(status, "drained").contains(name));
        let counts: Vec<usize> = usable.map(|name| replicas_on(status, name)).collect();
        status.is_ready(status.processes())
            && status.ready().into_iter().all(is_alive)
            && hosts_that_are(status, "present") == names
            && counts.iter().sum::<usize>() == status.processes()
            && counts.iter().all(|count| counts.iter().all(|other| count.abs_diff(*other) <= 1))
    };
    wait_for(&format!("full strength on {names:?}"), || {
        let first = Some(hosts[0].status()).filter(is_settled)?;
        let agrees = |status: Status| is_settled(&status) && status.ready() == first.ready();
        hosts[1..].iter().all(|host| agrees(host.status())).then_some(first)
    })
}

pub fn replicas_on(status: &Status, host: &str) -> usize {
    status.replicas.iter().filter(|replica| replica.host == host).count()
}

/// The names of the hosts for which the status has this flag set.
pub fn hosts_that_are<'a>(status: &'a Status, flag: &str) -> Vec<&'a str> {
    let hosts = status.rest["hosts"].as_array().expect("the status lists the hosts");
    hosts.iter().filter(|host| host[flag] == Value::Bool(true)).filter_map(|host| host["name"].as_str()).collect()
}
