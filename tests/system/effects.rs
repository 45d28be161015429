//! What every replica does to the world by itself breaks the contract, unless the user says that it may be repeated.

use std::any::Any;
use std::os::unix::net::UnixListener;
use system_tests::paths::text;
use system_tests::{Lab, Manner, Mode, Output, Peer, Service, Status, assert_contains, wait_for};

/// Something that the server does at each `add`.
struct Effect {
    /// The server's two words for it.
    option: [String; 2],
    /// What MEAD calls it, and what the user lists.
    name: String,
    /// Whatever is at the other end.
    _receiver: Box<dyn Any>,
}

impl Effect {
    fn new(kind: &str, target: impl ToString, name: impl ToString, receiver: impl Any) -> Self {
        Self { option: [kind.into(), target.to_string()], name: name.to_string(), _receiver: Box::new(receiver) }
    }

    fn file(lab: &Lab) -> Self {
        let path = text(lab.path("audit.log"));
        Self::new("append", &path, &path, ())
    }

    fn tcp_database(lab: &Lab) -> Self {
        let listener = lab.listener();
        let address = listener.local_addr().unwrap();
        Self::new("database", address.port(), address, listener)
    }

    fn unix_database(lab: &Lab) -> Self {
        let path = text(lab.path("database.socket"));
        Self::new("database", &path, &path, UnixListener::bind(&path).unwrap())
    }

    fn terminal(lab: &Lab) -> Self {
        let script = "import os; print(os.ttyname(os.openpty()[1]), flush=True); input()";
        let holder = lab.spawn(lab.command("python3").args(["-c", script]));
        let path = wait_for("a pseudo-terminal", || Some(holder.stdout().strip_suffix('\n')?.to_owned()));
        Self::new("device", &path, &path, ())
    }

    fn datagram(lab: &Lab) -> Self {
        // The lab holds the UDP port of this number.
        let port = lab.port();
        Self::new("datagram", port, format!("127.0.0.1:{port}"), ())
    }

    fn call_by_a_worker(lab: &Lab) -> Self {
        let peer = Peer::new(lab, Manner::Echo);
        Self::new("worker", peer.address.clone(), "deliver", peer)
    }

    fn options(&self) -> [&str; 3] {
        ["--effect", &self.option[0], &self.option[1]]
    }
}

macro_rules! for_each_effect {
    ($test:ident) => {
        for_each!($test: file(Effect::file), tcp_database(Effect::tcp_database), unix_database(Effect::unix_database),
            terminal(Effect::terminal), datagram(Effect::datagram), call_by_a_worker(Effect::call_by_a_worker));
    };
}

const HARMLESS: [[&str; 3]; 4] = [
    ["--effect", "descriptor", "1"],
    ["--effect", "descriptor", "2"],
    ["--effect", "device", "/dev/null"],
    ["--effect", "append", "{replica_dir}/journal"],
];

fn server<'lab>(lab: &'lab Lab, options: &[&str], settings: &str) -> Service<'lab> {
    lab.bare("threaded_server", options, &format!("replicas = 2\nmonitor_interval = '50ms'\n{settings}"))
}

fn reason(status: &Status) -> &str {
    status.rest["contract_reason"].as_str().unwrap_or_default()
}

#[track_caller]
fn await_broken(server: &Service) -> Status {
    server.await_status("the contract to be broken", |status| status.contract == "broken")
}

/// Calls an operation, and checks that none of `names` is ever held against the service.
#[track_caller]
fn assert_stays_met(server: &Service, operation: &str, names: &[&str]) {
    for round in 1..=6 {
        server.wire().call(operation, 1);
        let status = server.await_applied(round);
        assert_eq!(status.contract, "met", "{}", reason(&status));
    }
    // The status lags. Once it shows a later effect, it would have shown the earlier ones.
    server.wire().get("litter");
    let status = server.await_status("the later effect", |status| reason(status).contains("litter.txt"));
    let reasons = server.events("contract").concat() + reason(&status);
    assert!(!names.iter().any(|name| reasons.contains(name)), "{reasons}");
}

/// The client goes on calling, so that a worker has time for its part.
fn check_live(server: &Service) -> Output {
    let client = [&text(&server.client), &server.address(), "load", "a", "--calls", "10", "--rate", "50"];
    server.lab.mead(&[&["check", "--live", &server.name, "--"], &client[..]].concat())
}

fn an_effect_breaks_the_contract_and_is_named_with_the_remedy(effect: fn(&Lab) -> Effect) {
    let lab = Lab::new();
    let effect = effect(&lab);
    let server = server(&lab, &effect.options(), "");
    server.start(Mode::Replicated);
    server.await_status("the contract to be met at first", |status| status.contract == "met");
    assert_eq!(server.wire().call("add", 1), 1);
    let status = await_broken(&server);
    assert_contains(reason(&status), &effect.name);
    assert_contains(reason(&status), "repeatable");
}
for_each_effect!(an_effect_breaks_the_contract_and_is_named_with_the_remedy);

