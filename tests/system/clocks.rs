//! The clock that a server sees behaves like a clock, whatever the clocks around it do.

use std::time::{Duration, SystemTime, UNIX_EPOCH};
use system_tests::paths::{library, program, text};
use system_tests::wire::Request;
use system_tests::{Lab, Mode, Route, Service, wait_until};

/// How far away the deadlines of requests are. What they wait for takes a hundredth of that.
const DEADLINE: Duration = Duration::from_secs(3);

/// Waits until every deadline that has been set so far is in the past.
fn outlast_deadlines() {
    let last = SystemTime::now() + DEADLINE;
    wait_until("the deadlines to pass", || SystemTime::now() > last);
}

#[track_caller]
fn assert_right_time(counter: &Service) {
    let error = counter.wire().get("clock") / 1_000_000 - UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    assert!(error.abs() < 3600, "the server's clock is off by {error} s");
}

fn a_client_whose_clock_is_a_year_ahead_does_not_move_the_servers(mode: Mode) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let trial = counter.start(mode);
    let preloads = (mode == Mode::Replicated).then(library).into_iter().chain([program("shifted_clock.so")]);
    let mut client = counter.client(Route::Port, &["add", "1"]);
    client.env("LD_PRELOAD", preloads.map(text).collect::<Vec<_>>().join(" "));
    assert_eq!(lab.run(client.env("CLOCK_SHIFT", (365 * 86_400).to_string())).success(), "1");
    assert_right_time(&counter);
    trial.stop();
    counter.start(mode);
    assert_right_time(&counter);
}
with_control!(a_client_whose_clock_is_a_year_ahead_does_not_move_the_servers);

fn assert_no_steps_back(mode: Mode, habit: &str) {
    let lab = Lab::new();
    let server = lab.bare("habit_server", &[habit], "replicas = 2");
    let trial = server.start(mode);
    let mut wire = server.wire();
    // Each reply tells of the requests before it.
    assert_eq!([(); 3].map(|()| wire.get("steps_back")), [0; 3]);
    trial.replace_all();
    assert_eq!([(); 2].map(|()| wire.get("steps_back")), [0; 2]);
}

fn reading_a_request_does_not_set_a_reactors_clock_back(mode: Mode) {
    assert_no_steps_back(mode, "countdown");
}
with_control!(reading_a_request_does_not_set_a_reactors_clock_back);

fn reading_only_the_header_of_a_request_does_not_set_a_threads_clock_back(mode: Mode) {
    assert_no_steps_back(mode, "pool");
}
with_control!(reading_only_the_header_of_a_request_does_not_set_a_threads_clock_back);

fn a_thread_that_has_read_only_the_header_of_a_request_has_a_running_clock_afterwards(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("habit_server", &["pool"], "replicas = 1");
    let process = if mode == Mode::Plain { server.start_plain() } else { server.start_replicas(1).remove(0) };
    let mut wire = server.wire();
    wire.get("clock");
    process.await_output("the timer has fired");
}
with_control!(a_thread_that_has_read_only_the_header_of_a_request_has_a_running_clock_afterwards);

fn naps_between_the_parts_of_a_request_do_not_make_replicas_differ(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("habit_server", &["naps"], "");
    let trial = server.start(mode);
    let mut wire = server.wire();
    let mut clock = || {
        let request = Request { ballast: 2 << 20, ..wire.request("clock", Some(0)) };
        wire.exchange(&request).unwrap()
    };
    let times = [(); 8].map(|()| clock());
    assert!(times.is_sorted(), "{times:?}");
    trial.replace_all();
    assert!(clock() >= times[7]);
}
with_control!(naps_between_the_parts_of_a_request_do_not_make_replicas_differ);

/// Sends both requests at once, so that the second is logged while the first still waits.
fn pipelined(server: &Service, operations: [&str; 2]) -> [i64; 2] {
    let mut wire = server.wire();
    let requests = operations.map(|operation| wire.request(operation, None).bytes());
    wire.write(&requests.concat());
    operations.map(|_| wire.receive().result().unwrap())
}

fn the_next_request_begins_no_earlier_than_a_wait_has_ended(habit: &str, operation: &str) {
    let lab = Lab::new();
    let server = lab.bare("habit_server", &[habit], "replicas = 2");
    let trial = server.start(Mode::Replicated);
    let [end, next] = pipelined(&server, [operation, "stamp"]);
    assert!(next >= end, "the clock went back by {} us", end - next);
    trial.replace_all();
    assert_eq!(server.wire().get("last_stamp"), next);
}
for_each!(the_next_request_begins_no_earlier_than_a_wait_has_ended:
    in_any_thread_after_a_sleep("threads", "clock_after_sleep"),
    in_the_same_thread_after_a_time_out("simple", "clock_after_time_out"));

#[test]
fn a_wait_that_runs_out_in_only_some_replicas_does_not_move_the_clock_of_other_threads() {
    let lab = Lab::new();
    let server = lab.bare("habit_server", &["threads"], "replicas = 2");
    let trial = server.start(Mode::Replicated);
    let [_, stamp] = pipelined(&server, ["await_job", "stamp"]);
    lab.write("job-done", "");
    trial.replace_all();
    assert_eq!(server.wire().get("last_stamp"), stamp);
}

fn a_future_is_ready_in_time_although_the_replay_comes_after_its_deadline(mode: Mode) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2");
    let trial = counter.start(mode);
    let await_job = || counter.wire().call("await_job", DEADLINE.as_millis() as i64);
    assert_eq!(await_job(), 1);
    if mode == Mode::Replicated {
        outlast_deadlines();
    }
    trial.replace_all();
    assert_eq!(await_job(), 1);
}
with_control!(a_future_is_ready_in_time_although_the_replay_comes_after_its_deadline);

fn rare_calls_of_libc_work_and_give_a_replay_what_they_gave_at_first(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("libc_server", &[], "replicas = 1\nread_only = ['recall']");
    let trial = server.start(mode);
    assert_eq!(server.wire().call("probe", DEADLINE.as_secs() as i64), 0);
    let original = server.wire().get_text("recall");
    if mode == Mode::Replicated {
        outlast_deadlines();
    }
    trial.replace_all();
    let replayed = server.wire().get_text("recall");
    assert_eq!([&original, &replayed].map(|text| text.lines().count()), [15; 2]);
    let pairs = original.lines().zip(replayed.lines());
    let gaps: Vec<_> = pairs.filter(|(first, again)| first != again || first.ends_with("=failed")).collect();
    assert_eq!(gaps, []);
}
with_control!(rare_calls_of_libc_work_and_give_a_replay_what_they_gave_at_first);
