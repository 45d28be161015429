//! What operators and their programs are shown.

use system_tests::paths::{program, source, text};
use system_tests::{Crowd, Lab, Route, assert_contains};

#[test]
fn the_status_shows_replicas_requests_and_measurements_in_every_format() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "monitor_interval = '100ms'");
    lab.mead(&["status"]).fails(1, &["counter", "down"]);
    let mut pids: Vec<_> = counter.start_replicas(3).iter().map(|replica| replica.pid).collect();
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);
    counter.await_status("measurements", |status| {
        let is_measured = |key| status.rest["measurements"][key].as_f64().is_some_and(|value| value > 0.0);
        ["request_rate", "clients", "latency_p99_us", "bandwidth", "memory"].into_iter().all(is_measured)
    });
    let total = crowd.finish();
    let status = counter.await_status("every call to be counted", |status| {
        status.requests >= total && status.replicas.iter().all(|replica| replica.applied == status.requests)
    });

    let mut shown = status.ready();
    shown.sort();
    pids.sort();
    assert_eq!((shown, status.style.as_str()), (pids.clone(), "active"));
    let table = lab.mead(&["status"]).success();
    pids.iter().for_each(|pid| assert_contains(&table, &pid.to_string()));
    assert!(!table.contains('\x1b'), "a pipe gets no colours");
    let metrics = lab.mead(&["status", "--prometheus"]).success();
    assert_contains(&metrics, &format!("{{service=\"counter\"}} {}", status.requests));
}

#[test]
fn events_list_joins_faults_switches_and_contract_changes_as_they_happen() {
    let lab = Lab::new();
    let counter =
        lab.counter("counter", &[], "monitor_interval = '100ms'\nknobs = { faults.crash = 1, hold = '100ms' }");
    let replicas = counter.start_replicas(2);
    let follower = lab.spawn_mead(&["events", "--follow"]);
    counter.set("style=warm-passive");
    follower.await_output("warm-passive");
    replicas[0].kill();
    counter.await_event("fault", &replicas[0].pid.to_string());
    counter.await_event("contract", "broken");
    counter.await_event("switch", "warm-passive");
    assert_eq!(counter.events("join").len(), 2, "each is listed once");
}

#[test]
fn an_operation_name_from_the_network_is_escaped_wherever_it_is_shown() {
    let lab = Lab::new();
    // This server answers any operation.
    let counter = lab.service("counter", &[&text(program("reactor_server")), "epoll", "{port}"], "style = 'voting'");
    let up = lab.up();
    counter.await_ready(3);
    let name = "evil\x1b[2J\n\"name";
    let mut wire = counter.wire();
    wire.send(name, None);
    assert_eq!(wire.receive().status, 0);
    counter.await_status("the name", |status| status.rest["compared_by_shape"].to_string().contains("evil"));
    let shown = [&["status"][..], &["status", "--prometheus"], &["events"]].map(|args| lab.mead(args).success());
    assert!(!(shown.concat() + &up.output()).contains('\x1b'));
}

#[test]
fn the_reader_in_the_manual_sees_a_whole_picture_while_writers_are_killed() {
    let page = std::fs::read_to_string(source("docs/status-file.md")).unwrap();
    let reader = page.split("```python\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let lab = Lab::new();
    lab.write("reader.py", reader);
    let counter = lab.counter("counter", &[], "monitor_interval = '5ms'\nstate = 'checkpointable'");
    lab.up();
    counter.await_ready(3);
    let crowd = Crowd::by(&counter, &[Route::Library], &["--rate", "500"]);
    let again_and_again = "import os, sys\n\
        reader = compile(open('reader.py').read(), 'reader.py', 'exec')\n\
        while not os.path.exists('enough'): exec(reader, {'__name__': '__main__'}); sys.stdout.flush()";
    let python = lab.spawn(lab.command("python3").args(["-c", again_and_again, "run/counter.status"]));
    python.await_output("serving");
    for _ in 0..2 {
        counter.replace_all(|| ());
    }
    crowd.finish();
    lab.write("enough", "");
    assert_contains(&python.wait().success(), "serving");
}