fn an_effect_that_is_listed_as_repeatable_leaves_the_contract_met(effect: fn(&Lab) -> Effect) {
    let lab = Lab::new();
    let effect = effect(&lab);
    let server = server(&lab, &effect.options(), &format!("repeatable = ['{}']", effect.name));
    server.start(Mode::Replicated);
    assert_stays_met(&server, "add", &[&effect.name]);
}
for_each_effect!(an_effect_that_is_listed_as_repeatable_leaves_the_contract_met);

fn check_live_finds_an_effect(effect: fn(&Lab) -> Effect) {
    let lab = Lab::new();
    let effect = effect(&lab);
    check_live(&server(&lab, &effect.options(), "")).fails(1, &[&effect.name, "repeatable"]);
}
for_each_effect!(check_live_finds_an_effect);

#[test]
fn a_glob_in_repeatable_excuses_only_what_it_matches() {
    let lab = Lab::new();
    let (file, datagram) = (Effect::file(&lab), Effect::datagram(&lab));
    let server = server(&lab, &[file.options(), datagram.options()].concat(), "repeatable = ['*/audit.*']");
    server.start(Mode::Replicated);
    assert_eq!(server.wire().call("add", 1), 1);
    let status = await_broken(&server);
    assert_contains(reason(&status), &datagram.name);
    assert!(!reason(&status).contains(&file.name), "{}", reason(&status));
}

#[test]
fn standard_output_and_error_the_null_device_and_the_replicas_own_folder_are_no_effects() {
    let lab = Lab::new();
    let server = server(&lab, HARMLESS.as_flattened(), "");
    server.start(Mode::Replicated);
    assert_stays_met(&server, "add", &["output/", "pipe", "/dev/null", "journal"]);
}

#[test]
fn check_live_passes_what_is_harmless_or_listed_as_repeatable() {
    let lab = Lab::new();
    let effects = [Effect::file, Effect::tcp_database, Effect::call_by_a_worker].map(|effect| effect(&lab));
    let options: Vec<_> = effects.iter().map(Effect::options).chain(HARMLESS).flatten().collect();
    let names = effects.each_ref().map(|effect| &effect.name);
    check_live(&server(&lab, &options, &format!("repeatable = {names:?}"))).success();
}

#[test]
fn replicas_that_are_known_to_differ_break_the_contract() {
    let lab = Lab::new();
    let server = server(&lab, &[], "");
    server.start(Mode::Replicated);
    let mut wire = server.wire();
    let status = server.await_status("the contract to be broken", |status| {
        wire.get("real_process_id");
        status.contract == "broken"
    });
    assert_contains(reason(&status), "real_process_id");
}

#[test]
fn replies_that_are_listed_as_unchecked_may_differ() {
    let lab = Lab::new();
    let server = server(&lab, &[], "unchecked = ['real_process_id']");
    server.start(Mode::Replicated);
    assert_stays_met(&server, "real_process_id", &["real_process_id"]);
}

fn a_program_that_a_request_runs_is_an_effect(way: &str) {
    let lab = Lab::new();
    let server = lab.bare("spawning_server", &[], "replicas = 1\nmonitor_interval = '50ms'");
    server.start(Mode::Replicated);
    assert_eq!(server.wire().get(way), 0);
    let status = await_broken(&server);
    assert_contains(reason(&status), "expr; list it under 'repeatable'");
    assert_eq!(status.rest["effects"].as_array().unwrap().len(), 1, "{}", status.rest["effects"]);
}
for_each!(a_program_that_a_request_runs_is_an_effect: system("system"), posix_spawn("posix_spawn"),
    posix_spawnp("posix_spawnp"), vfork("vfork"), execv("execv"), execvp("execvp"), execve("execve"),
    execvpe("execvpe"), fexecve("fexecve"));

#[cfg(target_arch = "x86_64")]
mod with_a_variadic_call {
    use super::*;
    for_each!(a_program_that_a_request_runs_is_an_effect: execl("execl"), execlp("execlp"), execle("execle"),
        shell("shell"));
}

fn paths_server(lab: &Lab) -> Service<'_> {
    std::fs::create_dir(lab.path("shelf")).unwrap();
    let server = lab.bare("paths_server", &["{replica_dir}"], "replicas = 1\nmonitor_interval = '50ms'");
    server.start(Mode::Replicated);
    server
}

fn a_file_that_is_renamed_is_named_by_its_canonical_path(operation: &str) {
    let lab = Lab::new();
    let server = paths_server(&lab);
    assert_eq!(server.wire().get(operation), 0);
    let path = lab.path("shelf").canonicalize().unwrap().join("report");
    assert_contains(reason(&await_broken(&server)), &format!("writes to {};", text(path)));
}
for_each!(a_file_that_is_renamed_is_named_by_its_canonical_path: by_a_detour("rename"), from_a_folder("renameat"),
    if_it_is_a_link("rename_link"));

#[test]
fn removing_renaming_and_looking_up_files_allocates_nothing() {
    let lab = Lab::new();
    let server = paths_server(&lab);
    assert_eq!(server.wire().get("count_allocations"), 0);
    assert!(lab.path("own.socket").exists(), "the socket is the service's");
}
