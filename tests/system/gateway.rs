//! The TCP port for clients without the library.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use system_tests::paths::{program, text};
use system_tests::{Crowd, Lab, Route, wait_until};

#[test]
fn clients_without_the_library_send_wide_strings_while_every_replica_is_replaced() {
    let lab = Lab::new();
    let bank = lab.bank("state = 'checkpointable'\ncheckpoint.interval = '50ms'");
    let replicas = bank.start_replicas(2);
    bank.start_gateway();
    bank.start_gateway();
    let crowd = Crowd::by(&bank, &[Route::Port; 4], &["--wide"]);
    for replica in replicas {
        replica.kill();
        bank.start_replicas(1);
        crowd.advance();
    }
    let total = crowd.finish();
    assert_eq!(bank.call(&["balance", "shared"]), total.to_string());
}

#[test]
fn a_retry_through_another_gateway_takes_effect_once() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    counter.start_replicas(2);
    let first = counter.start_gateway();
    let mut wire = counter.wire();
    let mut request = wire.request("pass_gate", None);
    request.retry = Some(("teller", 1));
    wire.write(&request.bytes());
    wait_until("the call to begin", || lab.read("trace").contains("pass_gate"));

    counter.start_gateway();
    first.kill();
    wire.await_close();
    let mut wire = counter.wire();
    request.id += 100;
    wire.write(&request.bytes());
    lab.write("gate", "");
    let reply = wire.receive();
    assert_eq!((reply.id, reply.result()), (request.id, Ok(1)));
    assert_eq!(wire.get("total"), 1);
}

#[test]
fn a_gateway_holds_ten_thousand_connections() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    assert!(most > 12_000, "this test needs more descriptors than `ulimit -Hn` allows");
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let lab = Lab::new();
    let adder = lab.service("adder", &[&text(program("reactor_server")), "epoll", "{port}"], "");
    adder.start_replicas(1);
    adder.start_gateway();

    let mut wires = Vec::new();
    for batch in 1..=500 {
        wires.extend((0..20).map(|_| adder.wire()));
        assert_eq!(wires.last_mut().unwrap().call("add", 1), batch);
    }
    for wire in wires.iter_mut().step_by(20) {
        assert_eq!(wire.get("total"), 500);
    }
}
