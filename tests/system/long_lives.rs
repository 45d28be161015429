//! Nothing that a service has been through keeps a healthy replica out.

use std::net::Ipv4Addr;
use std::time::Duration;
use system_tests::{Lab, Manner, Mode, Peer};

#[test]
fn a_replica_joins_long_after_a_call_that_took_several_times_the_fault_timeout() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2\nfault_timeout = '500ms'");
    counter.start(Mode::Replicated);
    assert_eq!(counter.wire().call("nap", 2000), 1);
    // Replicas remember a slow call for some seconds, and nothing shows when they have forgotten it.
    std::thread::sleep(Duration::from_secs(7));
    counter.replace(counter.await_strength().answering().pid);
    assert_eq!(counter.wire().get("total"), 1);
}

fn a_replica_joins_after_calls_to_thousands_of_addresses_that_have_all_gone(mode: Mode) {
    let lab = Lab::new();
    let port = lab.port();
    let server = lab.bare("threaded_server", &["--peer", &port.to_string()], "replicas = 1");
    let trial = server.start(mode);
    let mut wire = server.wire();
    for address in (Ipv4Addr::new(127, 1, 0, 1).to_bits()..).take(4200) {
        let subscriber = Peer::at((Ipv4Addr::from_bits(address), port).into(), Manner::Echo);
        assert_eq!(wire.call("tell_subscriber", address.into()), i64::from(address));
        assert_eq!(subscriber.operations(), ["tell"]);
    }
    assert_eq!(wire.call("add", 1), 1);
    trial.replace_all();
    assert_eq!(server.wire().get("total"), 1);
}
with_control!(a_replica_joins_after_calls_to_thousands_of_addresses_that_have_all_gone);
