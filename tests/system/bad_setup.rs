//! Mistakes in the file and its surroundings are named.

use std::os::unix::fs::{PermissionsExt, chown};
use system_tests::{Lab, Route, assert_contains, paths};

#[test]
fn with_no_file_the_library_warns_once_and_changes_nothing() {
    let lab = Lab::new();
    let bank = lab.bank("");
    std::fs::remove_file(lab.path("mead.toml")).unwrap();
    if std::path::Path::new("/etc/mead/mead.toml").exists() {
        return system_tests::skip("this machine has /etc/mead/mead.toml");
    }
    let server = lab.spawn(bank.server().env("LD_PRELOAD", paths::library()).env_remove("MEAD_CONFIG"));
    bank.await_port();
    assert_eq!(bank.call(&["deposit", "savings", "5"]), "5");
    assert_eq!(server.stderr().lines().count(), 1);
    assert_contains(&server.stderr(), "mead.toml");
    assert!(!lab.path("run").exists());
    lab.run(lab.command(paths::mead()).arg("status").env_remove("MEAD_CONFIG")).fails(2, &["mead.toml"]);
}

#[test]
fn with_a_broken_file_nothing_starts_and_the_message_gives_file_line_and_key() {
    let lab = Lab::new();
    let bank = lab.bank("");
    lab.write("mead.toml", format!("[service.bank]\nendpoint = '127.0.0.1:{}'\nreplcas = 3\n", bank.port));
    let words = ["mead.toml", "line 3", "replcas", "replicas"];
    let output = bank.start_replica().wait();
    assert_ne!(output.code, 0);
    words.iter().for_each(|word| assert_contains(&output.stderr, word));
    for command in ["check", "up", "status"] {
        lab.mead(&[command]).fails(2, &words);
    }
}

#[test]
fn settings_that_cannot_work_are_refused_with_the_reason() {
    for (settings, reason) in
        [("style = 'cold-passive'\ndurability = 'memory'", "memory"), ("state = 'checkpointable'", "object")]
    {
        let lab = Lab::new();
        lab.service("service", &["true"], settings);
        lab.mead(&["check"]).fails(2, &[reason]);
        lab.mead(&["up"]).fails(2, &[reason]);
    }
}

#[test]
fn idl_that_does_not_parse_is_refused_with_file_and_line() {
    let lab = Lab::new();
    lab.write("broken.idl", "interface Bank {\n  long balance();\n  long deposit(in ;\n};\n");
    let bank = lab.bank("style = 'voting'\nidl = ['broken.idl']");
    for output in [lab.mead(&["check"]), lab.mead(&["up"]), bank.start_replica().wait()] {
        assert_ne!(output.code, 0);
        assert!(["broken.idl:3", "broken.idl, line 3"].iter().any(|it| output.stderr.contains(it)), "{output:?}");
    }
}

#[test]
fn knobs_that_contradict_each_other_are_named() {
    let lab = Lab::new();
    lab.write("bank.csv", "clients,style,replicas,latency_us,bandwidth_mb_s\n1,active,2,100,1\n");
    lab.bank(
        "knobs.faults.crash = 3\n\
         knobs.scalability = { max_latency = '7ms', max_bandwidth = '3MB/s', profile = 'bank.csv' }",
    );
    let output = lab.mead(&["check"]);
    let all = output.stdout + &output.stderr;
    assert!(all.lines().any(|line| line.contains("faults") && line.contains("scalability")), "{all}");
}

#[test]
fn a_port_that_something_else_holds_is_named() {
    let lab = Lab::new();
    let bank = lab.bank("");
    let _other = std::net::TcpListener::bind(bank.socket_address()).unwrap();
    let address = bank.socket_address().to_string();
    for output in [bank.start_replica().wait(), lab.mead(&["up"]), lab.mead(&["gateway"])] {
        assert_ne!(output.code, 0);
        assert_contains(&output.stderr, &address);
        assert_contains(&output.stderr, "in use");
    }
}

#[test]
fn a_run_dir_of_another_user_is_named() {
    if !system_tests::is_root() {
        return;
    }
    let lab = Lab::new();
    let bank = lab.bank("");
    std::fs::create_dir(lab.path("run")).unwrap();
    chown(lab.path("run"), Some(65534), None).unwrap();
    for output in [bank.start_replica().wait(), lab.mead(&["up"])] {
        assert_ne!(output.code, 0);
        assert_contains(&output.stderr, "another user");
    }
    assert_eq!(paths::files_in(&lab.path("run")), [] as [std::path::PathBuf; 0]);
}

#[test]
fn shared_memory_and_logs_are_private_to_their_user() {
    let lab = Lab::new();
    let bank = lab.bank("");
    bank.start_replicas(1);
    bank.call(&["deposit", "savings", "1"]);
    for folder in [lab.path("run"), lab.path("data")] {
        let files = paths::files_in(&folder);
        assert!(!files.is_empty());
        for (path, file) in files.iter().chain([&folder]).filter_map(|path| Some((path, path.metadata().ok()?))) {
            assert_eq!(file.permissions().mode() & 0o077, 0, "{}", path.display());
        }
    }
}

#[test]
fn a_folder_with_spaces_and_accents_works_like_any_other() {
    let lab = Lab::named("mead tést ");
    lab.configure("run_dir = 'mémoire vive'\ndata_dir = 'données du jour'");
    let bank = lab.bank("state = 'checkpointable'\nreplicas = 2\ncheckpoint.ior_file = '{replica_dir}/bank.ior'");
    // LD_PRELOAD cannot name such a path, so `mead` has to find a way.
    let mead = lab.path("mead");
    lab.run(lab.command("cp").args([paths::mead(), paths::library(), lab.path("")])).success();
    lab.spawn(lab.command(mead).arg("up").arg("--config").arg(lab.path("mead.toml")).current_dir("/"));
    bank.await_ready(2);
    assert_eq!(bank.try_call(Route::Library, &["deposit", "savings", "5"]).success(), "5");
    bank.replace_all(|| ());
    assert_eq!(bank.call(&["balance", "savings"]), "5");
    assert!(lab.path("données du jour/bank").is_dir());
}
