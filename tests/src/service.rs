//! A service in a lab's file, and what an operator or a client does with it.

use crate::paths::{self, text};
use crate::wire::Wire;
use crate::{Lab, Mode, Output, Process, Status, is_alive, kill, wait_for, wait_until};
use serde_json::Value as Json;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use toml::{Table, Value};

/// How a client reaches a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// With `libmead.so` loaded.
    Library,
    /// Over the TCP port.
    Port,
}

pub struct Service<'lab> {
    pub lab: &'lab Lab,
    pub name: String,
    pub port: u16,
    /// The server's command line, which may have `{replica_dir}`.
    pub command: Vec<String>,
    /// The client, whose first argument is an address.
    pub client: PathBuf,
    pub object_key: String,
}

impl Lab {
    /// Puts a service into the file. In `command`, `{port}` is its port. `settings` are TOML keys of the service.
    ///
    /// Unless they say otherwise, no replica counts as hung within the time of a test.
    #[track_caller]
    pub fn service(&self, name: &str, command: &[&str], settings: &str) -> Service<'_> {
        let port = self.port();
        let (name, client, object_key) = (name.to_owned(), PathBuf::new(), String::new());
        let mut service = Service { lab: self, name, port, command: Vec::new(), client, object_key };
        service.configure(&format!("endpoint = '127.0.0.1:{port}'\nfault_timeout = '2min'"));
        service.set_command(command);
        service.configure(settings);
        service
    }

    #[track_caller]
    fn example(&self, name: &str, object_key: &str, settings: &str) -> Service<'_> {
        let server = text(paths::example(&format!("{name}_server")));
        let idl = Value::from(text(paths::source(&format!("examples/{name}/{name}.idl"))));
        let command = [&server, "--data", "{replica_dir}", "-ORBendPoint", "giop:tcp:127.0.0.1:{port}"];
        let service = self.service(name, &command, &format!("idl = [{idl}]"));
        service.with_client(paths::example(&format!("{name}_client")), object_key, settings)
    }

    /// The example bank. With `state = 'checkpointable'` it is also given its checkpoint object.
    #[track_caller]
    pub fn bank(&self, settings: &str) -> Service<'_> {
        self.example("bank", "Bank", settings)
    }

    #[track_caller]
    pub fn inventory(&self, settings: &str) -> Service<'_> {
        self.example("inventory", "Inventory", settings)
    }

    /// The server of `tests/programs/counter_server.cc`, with further `options`.
    #[track_caller]
    pub fn counter(&self, name: &str, options: &[&str], settings: &str) -> Service<'_> {
        let server = text(paths::program("counter_server"));
        let idl = Value::from(text(paths::source("tests/programs/counter.idl")));
        let command = [&[&server, "-ORBendPoint", "giop:tcp:127.0.0.1:{port}"], options].concat();
        let service = self.service(name, &command, &format!("idl = [{idl}]\nrepeatable = ['*/trace']"));
        service.with_client(paths::program("counter_client"), "Counter", settings)
    }

    /// A running counter that is in no file and runs without MEAD.
    #[track_caller]
    pub fn plain_counter(&self) -> Service<'_> {
        let plain = self.unlisted_counter(&[]);
        plain.start(Mode::Plain);
        plain
    }

    /// A counter that is in no file, and has yet to be started.
    pub fn unlisted_counter(&self, options: &[&str]) -> Service<'_> {
        let (port, server) = (self.port(), text(paths::program("counter_server")));
        let mut command = vec![server, "-ORBendPoint".into(), format!("giop:tcp:127.0.0.1:{port}")];
        command.extend(options.iter().map(|word| word.to_string()));
        let client = paths::program("counter_client");
        Service { lab: self, name: "plain".into(), port, command, client, object_key: "Counter".into() }
    }

    /// A server of `tests/programs/` that has no ORB, and whose first argument is its port.
    #[track_caller]
    pub fn bare(&self, program: &str, options: &[&str], settings: &str) -> Service<'_> {
        let server = text(paths::program(program));
        let service = self.service("bare", &[&[&server, "{port}"], options].concat(), "");
        service.with_client(paths::program("counter_client"), "Counter", settings)
    }

    /// Debian's `omniNames`.
    #[track_caller]
    pub fn names(&self, settings: &str) -> Service<'_> {
        let command = "omniNames -start {port} -datadir {replica_dir} -ORBendPoint giop:tcp:127.0.0.1:{port}";
        let service = self.service("names", &command.split(' ').collect::<Vec<_>>(), settings);
        Service { object_key: "NameService".into(), ..service }
    }
}

