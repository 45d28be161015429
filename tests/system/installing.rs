//! Each way of installing gives a MEAD that works away from the checkout.

use std::path::Path;
use system_tests::{Lab, assert_contains, paths};

fn replicates_omninames_through_a_crash(lab: &Lab, mead: &Path) {
    let installed = || {
        let mut command = lab.command(mead);
        command.env("XDG_CACHE_HOME", lab.path("cache"));
        command
    };
    let library = lab.run(installed().arg("lib-path")).success();
    assert!(Path::new(&library).starts_with(lab.path("")), "{library} is not the installed library");

    let names = lab.names("");
    lab.spawn(installed().arg("up"));
    names.await_ready(3);
    names.nameclt(&["bind_new_context", "harbour"]);
    names.replace_all(|| assert_eq!(names.nameclt(&["list"]), "harbour/"));
    for replica in names.await_ready(3).replicas {
        assert_contains(&std::fs::read_to_string(format!("/proc/{}/maps", replica.pid)).unwrap(), &library);
    }
}

#[test]
fn the_debian_package_replicates_omninames() {
    let lab = Lab::new();
    let built = paths::mead().parent().unwrap().to_owned();
    let package =
        lab.run(lab.command(paths::source("scripts/package")).arg("--from").arg(built).arg(lab.path("out"))).success();
    lab.run(lab.command("dpkg-deb").arg("--extract").arg(package).arg(lab.path("root"))).success();
    for file in [
        "lib/systemd/system/mead.service",
        "usr/share/man/man1/mead.1.gz",
        "usr/share/bash-completion/completions/mead",
        "usr/share/mead/policies",
    ] {
        assert!(lab.path("root").join(file).exists(), "the package lacks {file}");
    }
    replicates_omninames_through_a_crash(&lab, &lab.path("root/usr/bin/mead"));
}

#[test]
#[ignore = "builds everything twice more, which takes minutes"]
fn cargo_install_from_git_replicates_omninames() {
    let lab = Lab::new();
    let url = format!("file://{}", paths::text(paths::source("").canonicalize().unwrap()));
    let mut install = lab.command("cargo");
    install.env_remove("CARGO_TARGET_DIR").args(["install", "--quiet", "--locked", "--git", &url, "mead", "--root"]);
    assert!(install.arg(lab.path("root")).status().unwrap().success());
    replicates_omninames_through_a_crash(&lab, &lab.path("root/bin/mead"));
}
