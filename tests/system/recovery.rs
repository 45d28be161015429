//! Coming back from the files on disk, whatever has happened to them.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use system_tests::{Crowd, Lab, Route, Service, assert_contains, paths, wait_until};

const FILE_HEADER: usize = 16;
const FRAME_HEADER: usize = 40;

fn lose_every_process_and_shared_memory(lab: &Lab) {
    lab.kill_everything();
    fs::remove_dir_all(lab.path("run")).unwrap();
}

fn every_acknowledged_call_survives_the_loss_of_all_processes(settings: &str) {
    let lab = Lab::new();
    let bank = lab.bank(&format!("{settings}\ncheckpoint.interval = '100ms'"));
    lab.up();
    bank.await_strength();
    let account = bank.call(&["open", "savings"]);
    let description = bank.call(&["describe", &account]);
    let mut total = 0;
    for _ in 0..2 {
        let crowd = Crowd::of(&bank, 2, &[]);
        crowd.advance();
        total = crowd.finish_from(total);
        lose_every_process_and_shared_memory(&lab);
        lab.up();
        bank.await_strength();
        assert_eq!(bank.call(&["balance", "shared"]), total.to_string());
    }
    assert_eq!(bank.call(&["describe", &account]), description);
}
for_each!(every_acknowledged_call_survives_the_loss_of_all_processes:
    on_disk("durability = 'disk'"),
    with_fsync("durability = 'fsync'"),
    from_a_checkpoint("state = 'checkpointable'\nstyle = 'warm-passive'"),
    from_a_checkpoint_with_fsync("state = 'checkpointable'\nstyle = 'cold-passive'\ndurability = 'fsync'"));

fn no_acknowledged_call_is_lost_when_everything_dies_in_mid_call(durability: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("durability = '{durability}'"));
    lab.up();
    counter.await_ready(3);
    let mut wire = counter.wire();
    let calls = std::thread::spawn(move || std::iter::from_fn(|| wire.try_call("add", Some(1)).ok()).last());
    counter.await_status("some calls", |status| status.requests > 100);
    lose_every_process_and_shared_memory(&lab);
    let acknowledged = calls.join().unwrap().unwrap();

    counter.start_replicas(1);
    let total = counter.wire().get("total");
    assert!([acknowledged, acknowledged + 1].contains(&total), "{acknowledged} were acknowledged, {total} kept");
}
for_each!(no_acknowledged_call_is_lost_when_everything_dies_in_mid_call: on_disk("disk"), with_fsync("fsync"));

#[test]
fn a_service_in_memory_survives_its_replicas_one_by_one_but_not_all_at_once() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "durability = 'memory'\nreplicas = 2");
    lab.up();
    counter.await_ready(2);
    counter.wire().call("add", 7);
    counter.replace_all(|| ());
    assert_eq!(counter.wire().get("total"), 7);
    lose_every_process_and_shared_memory(&lab);
    counter.start_replicas(1);
    assert_eq!(counter.wire().get("total"), 0);
}

/// Leaves two whole copies of the log of 50 calls, and no process. Returns the files.
fn two_logs(counter: &Service) -> [PathBuf; 2] {
    counter.start_replicas(2);
    let mut wire = counter.wire();
    (0..50).for_each(|_| _ = wire.call("add", 1));
    counter.await_status("both copies", |status| status.replicas.iter().all(|replica| replica.applied == 50));
    lose_every_process_and_shared_memory(counter.lab);
    let mut files = paths::files_in(&counter.lab.path("data/counter"));
    files.retain(|file| file.file_name().unwrap().to_string_lossy().starts_with("log-"));
    files.try_into().unwrap()
}

/// Where each entry of a log file begins, and then where the next would.
fn offsets(log: &[u8]) -> Vec<usize> {
    let next = |at: &usize| {
        let length = u64::from_le_bytes(*log.get(*at..)?.first_chunk()?) as usize;
        (length > 0).then_some(at + FRAME_HEADER + length)
    };
    std::iter::successors(Some(FILE_HEADER), next).collect()
}

fn overwrite(file: &Path, at: usize, bytes: &[u8]) {
    fs::File::options().write(true).open(file).unwrap().write_all_at(bytes, at as u64).unwrap();
}

/// Changes a byte of the 20th entry. Returns that entry's offset and the file's new content.
fn damage(file: &Path) -> (usize, Vec<u8>) {
    let log = fs::read(file).unwrap();
    let entry = offsets(&log)[20];
    overwrite(file, entry + FRAME_HEADER, &[!log[entry + FRAME_HEADER]]);
    (entry, fs::read(file).unwrap())
}

#[test]
fn a_torn_last_record_is_dropped() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    for (file, written) in two_logs(&counter).iter().zip([FRAME_HEADER / 2, FRAME_HEADER + 1]) {
        let log = fs::read(file).unwrap();
        let offsets = offsets(&log);
        overwrite(file, *offsets.last().unwrap(), &log[offsets[20]..][..written]);
    }
    for total in [51, 52] {
        counter.start_replicas(2);
        assert_eq!(counter.wire().call("add", 1), total);
        lose_every_process_and_shared_memory(&lab);
    }
}

