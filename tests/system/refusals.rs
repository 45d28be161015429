//! A new replica that differs is kept out, and the operator is told the true reason.

use system_tests::{Lab, Mode, kill, wait_for};

#[test]
fn a_replica_whose_reply_differs_only_where_padding_could_be_is_kept_out() {
    let lab = Lab::new();
    let server = lab.bare("threaded_server", &[], "");
    server.start(Mode::Replicated);
    let mut wire = server.wire();
    // The reply is two longs, of which the second differs. Without IDL it could be a long and padding.
    let version = wire.get("get_version");
    (1..20).for_each(|_| assert_eq!(wire.get("get_version"), version));
    let old = server.await_applied(20).ready();

    let marker = lab.write("new-version", "");
    kill(old[0]);
    server.await_status("the new version to be refused", |status| {
        assert!(status.ready().iter().all(|pid| old.contains(pid)), "the new version has joined");
        server.reports().contains("get_version")
    });
    std::fs::remove_file(marker).unwrap();
    server.replace_all(|| assert_eq!(wire.get("get_version"), version));
}

#[test]
fn a_replica_that_lacks_the_object_is_refused_at_the_request_and_not_said_to_hang() {
    let lab = Lab::new();
    let server = lab.bare("threaded_server", &[], "fault_timeout = '2s'");
    server.start(Mode::Replicated);
    lab.write("gate", "");
    assert_eq!(server.wire().get("pass_gate"), 1);
    let victim = server.await_applied(1).answering().pid;
    lab.write("no-object", "");
    kill(victim);
    let is_verdict = |text: &String| ["pass_gate", " hangs", " hung"].iter().any(|words| text.contains(words));
    let verdict = wait_for("a verdict on the new replica", || Some(server.reports()).filter(is_verdict));
    assert!(!verdict.contains(" hangs") && !verdict.contains(" hung"), "{verdict}");
    assert_eq!(server.wire().get("total"), 1);
}
