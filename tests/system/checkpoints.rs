//! `get_state`, `set_state` and their incremental forms.

use std::os::unix::fs::MetadataExt;
use system_tests::{Crowd, Lab, Route, paths, private_memory, wait_until};

const CHECKPOINTED: &str = "state = 'checkpointable'\ncheckpoint.interval = '50ms'";

#[test]
fn checkpoints_are_taken_by_count_from_the_object_in_an_ior_file() {
    let lab = Lab::new();
    let settings = "state = 'checkpointable'\nreplicas = 2\n\
        checkpoint = { ior_file = '{replica_dir}/counter.ior', interval = '1h', every = 10 }";
    let counter = lab.counter("counter", &["--ior-file", "{replica_dir}/counter.ior"], settings);
    lab.up();
    counter.await_ready(2);
    let mut wire = counter.wire();
    (0..35).for_each(|_| _ = wire.call("add", 1));
    counter.await_status("a checkpoint after the 25th call", |status| status.checkpoint > 25);
    counter.replace_all(|| ());
    assert!(lab.read("trace").contains("set_state"));
    assert_eq!(wire.get("total"), 35);
}

fn updates_carry_the_state_to_backups_joiners_and_disk(style: &str) {
    let lab = Lab::new();
    let settings = format!("{CHECKPOINTED}\ncheckpoint.style = 'incremental'\nstyle = '{style}'");
    let counter = lab.counter("counter", &[], &settings);
    lab.up();
    counter.await_ready(3);
    let crowd = Crowd::of(&counter, 2, &["--rate", "300"]);
    let await_updates = || {
        let count = || lab.read("trace").matches("get_update").count();
        let before = count();
        wait_until("further updates", || count() > before + 3);
    };
    await_updates();
    counter.replace_all(await_updates);
    // A new leader begins with a full checkpoint, so only the joiner of an old one is likely to need updates.
    wait_until("a replica to load an update", || {
        counter.replace(counter.await_strength().ready()[2]);
        await_updates();
        lab.read("trace").contains("set_update")
    });
    let total = crowd.finish();

    lab.kill_everything();
    counter.start_replicas(1);
    assert_eq!(counter.wire().get("total"), total as i64);
}
for_each!(updates_carry_the_state_to_backups_joiners_and_disk: active("active"), warm_passive("warm-passive"));

#[test]
fn clients_may_not_call_the_checkpoint_operations() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "state = 'checkpointable'\ncheckpoint.interval = '1h'");
    counter.start_replicas(1);
    let mut wire = counter.wire();
    wire.call("add", 7);
    for operation in ["get_state", "set_state", "get_update", "set_update"] {
        assert_eq!(wire.try_call(operation, Some(0)), Err("NO_PERMISSION".into()), "{operation}");
    }
    assert_eq!(wire.get("total"), 7);
}

fn a_failing_get_state_is_reported_and_the_older_checkpoint_and_log_are_kept(fault: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("{CHECKPOINTED}\nfault_timeout = '300ms'"));
    counter.start_replicas(1);
    let mut wire = counter.wire();
    wire.call("add", 1);
    counter.await_status("a checkpoint", |status| status.checkpoint > 0);

    let fault = counter.inject(None, fault);
    let mut acknowledged = 1;
    // A call may be held up behind the checkpoint, so another thread makes them.
    let calls = std::thread::spawn(move || {
        while wire.try_call("add", Some(1)).is_ok() {
            acknowledged += 1;
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        acknowledged
    });
    counter.await_status("a note", |status| status.has_note("get_state"));
    lab.kill_everything();
    let acknowledged = calls.join().unwrap();

    std::fs::remove_file(fault).unwrap();
    counter.start_replicas(1);
    assert!(lab.read("trace").contains("set_state"));
    let total = counter.wire().get("total");
    assert!([acknowledged, acknowledged + 1].contains(&total), "{acknowledged} were acknowledged, {total} kept");
}
for_each!(a_failing_get_state_is_reported_and_the_older_checkpoint_and_log_are_kept:
    when_it_raises("get_state_raises"), when_it_hangs("get_state_hangs"));

#[test]
fn a_replica_whose_set_state_raises_does_not_join() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], CHECKPOINTED);
    let first = counter.start_replicas(1)[0].pid;
    let mut wire = counter.wire();
    wire.call("add", 1);
    counter.await_status("a checkpoint", |status| status.checkpoint > 0);

    counter.inject(None, "set_state_raises");
    counter.start_replica().wait().fails(78, &["set_state"]);
    assert_eq!(counter.await_ready(1).ready(), [first]);
    assert_eq!(wire.call("add", 1), 2);
}

#[test]
fn a_state_of_100_megabytes_reaches_a_new_replica_intact() {
    let lab = Lab::new();
    let bank = lab.bank("state = 'checkpointable'\nread_only = ['checksum', '_is_a']\ncheckpoint.interval = '200ms'");
    let first = &bank.start_replicas(1)[0];
    let checksum = bank.call(&["ballast", "100000000"]);
    let is_large = |file: &std::path::PathBuf| {
        file.extension().is_none() && file.metadata().is_ok_and(|it| it.len() > 100_000_000)
    };
    wait_until("the checkpoint", || paths::files_in(&lab.path("data")).iter().any(is_large));

    bank.start_replicas(1);
    first.kill();
    assert_eq!(bank.try_call(Route::Library, &["checksum"]).success(), checksum);
}

#[test]
fn memory_and_disk_stay_flat() {
    let calls: u64 = if std::env::var_os("MEAD_TEST_LONG").is_some() { 1_000_000 } else { 50_000 };
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "state = 'checkpointable'\ncheckpoint.every = 1000");
    let replicas = counter.start_replicas(2);
    let disk = || -> u64 {
        paths::files_in(&lab.path("data")).iter().filter_map(|file| Some(file.metadata().ok()?.blocks() * 512)).sum()
    };
    let memory_after_a_batch = || {
        counter.try_call(Route::Library, &["load", "a", "--calls", "10000"]).success();
        // Less than the log of one batch, which a replica that lags still holds for a moment.
        wait_until("the log to be deleted", || disk() < 2 << 20);
        replicas.iter().map(|replica| private_memory(replica.pid)).max().unwrap()
    };
    let first = memory_after_a_batch();
    for batch in 1..calls / 10_000 {
        let memory = memory_after_a_batch();
        // The heap keeps the size of the longest queue that a replica has had, which is a few megabytes.
        assert!(memory < first + (6 << 20), "memory went from {first} to {memory} bytes in batch {batch}");
    }
    assert_eq!(counter.wire().get("total"), calls as i64);
}