impl Service<'_> {
    #[track_caller]
    pub fn with_client(self, client: PathBuf, object_key: &str, settings: &str) -> Self {
        if settings.contains("checkpointable") && !settings.contains("ior_file") {
            self.configure(&format!("checkpoint.object_key = '{object_key}'"));
        }
        self.configure(settings);
        Self { client, object_key: object_key.to_owned(), ..self }
    }

    /// Merges TOML keys into the service's part of the file.
    #[track_caller]
    pub fn configure(&self, settings: &str) {
        let nest = |key: &str, table: Table| Table::from_iter([(key.to_owned(), table.into())]);
        self.lab.merge(nest("service", nest(&self.name, settings.parse().unwrap())));
    }

    pub fn set_command(&mut self, command: &[&str]) {
        self.command = command.iter().map(|word| word.replace("{port}", &self.port.to_string())).collect();
        self.configure(&format!("command = {}", Value::from(self.command.clone())));
    }

    /// Adds words to the server's command.
    pub fn extend_command(&mut self, words: &[&str]) {
        let command = self.command.clone();
        self.set_command(&command.iter().map(String::as_str).chain(words.iter().copied()).collect::<Vec<_>>());
    }

    pub fn socket_address(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.port).into()
    }

    pub fn address(&self) -> String {
        format!("corbaloc::127.0.0.1:{}/{}", self.port, self.object_key)
    }

    /// The server's command, without the library, with an empty `{replica_dir}`.
    pub fn server(&self) -> Command {
        let folder = text(tempfile::Builder::new().prefix("replica-").tempdir_in(self.lab.path("")).unwrap().keep());
        let mut command = self.lab.command(&self.command[0]);
        command.args(self.command[1..].iter().map(|word| word.replace("{replica_dir}", &folder)));
        command
    }

    /// Starts a replica by hand, with nothing but `LD_PRELOAD`, and does not wait.
    pub fn start_replica(&self) -> Process {
        self.lab.spawn(self.server().env("LD_PRELOAD", paths::library()))
    }

    /// Starts replicas by hand, all at once, and waits until they are up to date.
    #[track_caller]
    pub fn start_replicas(&self, count: usize) -> Vec<Process> {
        let replicas: Vec<_> = (0..count).map(|_| self.start_replica()).collect();
        self.await_joined(&replicas);
        replicas
    }

    #[track_caller]
    pub fn await_joined(&self, replicas: &[Process]) {
        self.await_status("the new replicas to join", |status| {
            replicas.iter().for_each(|it| assert_eq!(it.exit_code(), None, "a replica ended: {}", it.output()));
            status.state == "serving" && replicas.iter().all(|replica| status.ready().contains(&replica.pid))
        });
    }

    /// Starts the server with no MEAD, and waits for its port.
    #[track_caller]
    pub fn start_plain(&self) -> Process {
        let server = self.lab.spawn(&mut self.server());
        self.await_port();
        server
    }

    #[track_caller]
    pub fn await_port(&self) {
        wait_until("the port to open", || TcpStream::connect(self.socket_address()).is_ok());
    }

    /// Starts `mead gateway`, and waits until it alone, or with other gateways, holds the port.
    #[track_caller]
    pub fn start_gateway(&self) -> Process {
        let gateway = self.lab.spawn_mead(&["gateway", &self.name]);
        wait_until("the gateway to take the port", || {
            assert_eq!(gateway.exit_code(), None, "the gateway ended");
            let holders = self.port_holders();
            holders.contains(&gateway.pid) && !holders.iter().any(|pid| self.status().has(*pid))
        });
        gateway
    }

    /// The lab's processes that listen on the real port.
    pub fn port_holders(&self) -> Vec<u32> {
        let filter = format!("sport = :{}", self.port);
        let listeners = self.lab.command("ss").args(["-Hltnp", &filter]).output().expect("run scripts/setup").stdout;
        let listeners = String::from_utf8_lossy(&listeners);
        self.lab.pids().into_iter().filter(|pid| listeners.contains(&format!("pid={pid},"))).collect()
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        Status::parse(&self.lab.ask_mead(&["status", &self.name, "--json"]), &self.name)
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, mut holds: impl FnMut(&Status) -> bool) -> Status {
        wait_for(what, || Some(self.status()).filter(&mut holds))
    }

    /// Waits until exactly `count` replicas run, all alive and up to date.
    #[track_caller]
    pub fn await_ready(&self, count: usize) -> Status {
        let what = format!("{count} replicas of {}", self.name);
        self.await_status(&what, |status| status.is_ready(count) && status.ready().into_iter().all(is_alive))
    }

    /// The same for as many as the setting in force asks for.
    #[track_caller]
    pub fn await_strength(&self) -> Status {
        let what = format!("{} to be at full strength", self.name);
        self.await_status(&what, |it| it.is_ready(it.processes()) && it.ready().into_iter().all(is_alive))
    }

    /// Waits until the status counts this many requests, and every replica has run all that it counts.
    #[track_caller]
    pub fn await_applied(&self, requests: u64) -> Status {
        self.await_status("every replica to have run every request", |status| {
            status.requests >= requests && status.replicas.iter().all(|replica| replica.applied == status.requests)
        })
    }

    /// Kills a replica, and waits until `mead up` has replaced it.
    #[track_caller]
    pub fn replace(&self, pid: u32) -> Status {
        kill(pid);
        self.await_strength()
    }

    /// Has every replica replaced in turn, and calls `between` after each.
    #[track_caller]
    pub fn replace_all(&self, mut between: impl FnMut()) {
        for pid in self.await_strength().ready() {
            self.replace(pid);
            between();
        }
    }

    /// `mead set`, which must succeed.
    #[track_caller]
    pub fn set(&self, assignments: &str) {
        self.lab.mead(&[vec!["set", &self.name], assignments.split(' ').collect()].concat()).success();
    }

    /// The texts of the events of one kind, oldest first.
    #[track_caller]
    pub fn events(&self, kind: &str) -> Vec<String> {
        let lines = self.lab.ask_mead(&["events", &self.name, "--json"]);
        let events = lines.lines().map(|line| serde_json::from_str::<Json>(line).unwrap());
        events.filter(|event| event["kind"] == kind).map(|event| event["text"].as_str().unwrap().to_owned()).collect()
    }

    /// The notes of the status and all events, as an operator reads them.
    #[track_caller]
    pub fn reports(&self) -> String {
        self.lab.ask_mead(&["events", &self.name]) + &self.status().notes.join("\n")
    }

    #[track_caller]
    pub fn await_event(&self, kind: &str, words: &str) {
        let what = format!("an event of kind {kind} with {words:?}");
        wait_until(&what, || self.events(kind).iter().any(|text| text.contains(words)));
    }

    pub fn client(&self, route: Route, args: &[&str]) -> Command {
        let mut command = match route {
            Route::Library => self.lab.preloaded(&self.client),
            Route::Port => self.lab.command(&self.client),
        };
        command.arg(self.address()).args(args);
        command
    }

    #[track_caller]
    pub fn try_call(&self, route: Route, args: &[&str]) -> Output {
        self.lab.run(&mut self.client(route, args))
    }

    /// What one run of the client prints, over the port. It must succeed.
    #[track_caller]
    pub fn call(&self, args: &[&str]) -> String {
        self.try_call(Route::Port, args).success()
    }

    /// What `nameclt` prints, given this service as its name service. It must succeed.
    #[track_caller]
    pub fn nameclt(&self, args: &[&str]) -> String {
        let reference = format!("NameService=corbaname::127.0.0.1:{}", self.port);
        self.lab.run(self.lab.command("nameclt").args(["-ORBInitRef", &reference]).args(args)).success()
    }

    /// A bare GIOP connection to the service's object.
    #[track_caller]
    pub fn wire(&self) -> Wire {
        Wire::connect(self.socket_address(), &self.object_key)
    }

    /// Makes a counter server misbehave: the one with this process id or, with `None`, all.
    pub fn inject(&self, pid: Option<u32>, fault: &str) -> PathBuf {
        self.lab.write(&format!("faults/{fault}.{}", pid.map_or("all".to_owned(), |pid| pid.to_string())), "")
    }
}
