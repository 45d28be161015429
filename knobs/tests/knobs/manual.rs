//! The ready-made policies and the manual's examples work as they stand.

use std::fs;
use std::path::{Path, PathBuf};

use knobs::{Config, Policy, plan};

use crate::common::{PROFILE, SCALABILITY, SERVICE, load_with};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn examples(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(in_repository(page)).unwrap();
    let blocks = text.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    let blocks: Vec<String> = blocks.map(str::to_owned).collect();
    assert!(!blocks.is_empty(), "{page} has no {language} example");
    blocks
}

fn ready_made(name: &str) -> Policy {
    Config::load(&in_repository(&format!("policies/{name}.toml"))).unwrap().services.remove(0).policy
}

#[test]
fn every_example_in_the_manual_loads_without_a_warning() {
    for example in [examples("docs/configuration.md", "toml"), examples("docs/knobs.md", "toml")].concat() {
        let config = load_with(&example, PROFILE).unwrap_or_else(|error| panic!("{error}\n{example}"));
        assert_eq!(config.warnings(), [""; 0], "{example}");
    }
}

#[test]
fn the_manuals_profile_gives_a_plan() {
    for profile in examples("docs/knobs.md", "csv") {
        let config = load_with(format!("{SERVICE}{SCALABILITY}"), profile).unwrap();
        assert!(plan(&config.services[0].policy).iter().all(|row| row.feasible));
    }
}

#[test]
fn every_ready_made_policy_loads_without_a_warning() {
    let files = fs::read_dir(in_repository("policies")).unwrap().map(|entry| entry.unwrap().path());
    for path in files.filter(|path| path.extension().is_some_and(|extension| extension == "toml")) {
        assert_eq!(Config::load(&path).unwrap().warnings(), [""; 0], "{}", path.display());
    }
}

#[test]
fn the_ready_made_policies_choose_what_their_comments_say() {
    let choices = |name| {
        let rows = plan(&ready_made(name));
        rows.iter().map(|row| format!("{} x{}", row.style.unwrap(), row.replicas.unwrap())).collect::<Vec<_>>()
    };
    assert_eq!(choices("scalability"), ["active x3", "warm-passive x3", "warm-passive x2"]);
    assert_eq!(choices("availability"), ["warm-passive x2"]);
    assert_eq!(choices("real-time"), ["warm-passive x2"]);
    assert_eq!(choices("faults"), ["voting x3"]);
    assert_eq!(choices("rate-rule"), ["warm-passive x3"]);
    assert_eq!(ready_made("rate-rule").rules[0].to_string(), "request_rate > 500 for 1s: style=active");
}
