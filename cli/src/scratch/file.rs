//! Writes the `mead.toml` of a scratch copy.

use std::path::Path;
use std::time::Duration;

use knobs::{ObjectName, Patterns, Service};
use toml::{Table, Value};

fn time(time: Duration) -> Value {
    format!("{}us", time.as_micros()).into()
}

fn strings(items: impl IntoIterator<Item: ToString>) -> Value {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().into()
}

fn table<const N: usize>(entries: [(&str, Option<Value>); N]) -> Table {
    entries.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}

fn object(name: Option<&ObjectName>) -> Table {
    match name {
        Some(ObjectName::Key(key)) => table([("object_key", Some(String::from_utf8_lossy(key).as_ref().into()))]),
        Some(ObjectName::IorFile(path)) => table([("ior_file", Some(path.as_str().into()))]),
        None => Table::new(),
    }
}

/// The facts about the server and its setting, on the local engine and with its files in `run_dir` and `data_dir`.
///
/// Knobs, rules, `notify`, `max_age` and `max_memory` are left out: nothing may change the setting or page anyone.
pub fn render(service: &Service, run_dir: &Path, data_dir: &Path) -> String {
    let (policy, setting, limits) = (&service.policy, &service.policy.setting, &service.limits);
    let word = |word: &str| Some(Value::from(word));
    let size = |bytes: u64| Value::from(format!("{bytes}B"));
    let patterns = |it: &Patterns| (!it.is_empty()).then(|| strings(it.iter()));
    let filled = |table: Table| (!table.is_empty()).then(|| table.into());
    let mut checkpoint = object(service.checkpoint_object.as_ref());
    checkpoint.extend(table([
        ("interval", Some(time(setting.checkpoint_interval))),
        ("every", setting.checkpoint_every.map(|count| count.to_string().into())),
        ("style", policy.incremental.then(|| "incremental".into())),
    ]));
    let keys = table([
        ("endpoint", Some(strings(&service.endpoints))),
        ("command", service.command.as_ref().map(strings)),
        ("style", word(setting.style.as_str())),
        ("replicas", Some(setting.replicas.into())),
        ("state", word(policy.state.as_str())),
        ("durability", word(policy.durability.as_str())),
        ("identity", (!service.shared_identity).then(|| "own".into())),
        ("idl", Some(strings(service.idl.iter().map(|path| path.display())))),
        ("read_only", patterns(&policy.read_only)),
        ("concurrent", patterns(&policy.concurrent)),
        ("unchecked", patterns(&policy.unchecked)),
        ("repeatable", patterns(&policy.repeatable)),
        ("deadline", filled(policy.deadlines.iter().map(|(name, it)| (name.to_owned(), time(it))).collect())),
        ("fault_timeout", Some(time(setting.fault_timeout))),
        ("monitor_interval", Some(time(setting.monitor_interval))),
        ("recovery_timeout", Some(time(policy.recovery_timeout))),
        ("max_message", Some(size(limits.max_message))),
        ("max_unfinished", Some(size(limits.max_unfinished))),
        ("max_connections", Some(limits.max_connections.into())),
        ("max_log", limits.max_log.map(size)),
        ("checkpoint", filled(checkpoint)),
        ("monitor", filled(object(service.monitor_object.as_ref()))),
    ]);
    let top = table([
        ("run_dir", word(&run_dir.to_string_lossy())),
        ("data_dir", word(&data_dir.to_string_lossy())),
        ("service", filled(table([(&service.name, filled(keys))]))),
    ]);
    top.to_string()
}

#[cfg(test)]
mod tests {
    use knobs::{Config, EngineKind};

    use super::*;

    const FACTS: &str = r#"
        [service."bank.1"]
        endpoint = ["127.0.0.1:7001", "[::1]:7001"]
        command = ["./server", "a \"b\"", "{replica_dir}"]
        style = "warm-passive"
        replicas = 2
        state = "checkpointable"
        durability = "fsync"
        identity = "own"
        idl = "bank.idl"
        read_only = "_get_*"
        concurrent = "wait"
        unchecked = "uptime"
        repeatable = "/dev/log"
        deadline = { "*" = "5s" }
        fault_timeout = "1.5s"
        max_log = "1GiB"
        checkpoint = { ior_file = "{replica_dir}/ior", interval = "1h", every = 5, style = "incremental" }
        monitor = { object_key = "Health" }
    "#;

    #[test]
    fn a_scratch_copy_keeps_the_facts_and_drops_engine_policy_and_pager() {
        let folder = tempfile::tempdir().unwrap();
        let load = |text: &str| {
            std::fs::write(folder.path().join("mead.toml"), text).unwrap();
            Config::load(&folder.path().join("mead.toml")).unwrap()
        };
        let live =
            "knobs.faults.crash = 2\nnotify.command = 'page'\nmax_age = '1h'\n[engine]\nkind = 'spread'\nhosts = 'a'";
        let copy = load(&render(&load(&format!("{FACTS}{live}")).services[0], Path::new("/run"), Path::new("/data")));
        assert_eq!(copy.services, load(FACTS).services);
        assert_eq!(
            (copy.engine.kind, copy.run_dir, copy.data_dir),
            (EngineKind::Local, Some("/run".into()), "/data".into())
        );
    }
}
