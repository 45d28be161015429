//! What earlier versions stored still opens. Each folder of `tests/stored` is the `data_dir` of a stopped bank.

use system_tests::{Lab, paths};

fn stored_state_opens(folder: &str, settings: &str) {
    let lab = Lab::new();
    let bank = lab.bank(settings);
    let stored = paths::source(&format!("tests/stored/{folder}"));
    lab.run(lab.command("cp").arg("-R").arg(stored).arg(lab.path("data"))).success();
    bank.start_replicas(2);
    assert_eq!(bank.call(&["balance", "savings"]), "60");
    assert_eq!(bank.call(&["balance", "travel"]), "7");
}
for_each!(stored_state_opens:
    a_log_of_version_1("1-log", ""),
    a_checkpoint_an_update_and_a_log_of_version_1("1-checkpoint", "state = 'checkpointable'\ncheckpoint.style = 'incremental'"));