fn another_copy_stands_in_for_a_damaged_one(which: usize) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let file = &two_logs(&counter)[which];
    let (offset, damaged) = damage(file);

    let replicas = counter.start_replicas(2);
    assert_eq!(counter.wire().call("add", 1), 51);
    let output = replicas[0].output() + &replicas[1].output();
    assert_contains(&output, &format!("{} is damaged at offset {offset}", file.display()));
    assert!(fs::read(file).unwrap() == damaged, "the damaged file was changed");
}
for_each!(another_copy_stands_in_for_a_damaged_one: the_first(0), the_second(1));

#[test]
fn damage_in_every_copy_stops_recovery_with_file_and_offset() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let files = two_logs(&counter);
    let damaged = files.each_ref().map(|file| damage(file));

    // The second try finds whatever the first has left behind.
    for _ in 0..2 {
        let output = counter.start_replica().wait();
        assert_ne!(output.code, 0);
        assert_contains(&output.stderr, &format!("{} is damaged at offset {}", files[0].display(), damaged[0].0));
    }
    assert_eq!(counter.status().state, "down");
    assert!(files.iter().zip(damaged).all(|(file, (_, bytes))| fs::read(file).unwrap() == bytes), "a file was changed");
}

#[test]
fn a_full_disk_is_named_and_no_call_is_acknowledged_that_it_does_not_hold() {
    if !system_tests::is_root() {
        return;
    }
    let lab = Lab::new();
    lab.mount_tmpfs("data", "6m");
    let bank = lab.bank("recovery_timeout = '1s'");
    let replica = &bank.start_replicas(1)[0];
    let succeeds = |args: &[&str]| bank.try_call(Route::Port, args).code == 0;
    let mut acknowledged = 0;
    while succeeds(&["deposit", "savings", "1"]) {
        acknowledged += 1;
        assert!(acknowledged < 100, "the disk holds more than its size");
        if !succeeds(&["echo", "500000"]) {
            break;
        }
    }
    replica.await_output("No space left");

    lose_every_process_and_shared_memory(&lab);
    lab.run(lab.command("mount").args(["-o", "remount,size=64m", "data"])).success();
    bank.start_replicas(1);
    assert!(acknowledged > 0);
    assert_eq!(bank.call(&["balance", "savings"]), acknowledged.to_string());
}

#[test]
fn calls_are_refused_once_the_log_reaches_max_log() {
    let lab = Lab::capped(256);
    let counter = lab.counter("counter", &[], "max_log = '128KiB'");
    counter.start_replicas(2);
    let mut wire = counter.wire();
    let acknowledged = std::iter::from_fn(|| wire.try_call("add", Some(1)).ok()).take(5000).last().unwrap();
    assert!(acknowledged < 5000, "the log grew past its limit");
    wait_until("a note", || counter.status().has_note("max_log"));

    lose_every_process_and_shared_memory(&lab);
    counter.configure("max_log = '10MiB'");
    counter.start_replicas(1);
    wait_until("calls to be taken again", || counter.wire().try_call("add", Some(0)).is_ok());
    assert_eq!(counter.wire().get("total"), acknowledged);
}

#[test]
fn reset_forgets_a_stopped_service_but_not_a_running_one() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    counter.start_replicas(1);
    counter.wire().call("add", 7);
    lab.mead(&["reset", "counter", "--yes"]).fails(1, &["counter"]);
    lab.kill_everything();
    assert_ne!(lab.mead(&["reset", "counter"]).code, 0, "nobody has said yes");
    counter.start_replicas(1);
    assert_eq!(counter.wire().get("total"), 7);

    lab.kill_everything();
    lab.mead(&["reset", "counter", "--yes"]).success();
    counter.start_replicas(1);
    assert_eq!(counter.wire().get("total"), 0);
}

#[test]
fn calls_wait_while_the_service_recovers() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "recovery_timeout = '2min'");
    let replica = &counter.start_replicas(1)[0];
    counter.start_gateway();
    let mut old = counter.wire();
    old.call("add", 1);
    replica.kill();

    let mut new = counter.wire();
    old.send("add", Some(0));
    new.send("add", Some(0));
    counter.start_replica();
    assert_eq!((old.receive().result(), new.receive().result()), (Ok(1), Ok(1)));
}

#[test]
fn with_no_replica_connections_are_reset_and_then_refused_until_one_returns() {
    let lab = Lab::capped(256);
    let counter = lab.counter("counter", &[], "recovery_timeout = '1s'");
    let replica = &counter.start_replicas(1)[0];
    counter.start_gateway();
    let load = system_tests::Load::start(&counter, &mut counter.client(Route::Library, &["load", "a", "--rate", "50"]));
    let mut wire = counter.wire();
    wire.call("add", 0);
    replica.kill();

    wire.send("add", Some(0));
    wire.await_close();
    load.process.wait().fails(1, &["error: "]);
    let connect = || std::net::TcpStream::connect(counter.socket_address());
    wait_until("the port to close", || connect().is_err_and(|it| it.kind() == std::io::ErrorKind::ConnectionRefused));
    counter.try_call(Route::Library, &["total"]).fails(1, &["TRANSIENT"]);

    counter.start_replicas(1);
    counter.await_port();
    assert!(counter.wire().get("total") > 0);
}
