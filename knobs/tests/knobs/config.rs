//! `mead.toml` as people save it, and what it is refused for.

use std::time::Duration;

use knobs::{Config, Delivery, Limits, ObjectName, Policy, Style};

use crate::common::{PROFILE, SCALABILITY, SERVICE, load, load_with, policy, utf16};

#[test]
fn only_the_endpoint_is_required() {
    let config = load("").unwrap();
    let [bank] = &config.services[..] else { panic!("{:?}", config.services) };
    assert_eq!((&bank.policy, bank.limits, bank.shared_identity), (&Policy::default(), Limits::default(), true));
    assert_eq!((&bank.command, &bank.notify, &bank.monitor_object), (&None, &None, &None));
    assert_eq!(config.data_dir, config.path.with_file_name("mead-data"));
    assert_eq!(config.engine.delivery, Delivery::Agreed);
    assert!(config.warnings().is_empty());
    assert!(config.service("bnak").unwrap_err().ends_with("did you mean \"bank\"?"));
}

#[test]
fn paths_are_relative_to_the_file_and_commands_split_like_a_shell() {
    let config = load(
        r#"command = "./server --name 'a b' {replica_dir}"
           idl = "idl/bank.idl"
           notify.command = ["logger", "{reason}"]
           checkpoint.ior_file = "{replica_dir}/bank.ior"
           monitor.ior_file = "alive.ior""#,
    )
    .unwrap();
    let beside = |name: &str| config.path.with_file_name(name).to_str().unwrap().to_owned();
    let bank = config.service("bank").unwrap();
    assert_eq!(bank.command.as_deref().unwrap(), [&beside("server"), "--name", "a b", "{replica_dir}"]);
    assert_eq!(bank.idl, [config.path.with_file_name("idl/bank.idl")]);
    assert_eq!(bank.notify.as_deref().unwrap(), ["logger", "{reason}"]);
    assert_eq!(bank.checkpoint_object, Some(ObjectName::IorFile("{replica_dir}/bank.ior".into())));
    assert_eq!(bank.monitor_object, Some(ObjectName::IorFile(beside("alive.ior"))));
}

#[test]
fn the_monitor_object_defaults_to_the_checkpoint_object() {
    let config = load("state = 'checkpointable'\ncheckpoint = { object_key = 'Bank', style = 'incremental' }").unwrap();
    assert_eq!(config.services[0].monitor_object, Some(ObjectName::Key(b"Bank".to_vec())));
    assert!(config.services[0].policy.incremental);
}

#[test]
fn an_ipv6_endpoint_is_kept_without_its_brackets() {
    let config = load_with("service.a.endpoint = ['[::1]:7001', 'giop:tcp:bank.example:7002']", "").unwrap();
    let endpoints = &config.services[0].endpoints;
    assert_eq!((endpoints[0].host.as_str(), endpoints[0].to_string().as_str()), ("::1", "[::1]:7001"));
    assert_eq!((endpoints[1].host.as_str(), endpoints[1].port), ("bank.example", 7002));
}

#[test]
fn every_encoding_and_line_ending_reads_alike() {
    let text = format!("# café\n{SERVICE}fault_timeout = \"7000µs\"\ncommand = [\"server\", \"données\"]\n");
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let expected = load_with(&text, "").unwrap().services;
    assert_eq!(expected[0].policy.setting.fault_timeout, Duration::from_millis(7));
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        text.chars().map(|c| c as u8).collect(),
        text.replace('\n', "\r").into_bytes(),
    ] {
        assert_eq!(load_with(bytes, "").unwrap().services, expected);
    }
}

#[test]
fn words_and_keys_are_read_in_any_case_and_with_any_separator() {
    for line in ["style = 'WARM_PASSIVE'", "style = ' warm passive'", "Style = 'WarmPassive'"] {
        assert_eq!(policy(line).setting.style, Style::WarmPassive);
    }
    assert_eq!(policy("fault-timeout = '7 ms'\nreplicas = '2'"), policy("fault_timeout = '7000us'\nreplicas = 2"));
}

#[test]
fn the_most_specific_deadline_wins() {
    let deadlines = policy("deadline = { '*' = '5s', 'report_*' = '1min', report_now = '1s' }").deadlines;
    let of = |op: &str| deadlines.of(op.as_bytes()).unwrap().as_secs();
    assert_eq!([of("deposit"), of("report_year"), of("report_now")], [5, 60, 1]);
    assert_eq!(policy("deadline = { a = '5s' }").deadlines.of(b"b"), None);
}

#[test]
fn an_error_gives_file_line_column_key_and_the_nearest_spelling() {
    let error = load("  replcas = 3").unwrap_err().to_string();
    let expected =
        "mead.toml, line 3, column 3: service.bank.replcas: unknown key \"replcas\"; did you mean \"replicas\"?";
    assert!(error.ends_with(expected), "{error}");
    let error = load("style = \"warm-pasive\"").unwrap_err();
    assert_eq!(error.position, Some((3, 9)));
    assert!(error.message.ends_with("did you mean \"warm-passive\"?"), "{error}");
}

