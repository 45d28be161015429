//! What the library is to a program that has nothing to do with a service.

use crate::run::Hazard;
use std::collections::BTreeSet;
use std::path::Path;
use system_tests::{Lab, assert_contains, paths};

fn exports(lab: &Lab, library: &Path) -> BTreeSet<String> {
    let list = lab.run(lab.command("nm").args(["-D", "--defined-only", "--format=posix"]).arg(library)).success();
    list.lines().filter_map(|line| line.split([' ', '@']).next()).map(str::to_owned).collect()
}

#[test]
fn it_exports_only_hooks_for_functions_of_libc() {
    let lab = Lab::new();
    let libc = lab.run(lab.command("cc").arg("-print-file-name=libc.so.6")).success();
    let (own, libc) = (exports(&lab, &paths::library()), exports(&lab, libc.as_ref()));
    assert!(own.contains("recv"));
    assert_eq!(own.difference(&libc).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn its_own_calls_reach_its_hooks_past_any_other_definition() {
    let lab = Lab::new();
    let own = exports(&lab, &paths::library());
    let relocations = lab.run(lab.command("objdump").arg("-R").arg(paths::library())).success();
    let mut imports = relocations.lines().filter_map(|line| line.split_whitespace().nth(2)?.split('@').next());
    assert_contains(&relocations, "malloc");
    assert_eq!(imports.find(|name| own.contains(*name)), None);
}

#[test]
fn a_read_or_write_on_another_descriptor_is_a_tail_call() {
    let (lab, hazard) =
        (Lab::new(), Hazard { around: [None, Some("return_address.so")], ..Hazard::named("tail_calls") });
    lab.run(&mut hazard.command(&hazard.service(&lab), "client", true)).success();
}
