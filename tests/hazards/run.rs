//! Running the programs of `programs/`; `link.h` there says how they are called.

use std::sync::OnceLock;
use system_tests::paths::{self, text};
use system_tests::{Lab, Process, Service};

pub fn program(name: &str) -> String {
    static BUILT: OnceLock<()> = OnceLock::new();
    BUILT.get_or_init(|| paths::make("tests/hazards/programs"));
    text(paths::source("target/hazards").join(name))
}

#[derive(Clone, Copy)]
pub struct Hazard<'a> {
    pub name: &'a str,
    pub word: &'a str,
    pub address: &'a str,
    /// Libraries to preload in front of MEAD's, and behind it.
    pub around: [Option<&'a str>; 2],
}

impl<'a> Hazard<'a> {
    pub fn named(name: &'a str) -> Self {
        Self { name, word: "", address: "127.0.0.1", around: [None; 2] }
    }

    pub fn with(self, word: &'a str) -> Self {
        Self { word, ..self }
    }

    fn peer(self) -> Self {
        Self { address: self.address, ..Self::named("peer") }
    }

    /// A service with this program as its server.
    pub fn service(self, lab: &Lab) -> Service<'_> {
        let service = lab.service("hazard", &[&program(self.name), "server", self.address, "{port}", self.word], "");
        if self.address == "::1" {
            service.configure(&format!("endpoint = '[::1]:{}'", service.port));
        }
        service
    }

    pub fn command(self, service: &Service, side: &str, has_mead: bool) -> std::process::Command {
        let [front, back] = self.around.map(|library| library.map(program));
        let libraries: Vec<_> = [front, has_mead.then(|| text(paths::library())), back].into_iter().flatten().collect();
        let mut command = service.lab.command(program(self.name));
        command.args([side, self.address, &service.port.to_string(), self.word]).env("LD_PRELOAD", libraries.join(" "));
        command
    }

    /// One plain server, or two replicas.
    fn start_servers(self, service: &Service, has_mead: bool) -> Vec<Process> {
        let start = |_| service.lab.spawn(&mut self.command(service, "server", has_mead));
        let servers: Vec<_> = (0..if has_mead { 2 } else { 1 }).map(start).collect();
        servers.iter().for_each(|server| server.await_output("listening"));
        if has_mead {
            service.await_joined(&servers);
        }
        servers
    }

    /// Calls the service until its server has had enough.
    #[track_caller]
    pub fn be_called(self, service: &Service, has_mead: bool) {
        service.lab.run(&mut self.peer().command(service, "client", has_mead)).success();
    }

    pub fn check_as_client(self) {
        for has_mead in [false, true] {
            let lab = Lab::new();
            let service = self.peer().service(&lab);
            let servers = self.peer().start_servers(&service, has_mead);
            let output = lab.run(&mut self.command(&service, "client", has_mead));
            assert_eq!(output.stderr, "");
            assert_eq!(output.success().lines().last(), Some(verdict(has_mead)));
            servers.iter().for_each(|server| assert_eq!(server.exit_code(), None));
        }
    }

    pub fn check_as_server(self) {
        for has_mead in [false, true] {
            let lab = Lab::new();
            let service = self.service(&lab);
            let servers = self.start_servers(&service, has_mead);
            let client = lab.spawn(&mut self.peer().command(&service, "client", has_mead));
            for server in &servers {
                server.await_output(verdict(has_mead));
                assert_eq!(server.stderr(), "");
            }
            client.wait().success();
        }
    }
}

pub fn verdict(has_mead: bool) -> &'static str {
    if has_mead { "ok captured" } else { "ok plain" }
}

/// What a program has printed after `label`.
pub fn said(process: &Process, label: &str) -> Vec<String> {
    process.stdout().lines().filter_map(|line| line.strip_prefix(label)).map(str::to_owned).collect()
}

/// Tests that a hazard's program behaves the same with MEAD as without, on either side.
macro_rules! on_both_sides {
    ($($test:ident: $hazard:expr;)*) => {$(
        mod $test {
            use super::*;

            #[test]
            fn in_a_client() {
                $hazard.check_as_client();
            }

            #[test]
            fn in_a_server() {
                $hazard.check_as_server();
            }
        }
    )*};
}
pub(crate) use on_both_sides;
