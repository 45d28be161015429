//! One host: its own folder, file and processes, and what an operator does there.

use crate::network::{HOSTS, Network};
use std::ffi::OsStr;
use std::process::Command;
use std::time::{Duration, Instant};
use system_tests::paths::{self, text};
use system_tests::{Lab, Output, Process, Route, Status, wait_for};

pub const SERVICE: &str = "bank";
/// Long enough for an election and its retry. A longer look could only find more, so this cannot fail by chance.
const A_WHILE: Duration = Duration::from_millis(1500);

pub struct Host {
    pub number: usize,
    pub name: String,
    pub lab: Lab,
    pub port: u16,
    pub service: &'static str,
    entrance: Vec<String>,
}

impl Host {
    /// A host whose file has the bank. No replica counts as hung, and no call gives up, within the time of a test.
    ///
    /// References lead to the port of the `first` host. Pretended hosts share a loopback, so each needs another.
    pub fn new(network: &Network, number: usize, first: Option<u16>) -> Self {
        let lab = Lab::named(&format!("mead-host{number}-"));
        let port = first.filter(|_| network.has_namespaces()).unwrap_or_else(|| lab.port());
        let published = first.unwrap_or(port);
        let (server, idl) = (text(paths::example("bank_server")), text(paths::source("examples/bank/bank.idl")));
        let (engine, hosts) = (network.engine_keys(), HOSTS.map(|number| format!("host{number}")));
        lab.configure(&format!(
            "[engine]
            {engine}
            hosts = {hosts:?}

            [service.{SERVICE}]
            endpoint = '127.0.0.1:{port}'
            command = [
                {server:?},
                '-ORBendPoint', 'giop:tcp:127.0.0.1:{port}',
                '-ORBendPointPublish', 'giop:tcp:127.0.0.1:{published}',
            ]
            idl = [{idl:?}]
            fault_timeout = '2min'
            recovery_timeout = '2min'"
        ));
        Self { number, name: format!("host{number}"), lab, port, service: SERVICE, entrance: network.entrance(number) }
    }

    #[track_caller]
    pub fn configure(&self, settings: &str) {
        self.lab.configure(&format!("[service.{SERVICE}]\n{settings}"));
    }

    /// If not, the host is a pretended one, where a call on a reference depends on the first host's gateway.
    pub fn has_own_network(&self) -> bool {
        !self.entrance.is_empty()
    }

    pub fn set_key(&self, key: &str) {
        use std::os::unix::fs::PermissionsExt;
        std::fs::set_permissions(self.lab.write("mead.key", key), PermissionsExt::from_mode(0o600)).unwrap();
        self.lab.configure("engine.key_file = 'mead.key'");
    }

    /// A command on this host. Its first arguments may set variables, as for `env`.
    pub fn command(&self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = self.lab.command("env");
        command.env("MEAD_HOST", &self.name).args(&self.entrance).arg("env").args(words);
        command
    }

    pub fn spawn_mead(&self, args: &[&str]) -> Process {
        self.lab.spawn(self.command([paths::mead()]).args(args))
    }

    pub fn up(&self) -> Process {
        self.spawn_mead(&["up"])
    }

    /// Every process of MEAD dies, and its shared memory is lost.
    pub fn crash(&self) {
        self.lab.kill_everything();
        std::fs::remove_dir_all(self.lab.path("run")).unwrap();
    }

    #[track_caller]
    pub fn mead(&self, args: &[&str]) -> Output {
        self.spawn_mead(args).wait()
    }

    #[track_caller]
    pub fn set(&self, assignment: &str) {
        self.mead(&["set", SERVICE, assignment]).success();
    }

    pub fn client(&self, route: Route, args: &[&str]) -> Command {
        let library = (route == Route::Library).then(|| format!("LD_PRELOAD={}", text(paths::library())));
        let mut command = self.command(library);
        command.arg(paths::example("bank_client")).arg(format!("corbaloc::127.0.0.1:{}/Bank", self.port)).args(args);
        command
    }

    /// What one run of the client prints. It must succeed.
    #[track_caller]
    pub fn call(&self, args: &[&str]) -> String {
        self.lab.run(&mut self.client(Route::Library, args)).success()
    }

    /// `mead status` reads only files, so it need not enter the host's namespace.
    #[track_caller]
    pub fn status(&self) -> Status {
        let mut command = self.lab.command(paths::mead());
        let output = command.env("MEAD_HOST", &self.name).args(["status", "--json"]).output().unwrap();
        assert!(!output.stdout.is_empty(), "no status: {}", String::from_utf8_lossy(&output.stderr));
        Status::parse(&String::from_utf8_lossy(&output.stdout), self.service)
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, mut holds: impl FnMut(&Status) -> bool) -> Status {
        wait_for(&format!("{what} on {}", self.name), || Some(self.status()).filter(&mut holds))
    }

    #[track_caller]
    pub fn await_state(&self, state: &str) -> Status {
        self.await_status(state, |status| status.state == state)
    }

    #[track_caller]
    pub fn await_note(&self, words: &str) -> Status {
        self.await_status(&format!("a note with {words:?}"), |status| status.has_note(words))
    }

    /// Waits for `no-quorum`, and checks that it lasts and that a call goes unanswered.
    #[track_caller]
    pub fn assert_waits_for_a_majority(&self) {
        self.await_state("no-quorum");
        let (start, client) = (Instant::now(), self.lab.spawn(&mut self.client(Route::Library, &["checksum"])));
        while start.elapsed() < A_WHILE {
            assert_ne!(self.status().state, "serving", "{} serves without a majority", self.name);
            std::thread::sleep(A_WHILE / 20);
        }
        assert_ne!(client.exit_code(), Some(0), "{} answered a call without a majority", self.name);
        client.kill();
    }
}
