//! Combat, omniORB for Python and a reactor in the manner of TAO, mixed with C++.

use std::process::Command;
use system_tests::paths::{program, python, source, text};
use system_tests::{Crowd, Lab, Route, Service, wait_until};

#[derive(Clone, Copy)]
enum Orb {
    Combat,
    Python,
}

impl Orb {
    fn command(self) -> Vec<String> {
        match self {
            Self::Combat => vec!["tclsh".into(), text(source("tests/programs/adder.tcl"))],
            Self::Python => {
                let stubs = format!("PYTHONPATH={}", text(program("")));
                vec!["env".into(), stubs, text(python()), text(source("tests/programs/adder.py"))]
            }
        }
    }

    fn listen_options(self) -> &'static [&'static str] {
        match self {
            Self::Combat => &["-ORBServerPort", "{port}", "-ORBHostName", "127.0.0.1"],
            Self::Python => &["-ORBendPoint", "giop:tcp:127.0.0.1:{port}"],
        }
    }

    fn client(self, lab: &Lab, route: Route, address: &str) -> Command {
        let words = self.command();
        let mut command = if route == Route::Library { lab.preloaded(&words[0]) } else { lab.command(&words[0]) };
        command.args(&words[1..]).args(["add", address]);
        command
    }
}

/// Has a client of each route call before, between and after the replacement of every replica.
fn call_through_crashes(service: &Service, orb: Orb, address: &str) -> u64 {
    let clients = [Route::Library, Route::Port].map(|it| service.lab.spawn(&mut orb.client(service.lab, it, address)));
    let mut total = 0;
    let mut call = || {
        for client in &clients {
            total += 1;
            client.write_input("\n");
            client.await_output(&format!("{total}\n"));
        }
    };
    call();
    service.replace_all(&mut call);
    clients.iter().for_each(|client| client.close_input());
    clients.iter().for_each(|client| _ = client.wait().success());
    total
}

fn a_client_calls_a_cpp_server_through_crashes(orb: Orb) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2");
    lab.up();
    counter.await_ready(2);
    let total = call_through_crashes(&counter, orb, &counter.call(&["twin"]));
    assert_eq!(counter.wire().get("total"), total as i64);
}
for_each!(a_client_calls_a_cpp_server_through_crashes: in_combat(Orb::Combat), in_python(Orb::Python));

/// Starts two replicas, and returns them with their transient reference.
fn running(lab: &Lab, server: Orb) -> (Service<'_>, String) {
    let words = server.command();
    let mut adder = lab.service("adder", &words.iter().map(String::as_str).collect::<Vec<_>>(), "replicas = 2");
    adder.extend_command(&[&["serve", "iors"], server.listen_options()].concat());
    lab.up();
    adder.await_ready(2);
    wait_until("the reference", || lab.read("iors").contains('\n'));
    (adder, lab.read("iors").lines().next().unwrap().to_owned())
}

fn a_call_after_oneways_sees_them_all(server: Orb) {
    let lab = Lab::new();
    let (adder, ior) = running(&lab, server);
    let bump = || lab.run(lab.command(program("counter_client")).args([&ior, "bump", "50"])).success();
    assert_eq!(bump(), "50");
    adder.replace_all(|| ());
    assert_eq!(bump(), "100");
}
for_each!(a_call_after_oneways_sees_them_all: in_combat(Orb::Combat), in_python(Orb::Python));

fn a_server_keeps_its_transient_reference_through_crashes(server: Orb, client: Orb) {
    let lab = Lab::new();
    let (adder, ior) = running(&lab, server);
    let total = call_through_crashes(&adder, client, &ior);
    assert_eq!(lab.run(lab.command(program("counter_client")).args([&ior, "total"])).success(), total.to_string());
    assert_eq!(lab.read("iors").lines().collect::<Vec<_>>(), [&ior; 4], "every replica made the same reference");
}
for_each!(a_server_keeps_its_transient_reference_through_crashes:
    in_combat(Orb::Combat, Orb::Python), in_python(Orb::Python, Orb::Combat));

fn a_reactor_with_non_blocking_read_and_writev_survives_crashes(call: &str) {
    let lab = Lab::new();
    let adder = lab.service("adder", &[&text(program("reactor_server")), call, "{port}"], "");
    let adder = adder.with_client(program("counter_client"), "Adder", "");
    lab.up();
    adder.await_ready(3);
    let crowd = Crowd::of(&adder, 3, &["--rate", "1000"]);
    adder.replace_all(|| crowd.advance());
    let total = crowd.finish();
    assert_eq!(adder.wire().get("total"), total as i64);
}
for_each!(a_reactor_with_non_blocking_read_and_writev_survives_crashes: on_select("select"), on_epoll("epoll"));
