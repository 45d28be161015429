//! Servers that start in unusual ways, and those that MEAD cannot replicate.

use crate::run::{Hazard, program, said, verdict};
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::{PermissionsExt, chown};
use system_tests::paths::text;
use system_tests::{Lab, Process, Service, assert_contains, is_root, wait_until};

fn start_declared(hazard: Hazard, service: &Service) -> Process {
    service.lab.spawn(hazard.command(service, "server", true).env("MEAD_SERVICE", &service.name))
}

#[test]
fn a_server_that_daemonises_at_any_step_is_replicated() {
    for step in ["start", "bound", "listening"] {
        let (lab, hazard) = (Lab::new(), Hazard::named("daemonise").with(step));
        let service = hazard.service(&lab);
        let parents = [service.start_replica(), start_declared(hazard, &service)];
        parents.iter().for_each(|parent| assert_eq!(parent.wait().code, 0));
        service.await_ready(2);
        hazard.be_called(&service, true);
        wait_until("both daemons to finish", || parents.iter().all(|it| it.stdout().contains(verdict(true))));
        assert_eq!(said(&parents[0], "shared: "), said(&parents[1], "shared: "));
    }
}

fn check_admin_port(server: &Process) -> u16 {
    server.await_output("listening");
    let (port, mut greeting) = (said(server, "admin ")[0].parse().unwrap(), String::new());
    TcpStream::connect(("127.0.0.1", port)).unwrap().read_to_string(&mut greeting).unwrap();
    assert_eq!(greeting, "admin");
    port
}

#[test]
fn the_listener_that_names_the_services_port_gets_its_connections_whichever_comes_first() {
    for order in ["aAsS", "asAS", "asSA", "saAS", "sSaA"] {
        let lab = Lab::new();
        let admin = lab.port();
        let word = format!("{order}{admin}");
        let hazard = Hazard::named("admin_port").with(&word);
        let service = hazard.service(&lab);
        let first = start_declared(hazard, &service);
        assert_eq!(check_admin_port(&first), admin);
        service.await_ready(1);
        hazard.be_called(&service, true);
        first.await_output(verdict(true));
    }
}

#[test]
fn an_admin_port_that_is_given_back_and_taken_is_reported() {
    let lab = Lab::new();
    let taken = lab.listener();
    for port in [0, taken.local_addr().unwrap().port()] {
        let (lab, word) = (Lab::new(), format!("aAsS{port}"));
        let hazard = Hazard::named("admin_port").with(&word);
        let service = hazard.service(&lab);
        let server = start_declared(hazard, &service);
        assert!(![port, service.port].contains(&check_admin_port(&server)));
        assert_eq!(server.stderr().contains("give each replica its own"), port != 0, "{}", server.stderr());
        service.await_ready(1);
        hazard.be_called(&service, true);
    }
}

#[test]
fn a_servers_call_goes_to_the_address_of_its_last_connect() {
    let (lab, other_lab, peer) = (Lab::new(), Lab::new(), Hazard::named("peer"));
    let plain = peer.service(&other_lab);
    other_lab.spawn(&mut peer.command(&plain, "server", false)).await_output("listening");
    let port = plain.port.to_string();
    let hazard = Hazard::named("connect_again").with(&port);
    let service = hazard.service(&lab);
    let replicas = service.start_replicas(2);
    hazard.be_called(&service, true);
    replicas.iter().for_each(|replica| replica.await_output(verdict(true)));
}

fn assert_up_reports(lab: &Lab, path: &str, words: &str) {
    lab.service("hazard", &[path, "server", "127.0.0.1", "{port}"], "replicas = 1");
    lab.up().await_output(words);
}

#[test]
fn mead_up_reports_a_static_program() {
    assert_up_reports(&Lab::new(), &program("static_link"), "is linked statically");
}

#[test]
fn mead_up_reports_a_set_uid_program() {
    if is_root() {
        let lab = Lab::new();
        let path = lab.path("server");
        lab.run(lab.command("cp").arg(program("peer")).arg(&path)).success();
        chown(&path, Some(65534), None).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o4755)).unwrap();
        assert_up_reports(&lab, &text(path), "is set-uid");
    }
}

#[test]
fn mead_up_reports_a_program_that_makes_raw_system_calls() {
    assert_up_reports(&Lab::new(), &program("raw_calls"), "is not replicated");
}

#[test]
fn another_protocol_is_refused_by_name() {
    for protocol in ["TLS", "HTTP"] {
        let lab = Lab::new();
        let service = Hazard::named("peer").service(&lab);
        let (replica, hazard) = (service.start_replicas(1).remove(0), Hazard::named("other_protocol").with(protocol));
        let output = lab.run(&mut hazard.command(&service, "client", true));
        assert_contains(&output.stderr, protocol);
        assert_eq!(output.success(), verdict(true));
        lab.run(&mut hazard.command(&service, "client", false)).success();
        replica.await_output(protocol);
    }
}
