//! `mead up` and the commands that operate a running service.

use std::os::unix::fs::symlink;
use system_tests::paths::{program, text};
use system_tests::{Crowd, Lab, Signal, assert_contains, is_alive, wait_until};

fn mead_up_stops_cleanly(signal: Signal) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let up = lab.up();
    counter.await_ready(3);
    counter.wire().call("add", 7);
    up.signal(signal);
    up.wait().success();
    assert_eq!(lab.pids(), [0; 0]);
    lab.mead(&["status"]).fails(1, &["down"]);

    lab.up();
    counter.await_ready(3);
    assert_eq!(counter.wire().get("total"), 7);
}
for_each!(mead_up_stops_cleanly: on_sigint(Signal::SIGINT), on_sigterm(Signal::SIGTERM));

#[test]
fn a_new_mead_up_adopts_the_replicas_of_one_that_was_killed() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let up = lab.up();
    let replicas = counter.await_ready(3).ready();
    lab.mead(&["up"]).fails(1, &["already"]);
    let crowd = Crowd::by(&counter, &[system_tests::Route::Library; 2], &["--rate", "300"]);
    up.kill();
    crowd.advance();

    let up = lab.up();
    wait_until("the new gateway", || counter.port_holders().iter().any(|pid| !replicas.contains(pid)));
    let status = counter.replace(replicas[0]);
    assert!(status.has(replicas[1]) && status.has(replicas[2]));
    crowd.finish();
    up.stop().success();
    assert_eq!(lab.pids(), [0; 0], "the adopted replicas were stopped too");
}

#[test]
fn the_count_follows_mead_set() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2");
    lab.up();
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);
    let mut before = counter.await_ready(2).ready();
    for count in [4, 1, 3] {
        counter.set(&format!("replicas={count}"));
        let now = counter.await_ready(count).ready();
        wait_until("the others to end", || before.iter().all(|pid| now.contains(pid) || !is_alive(*pid)));
        before = now;
        crowd.advance();
    }
    crowd.finish();
}

fn restart_replaces_every_replica_and_never_drops_below_the_count(style: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("style = '{style}'"));
    lab.up();
    let old = counter.await_strength().ready();
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);
    let restart = lab.spawn_mead(&["restart", "counter"]);
    counter.await_status("the restart to end", |status| {
        assert!(status.ready().len() >= old.len(), "too few replicas in {status:?}");
        restart.exit_code().is_some()
    });
    restart.wait().success();
    assert!(counter.status().ready().iter().all(|pid| !old.contains(pid)));
    wait_until("the old replicas to end", || !old.iter().any(|pid| is_alive(*pid)));
    crowd.advance();
    crowd.finish();
}
for_each!(restart_replaces_every_replica_and_never_drops_below_the_count:
    active("active"), warm_passive("warm-passive"), cold_passive("cold-passive"));

#[test]
fn the_old_replicas_stay_if_a_new_binary_fails_to_join() {
    let lab = Lab::new();
    let mut counter = lab.counter("counter", &[], "replicas = 2");
    let install = |binary: &str| {
        let _ = std::fs::remove_file(lab.path("server"));
        symlink(binary, lab.path("server")).unwrap();
    };
    install(&text(program("counter_server")));
    counter.set_command(&["./server", "-ORBendPoint", "giop:tcp:127.0.0.1:{port}"]);
    lab.up();
    let old = counter.await_ready(2).ready();
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);

    // One ends at once; the other starts, but cannot repeat the history.
    for binary in ["/bin/false", &text(system_tests::paths::example("bank_server"))] {
        install(binary);
        assert_eq!(lab.mead(&["restart", "counter"]).code, 1, "{binary}");
        assert_eq!(counter.status().ready(), old);
    }
    install(&text(program("counter_server")));
    lab.mead(&["restart", "counter"]).success();
    assert!(counter.await_ready(2).ready().iter().all(|pid| !old.contains(pid)));
    crowd.finish();
}

#[test]
fn a_replica_older_than_max_age_is_replaced() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2\nmax_age = '1s'");
    lab.up();
    let crowd = Crowd::of(&counter, 2, &["--rate", "100"]);
    let old = counter.await_status("two replicas", |status| status.ready().len() >= 2).ready();
    counter.await_status("new replicas", |status| status.ready().len() >= 2 && !old.iter().any(|it| status.has(*it)));
    crowd.advance();
    crowd.finish();
}

#[test]
fn a_replica_larger_than_max_memory_is_replaced() {
    let lab = Lab::new();
    let settings = "replicas = 2\nmax_memory = '50MB'\nmonitor_interval = '100ms'\nread_only = ['leak']";
    let counter = lab.counter("counter", &[], settings);
    lab.up();
    let old = counter.await_ready(2).ready();
    let crowd = Crowd::of(&counter, 2, &["--rate", "100"]);
    counter.wire().call("leak", 60_000_000);
    wait_until("a leaking replica to end", || !old.iter().all(|pid| is_alive(*pid)));
    counter.await_ready(2);
    crowd.advance();
    crowd.finish();
}

#[test]
fn each_replica_has_an_empty_folder_and_its_output_is_labelled() {
    let lab = Lab::new();
    let mut counter = lab.counter("counter", &[], "replicas = 2");
    let script = r#"echo "I am {replica} with $(ls -A "$0" | wc -l) files"; touch "$0/litter"; exec "$@""#;
    let server = counter.command.clone();
    counter.set_command(&["sh", "-c", script, "{replica_dir}", &server[0], &server[1], &server[2]]);
    let up = lab.up();
    counter.replace_all(|| ());
    wait_until("four greetings", || up.stdout().matches("I am").count() == 4);
    for (label, greeting) in up.stdout().lines().filter_map(|line| line.split_once("I am ")) {
        let number = greeting.strip_suffix(" with 0 files").expect("the folder is empty");
        assert!(label.contains("counter") && label.contains(number), "{label:?} does not name replica {number}");
    }
}

#[test]
fn a_command_that_exits_at_once_is_reported_with_its_output_and_retried_ever_more_slowly() {
    let lab = Lab::new();
    let script = "read -r up _ </proc/uptime; echo $up >>starts; echo 'the licence has expired' >&2; exit 3";
    lab.service("broken", &["sh", "-c", script], "replicas = 1");
    let up = lab.up();
    let starts = || lab.read("starts").lines().map(|line| line.parse().unwrap()).collect::<Vec<f64>>();
    wait_until("a pause of half a second", || starts().windows(2).any(|pair| pair[1] - pair[0] >= 0.5));
    assert!(starts().len() < 15, "it was started at {:?}", starts());
    assert_contains(&up.output(), "the licence has expired");
    up.stop();
}

#[test]
fn a_command_that_does_not_exist_is_reported_and_runs_once_it_does() {
    let lab = Lab::new();
    let mut counter = lab.counter("counter", &[], "replicas = 1");
    counter.set_command(&["./absent", "-ORBendPoint", "giop:tcp:127.0.0.1:{port}"]);
    let up = lab.up();
    up.await_output("absent");
    symlink(program("counter_server"), lab.path("absent")).unwrap();
    counter.await_ready(1);
}

#[test]
fn the_only_host_cannot_be_drained() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 1");
    lab.up();
    let status = counter.await_ready(1);
    let output = lab.mead(&["drain", &status.replicas[0].host]);
    assert!(output.code != 0 && output.stderr.contains("host"), "{output:?}");
    assert_eq!(counter.status().ready(), status.ready());
}
