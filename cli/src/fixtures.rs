//! Pictures of services, for tests.

use replicator_core::report::{HostReport, ReplicaReport, Report, Role, State};

/// A serving service on hosts `a`, `b` and `c`, with a replica for each letter of `hosts`, the oldest first.
pub fn report(hosts: &str) -> Report {
    let host =
        |name: &str| HostReport { name: name.into(), present: true, supervised: true, drained: false, load: 0.0 };
    let replica = |(host, id): (char, u32)| ReplicaReport {
        id,
        pid: 100 + id,
        host: host.into(),
        role: Role::Active,
        started: f64::from(id),
        ..ReplicaReport::default()
    };
    Report {
        state: State::Serving,
        hosts: ["a", "b", "c"].map(host).into(),
        replicas: hosts.chars().zip(1..).map(replica).collect(),
        ..Report::down("bank", &knobs::Policy::default())
    }
}
