//! A trial that is made from a copy of a live service's file must not touch that service.

use std::process::Command;
use system_tests::{Lab, Route, Service, assert_contains, paths};

/// The live bank's file with other values, and the commands that use it.
struct Trial<'lab> {
    bank: Service<'lab>,
}

impl<'lab> Trial<'lab> {
    fn of(live: &Service<'lab>, port: u16, changes: &[(&str, &str)]) -> Self {
        let (lab, move_port) = (live.lab, |text: &str| text.replace(&format!(":{}", live.port), &format!(":{port}")));
        let file = changes.iter().fold(move_port(&lab.read("mead.toml")), |file, (old, new)| {
            assert_contains(&file, old);
            file.replace(old, new)
        });
        lab.write("trial.toml", file);
        let command = live.command.iter().map(|word| move_port(word)).collect();
        let (name, client, object_key) = (live.name.clone(), live.client.clone(), live.object_key.clone());
        Self { bank: Service { lab, name, port, command, client, object_key } }
    }

    fn run(&self, mut command: Command) -> system_tests::Output {
        let lab = self.bank.lab;
        lab.run(command.env("MEAD_CONFIG", lab.path("trial.toml")))
    }

    fn mead(&self, words: &str) -> system_tests::Output {
        let mut command = self.bank.lab.command(paths::mead());
        command.args(words.split(' '));
        self.run(command)
    }

    fn assert_replica_is_refused(&self, words: &[&str]) {
        let mut server = self.bank.server();
        server.env("LD_PRELOAD", paths::library());
        let output = self.run(server);
        assert_ne!(output.code, 0);
        words.iter().for_each(|word| assert_contains(&output.stderr, word));
    }
}

fn live_bank(lab: &Lab) -> Service<'_> {
    let bank = lab.bank("replicas = 1");
    lab.up();
    bank.await_ready(1);
    assert_eq!(bank.call(&["deposit", "savings", "100"]), "100");
    bank
}

fn assert_untouched(bank: &Service<'_>) {
    bank.replace(bank.await_ready(1).ready()[0]);
    assert_eq!(bank.call(&["deposit", "savings", "1"]), "101");
}

#[test]
fn a_client_of_another_endpoint_reaches_what_is_there() {
    let lab = Lab::new();
    let live = live_bank(&lab);
    let trial = Trial::of(&live, lab.port(), &[]);
    trial.bank.start_plain();
    system_tests::wait_until("the plain bank", || {
        trial.bank.try_call(Route::Port, &["deposit", "other", "1"]).code == 0
    });
    let output = trial.run(trial.bank.client(Route::Library, &["deposit", "savings", "5"]));
    assert_contains(&output.stderr, "a service named 'bank' runs from");
    assert_eq!(output.success(), "5");
    assert_untouched(&live);
}

#[test]
fn replicas_and_commands_of_another_endpoint_are_refused() {
    let lab = Lab::new();
    let live = live_bank(&lab);
    let trial = Trial::of(&live, lab.port(), &[]);
    let words = ["mead.toml", &live.socket_address().to_string(), "run_dir"];
    trial.assert_replica_is_refused(&words);
    let commands = ["up", "gateway", "status", "events", "apply", "restart bank", "set bank replicas=2"];
    for command in commands.into_iter().chain(["reset bank --yes"]) {
        trial.mead(command).fails(1, &words);
    }
    assert_untouched(&live);
}

#[test]
fn a_replica_with_another_data_dir_is_refused_but_a_client_is_served() {
    let lab = Lab::new();
    let live = live_bank(&lab);
    let changes =
        [("data_dir = \"data\"", "data_dir = \"elsewhere\""), ("endpoint = \"127.0.0.1", "endpoint = \"localhost")];
    let trial = Trial::of(&live, live.port, &changes);
    trial.assert_replica_is_refused(&["with its data in", "elsewhere"]);
    let output = trial.run(trial.bank.client(Route::Library, &["deposit", "savings", "0"]));
    assert_eq!(output.stderr, "");
    assert_eq!(output.success(), "100");
    assert_untouched(&live);
}

#[test]
fn another_run_dir_does_not_get_at_the_data() {
    let lab = Lab::new();
    let live = live_bank(&lab);
    let trial = Trial::of(&live, lab.port(), &[("run_dir = \"run\"", "run_dir = \"elsewhere\"")]);
    let words = ["data/bank is in use", "data_dir"];
    trial.assert_replica_is_refused(&words);
    for command in ["up", "reset bank --yes"] {
        trial.mead(command).fails(1, &words);
    }
    assert_untouched(&live);
}

#[test]
fn a_stopped_service_may_move_to_another_endpoint() {
    let lab = Lab::new();
    live_bank(&lab);
    lab.kill_everything();
    let moved = lab.bank("");
    moved.start_replicas(1);
    assert_eq!(moved.call(&["deposit", "savings", "1"]), "101");
}
