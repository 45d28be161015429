//! The examples of the README and of docs/, read from the pages themselves.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use system_tests::paths::{self, files_in, source};
use system_tests::{Lab, Service};

/// The page's fenced blocks in this language.
fn blocks(page: &Path, language: &str) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).map(str::to_owned).collect()
}

#[test]
fn mead_check_accepts_every_file_in_the_manual() {
    let lab = Lab::new();
    lab.write("bank.csv", &blocks(&source("docs/knobs.md"), "csv")[0]);
    lab.write("mead.key", "the key that the hosts share");
    let group = nix::unistd::Group::from_gid(nix::unistd::getegid()).unwrap().unwrap().name;
    let mut pages = files_in(&source("docs"));
    pages.retain(|page| page.extension().is_some_and(|it| it == "md"));
    pages.push(source("README.md"));

    let mut count = 0;
    for (page, file) in pages.iter().flat_map(|page| blocks(page, "toml").into_iter().map(move |file| (page, file))) {
        // The package makes the group. A block that shows only the top of a file gets a service.
        let mut file = file.replace("group = \"mead\"", &format!("group = \"{group}\""));
        if !file.contains("[service.") {
            file += "[service.bank]\nendpoint = 'a:7001'\n";
        }
        lab.write("mead.toml", &file);
        let output = lab.run(lab.command(paths::mead()).arg("check").env("MEAD_HOST", "a"));
        assert_eq!(output.code, 0, "{}:\n{file}\n{}", page.display(), output.stderr);
        count += 1;
    }
    assert!(count >= 10, "only {count} examples were found");
}

/// The README's first block in this language that has `words`, with the service's port.
#[track_caller]
fn from_readme(names: &Service, language: &str, words: &str) -> String {
    let block = blocks(&source("README.md"), language).into_iter().find(|block| block.contains(words));
    block.expect("the README has the block").replace("7002", &names.port.to_string())
}

/// Writes the README's file. Only the port and the `run_dir` are the test's own.
fn readme_service(lab: &Lab) -> Service<'_> {
    let names = lab.names("");
    lab.write("mead.toml", format!("run_dir = 'run'\n{}", from_readme(&names, "toml", "[service.names]")));
    names
}

/// A shell that finds `mead` and its library as if they were installed, and the file only by its working folder.
fn shell(lab: &Lab, script: &str) -> Command {
    let folder = paths::text(paths::mead().parent().unwrap());
    let mut shell = lab.command("sh");
    shell.args(["-ec", script]).env_remove("MEAD_CONFIG").env("LD_LIBRARY_PATH", &folder);
    shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    shell
}

/// Runs the README's `nameclt` with other arguments.
#[track_caller]
fn nameclt(names: &Service, arguments: &str) -> String {
    let block = from_readme(names, "sh", "nameclt");
    let line = block.lines().find(|line| line.starts_with("nameclt")).unwrap();
    names.lab.run(&mut shell(names.lab, &line.replace("bind_new_context harbour", arguments))).success()
}

#[test]
fn the_readmes_commands_replicate_omninames_when_they_are_pasted_at_once() {
    let lab = Lab::new();
    let names = readme_service(&lab);
    lab.run(&mut shell(&lab, &from_readme(&names, "sh", "mead up"))).success();
    let status = names.await_status("the new style", |status| status.style == "warm-passive" && status.is_ready(3));
    names.replace(status.answering().pid);
    assert_eq!(nameclt(&names, "list"), "harbour/");
}

#[test]
fn the_readmes_first_command_makes_three_servers_act_as_one() {
    let lab = Lab::new();
    let names = readme_service(&lab);
    let server = format!("#!/bin/sh\nexec {}\n", names.command.join(" ").replace("{replica_dir}", "$(mktemp -dp .)"));
    // Copied by another process: a file that this one has had open for writing may be "busy" in a child just forked.
    fs::set_permissions(lab.write("script", server), fs::Permissions::from_mode(0o700)).unwrap();
    lab.run(lab.command("cp").args(["script", "legacy_server"])).success();
    for _ in 0..3 {
        lab.spawn(&mut shell(&lab, &from_readme(&names, "sh", "./legacy_server")));
    }
    let pids = names.await_ready(3).ready();
    names.await_port();
    nameclt(&names, "bind_new_context harbour");
    let holder = names.port_holders();
    pids.into_iter().filter(|pid| !holder.contains(pid)).for_each(system_tests::kill);
    names.await_ready(1);
    assert_eq!(nameclt(&names, "list"), "harbour/");
}
