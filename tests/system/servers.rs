//! Servers that choose their own port, address, process or identity.

use std::net::{Ipv6Addr, TcpListener, TcpStream};
use system_tests::paths::{self, program, text};
use system_tests::wire::Wire;
use system_tests::{Crowd, Lab, Route, kill};

#[test]
fn mead_service_gives_the_endpoint_to_a_server_that_asks_for_any_port() {
    let lab = Lab::new();
    let mut counter = lab.counter("counter", &[], "");
    counter.set_command(&[&text(program("counter_server")), "-ORBendPoint", "giop:tcp:127.0.0.1:"]);
    let by_variable = lab.spawn(counter.server().env("LD_PRELOAD", paths::library()).env("MEAD_SERVICE", "counter"));
    counter.await_ready(1);
    let twin = counter.call(&["twin"]);
    lab.spawn(lab.command(paths::mead()).args(["run", "--service", "counter", "--"]).args(&counter.command));
    counter.await_ready(2);

    by_variable.kill();
    counter.await_port();
    assert_eq!(lab.run(lab.command(&counter.client).args([&twin, "add", "2"])).success(), "2");
}

#[test]
fn mead_run_and_lib_path_give_the_library_to_any_program() {
    let lab = Lab::new();
    lab.bank("");
    let library = lab.mead(&["lib-path"]).success();
    assert!(std::fs::read(&library).unwrap() == std::fs::read(paths::library()).unwrap());
    lab.mead(&["run", "--", "sh", "-c", "grep libmead /proc/self/maps; exit 7"]).fails(7, &["libmead"]);
}

fn a_server_listens_on_ipv4_and_ipv6(is_supervised: bool) {
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return system_tests::skip("this machine has no IPv6");
    }
    let lab = Lab::new();
    let counter = lab.counter("counter", &["-ORBendPoint", "giop:tcp:[::1]:{port}"], "replicas = 2");
    counter.configure(&format!("endpoint = ['127.0.0.1:{0}', '[::1]:{0}']", counter.port));
    if is_supervised {
        lab.up();
    } else {
        counter.start_replicas(2);
    }
    let first = counter.await_ready(2).answering().pid;
    assert_eq!(Wire::connect((Ipv6Addr::LOCALHOST, counter.port).into(), "Counter").call("add", 1), 1);
    assert_eq!(counter.wire().call("add", 1), 2);

    kill(first);
    for (host, total) in [("[::1]", "3"), ("[::ffff:127.0.0.1]", "4")] {
        let address = format!("corbaloc::{host}:{}/Counter", counter.port);
        assert_eq!(lab.run(lab.preloaded(&counter.client).args([&address, "add", "1"])).success(), total);
    }
}
for_each!(a_server_listens_on_ipv4_and_ipv6: by_hand(false), under_mead_up(true));

#[test]
fn a_server_that_asked_for_loopback_is_on_no_other_address() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    counter.start_replicas(1);
    assert_eq!(counter.wire().call("add", 1), 1);
    assert!(TcpStream::connect(("127.0.0.2", counter.port)).is_err());
}

#[test]
fn a_server_that_daemonises_is_replicated_and_replaced() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &["--daemon", "--pid-file", "{replica_dir}/pid"], "replicas = 2");
    let up = lab.up();
    counter.await_ready(2);
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);
    counter.replace_all(|| crowd.advance());
    crowd.finish();
    up.stop().success();
    assert_eq!(lab.pids(), [0; 0], "the daemons were stopped too");
}

#[test]
fn a_server_started_by_hand_may_daemonise() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &["--daemon"], "");
    for _ in 0..2 {
        counter.start_replica().wait().success();
    }
    let first = counter.await_ready(2).answering().pid;
    assert_eq!(counter.wire().call("add", 1), 1);
    kill(first);
    assert_eq!(counter.try_call(Route::Library, &["add", "1"]).success(), "2");
}

#[test]
fn with_its_own_identity_a_replica_sees_its_real_process_id() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "identity = 'own'\nread_only = ['process_id']");
    let first = &counter.start_replicas(1)[0];
    let mut wire = counter.wire();
    assert_eq!((wire.get("process_id"), wire.call("add", 1)), (first.pid.into(), 1));
    let second = &counter.start_replicas(1)[0];
    first.kill();
    counter.await_port();
    let mut wire = counter.wire();
    assert_eq!((wire.get("process_id"), wire.call("add", 1)), (second.pid.into(), 2));
}