#[test]
fn a_wrong_service_is_refused_at_its_line_with_the_reason() {
    for (keys, line, reason) in [
        ("fault_timeout = 5", 3, "has no unit"),
        ("fault_timeout = 5s", 3, "go in quotes"),
        ("style = “active”", 3, "curly quotes"),
        ("max_memory = 512", 3, "has no unit"),
        ("replicas = 0", 3, "from 1 to 16"),
        ("replicas = 2.5", 3, "whole number"),
        ("style = 'active'\nSTYLE = 'voting'", 4, "given twice"),
        ("data_dir = 'x'", 3, "belongs at the top of the file"),
        ("durability = 'memory'\nstyle = 'cold-passive'", 4, "the state would die"),
        ("style = 'voting'\nreplicas = 2", 3, "3 or more"),
        ("state = 'checkpointable'", 3, "object_key or ior_file"),
        ("checkpoint.style = 'incremental'", 3, "needs state"),
        ("checkpoint = { object_key = 'a', ior_file = 'b' }", 3, "remove one"),
        ("command = \"server 'a\"", 3, "not closed"),
        ("command = []", 3, "names no program"),
        ("read_only = 'a, b'", 3, "not the name of an operation"),
        ("[service.other]\nendpoint = '0.0.0.0:7001'", 4, "also reaches service bank"),
        ("[service.other]\nendpoint = '::1:7002'", 4, "no valid host"),
        ("[service.other]\nendpoint = 'a:70000'", 4, "1 to 65535"),
        ("[service.other]\nreplicas = 1", 3, "endpoint is missing"),
        ("[service.'../x']\nendpoint = 'a:1'", 3, "cannot name"),
        ("[engine]\nkind = 'spread'", 4, "needs hosts"),
        ("[engine]\nkind = 'spread'\nhosts = ['a', 'a']", 5, "listed twice"),
        ("[engine]\nkind = 'spread'\nhosts = ['a']\ndelivery = 'fifo'", 6, "needs state = \"none\""),
        ("knobs.availability.target = 99.9", 3, "write \"99.9%\""),
        ("knobs.availability.target = '100%'", 3, "below 100%"),
        ("knobs.real_time = { deadline = '1s', percentile = 0.99 }", 3, "as in 99"),
        ("knobs.scalability = { max_latency = '1s', max_bandwidth = '1MB/s', profile = 'x' }", 3, "mead profile"),
        ("[[service.bank.fallback]]\nfaults.crash = 1", 3, "no contract to fall back from"),
        ("[[service.bank.rule]]\nmetric = 'latency'\nabove = 5", 5, "has no unit"),
        ("[[service.bank.rule]]\nmetric = 'cpu'\nset.replicas = 1", 3, "no threshold"),
        ("rule = [{ metric = 'cpu', above = 0.5, set = { style = 'voting', replicas = 2 } }]", 3, "3 or more"),
    ] {
        let error = load(keys).unwrap_err();
        assert!(error.message.contains(reason), "{keys}: {error}");
        assert_eq!(error.position.unwrap().0, line, "{keys}: {error}");
    }
}

#[test]
fn a_profile_that_is_yet_to_be_measured_can_be_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mead.toml");
    std::fs::write(&path, format!("{SERVICE}{SCALABILITY}")).unwrap();
    let config = Config::load_without_profiles(&path).unwrap();
    assert_eq!(config.services[0].profile, Some(folder.path().join("bank.csv")));
}

#[test]
fn a_weak_delivery_is_allowed_for_a_service_without_state() {
    let config = load("state = 'none'\n[engine]\nkind = 'spread'\nhosts = ['a']\ndelivery = 'reliable'").unwrap();
    assert_eq!(config.engine.delivery, Delivery::Reliable);
}

#[test]
fn a_file_that_is_no_configuration_is_refused_with_the_cause() {
    let refusal = |bytes: &[u8]| load_with(bytes, PROFILE).unwrap_err().message;
    assert!(refusal(b"").contains("no service"));
    assert!(refusal(b"\x7fELF\x02\x01\0\0\x01").contains("not text"));
    assert!(refusal(b"\xff\xfe[").contains("damaged UTF-16"));
    assert!(refusal(&vec![b'#'; 2 << 20]).contains("larger than"));
    assert!(load(&format!("idl = {}", "[".repeat(100_000))).is_err());
    assert!(Config::load("/no/such/mead.toml".as_ref()).unwrap_err().to_string().starts_with("/no/such/mead.toml: "));
}

#[test]
fn what_is_probably_not_meant_gets_one_warning() {
    let rule =
        |test: &str, style: &str| format!("[[service.bank.rule]]\nmetric = 'clients'\n{test}\nset.style = '{style}'\n");
    for (keys, expected) in [
        ("[engine]\nkind = 'corosync'\nhosts = ['a', 'b', 'c']".to_owned(), "no key_file"),
        ("[engine]\nkind = 'spread'\nhosts = ['a', 'b']\nkey_file = 'k'".to_owned(), "add a third"),
        ("style = 'voting'".to_owned(), "voting without idl"),
        ("style = 'cold-passive'".to_owned(), "without a command"),
        ("checkpoint.object_key = 'Bank'".to_owned(), "set state = \"checkpointable\""),
        (format!("{SCALABILITY}knobs.faults.crash = 4"), "faults and scalability contradict each other"),
        (format!("{SCALABILITY}knobs.real_time.deadline = '100us'"), "real_time and scalability contradict"),
        (SCALABILITY.replace("7ms", "1us"), "scalability cannot be met"),
        ("idl = 'a'\nknobs.faults = { crash = 9, value = 9 }".to_owned(), "faults cannot be met"),
        (format!("idl = 'a'\nknobs.faults.value = 1\n{}", rule("above = 5", "active")), "contradicts the knobs"),
        (rule("above = 5", "active") + &rule("below = 9", "warm-passive"), "the first wins"),
    ] {
        let warnings = load(&keys).unwrap().warnings();
        assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{keys}: {warnings:?}");
    }
}
