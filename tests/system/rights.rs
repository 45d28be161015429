//! A server that loses the use of MEAD's files by `setuid` or `chroot` is told so, and no other is.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use system_tests::{Lab, Service, assert_contains, is_root, paths};

fn server<'lab>(lab: &'lab Lab, call: &str, when: &str) -> Service<'lab> {
    fs::set_permissions(lab.path(""), Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(lab.path("jail")).unwrap();
    lab.bare("rights_server", &[call, when], "replicas = 1")
}

#[track_caller]
fn assert_names_cause(output: &str, call: &str) {
    let lines: Vec<_> = output.lines().filter(|line| line.contains(&format!("{call}()"))).collect();
    assert_eq!(lines.len(), 1, "{output}");
    assert_contains(lines[0], if call == "chroot" { "without a chroot" } else { "the user that it changes to" });
    assert!(!lines[0].contains(if call == "chroot" { "user" } else { "chroot" }), "{output}");
}

fn a_replica_that_gives_up_its_rights_ends_and_names_the_call(call: &str, when: &str, service: &str) {
    if is_root() {
        let lab = Lab::new();
        let mut replica = server(&lab, call, when).server();
        let output = lab.run(replica.env("LD_PRELOAD", paths::library()).env("MEAD_SERVICE", service));
        assert_ne!(output.code, 0);
        assert_names_cause(&output.stderr, call);
    }
}
for_each!(a_replica_that_gives_up_its_rights_ends_and_names_the_call:
    setuid_before_bind("setuid", "before", ""), setuid_after_bind("setuid", "after", ""),
    chroot_before_bind("chroot", "before", ""), chroot_after_bind("chroot", "after", ""),
    setuid_when_declared("setuid", "before", "bare"), chroot_when_declared("chroot", "before", "bare"));

#[test]
fn setuid_is_named_if_run_dir_is_the_former_users() {
    if is_root() {
        let lab = Lab::new();
        let server = server(&lab, "setuid", "before");
        fs::create_dir(lab.path("run")).unwrap();
        assert_names_cause(&server.start_replica().wait().stderr, "setuid");
    }
}

#[test]
fn a_setuid_that_takes_nothing_away_is_not_blamed_for_a_folder_that_has_yet_to_be_made() {
    let lab = Lab::new();
    let server = server(&lab, "same", "before");
    // With a shared identity, `data_dir` would be made before `main`.
    server.configure("identity = 'own'");
    let replica = lab.spawn(server.server().env("LD_PRELOAD", paths::library()).env("MEAD_SERVICE", &server.name));
    server.await_joined(std::slice::from_ref(&replica));
    assert_eq!(server.wire().call("add", 1), 1);
    assert!(!replica.stderr().contains("setuid"), "{}", replica.stderr());
}
