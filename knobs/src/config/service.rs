//! A `[service.NAME]` table.

use super::keys;
use super::tree::{Node, Result, Table};
use super::{Endpoint, Limits, ObjectName, Service, contract};
use crate::{Deadlines, Overrides, Patterns, Policy, StateSource, parse_size};

const MAX_NAME: usize = 64;

pub(super) fn read(name: &str, node: &Node, earlier: &[Service]) -> Result<Service> {
    check_name(name, node)?;
    let table = node.table(keys::SERVICE)?;
    let checkpoint = table.read("checkpoint", |node| node.table(keys::CHECKPOINT))?;
    let checkpoint_object = checkpoint.as_ref().map(object).transpose()?.flatten();
    let monitor_object = table.read("monitor", |node| object(&node.table(keys::MONITOR)?))?.flatten();
    let endpoints = endpoints(&table, earlier)?;
    let policy = policy(&table, checkpoint.as_ref())?;
    if policy.state == StateSource::Checkpointable && checkpoint_object.is_none() {
        return Err(table.blame("state").error(format!(
            "\"checkpointable\" needs the object that has get_state and set_state; \
             add [service.{name}.checkpoint] with object_key or ior_file"
        )));
    }
    let notify = |node: &Node| command(node.table(&["command"])?.require("command", "[\"./page\", \"{reason}\"]")?);
    Ok(Service {
        name: name.to_owned(),
        endpoints,
        command: table.read("command", command)?,
        policy,
        idl: table.list("idl", Node::path)?,
        monitor_object: monitor_object.or_else(|| checkpoint_object.clone()),
        checkpoint_object,
        shared_identity: table.read("identity", |node| node.either("identity", ["shared", "own"]))?.unwrap_or(true),
        limits: limits(&table)?,
        notify: table.read("notify", notify)?,
        profile: contract::profile_path(&table)?,
    })
}

fn check_name(name: &str, node: &Node) -> Result<()> {
    if !node.is_table() {
        return Err(node.key_error("a service is a table with a name; write its keys under [service.NAME]"));
    }
    let safe = name.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
        && name.len() <= MAX_NAME;
    if safe {
        return Ok(());
    }
    Err(node.key_error(format!(
        "{name:?} cannot name a service's files; use up to {MAX_NAME} letters, digits, \"_\", \"-\" and \".\", \
         starting with a letter or digit"
    )))
}

fn endpoints(table: &Table, earlier: &[Service]) -> Result<Vec<Endpoint>> {
    let node = table.require("endpoint", "\"127.0.0.1:7001\"")?;
    let mut endpoints = Vec::new();
    for item in node.items() {
        let endpoint: Endpoint = item.word()?;
        if let Some(other) = earlier.iter().find(|other| other.endpoints.iter().any(|e| e.overlaps(&endpoint))) {
            return Err(item.error(format!("{endpoint} also reaches service {}; use another port", other.name)));
        }
        if !endpoints.contains(&endpoint) {
            endpoints.push(endpoint);
        }
    }
    if endpoints.is_empty() { Err(node.error("the list is empty; give at least one HOST:PORT")) } else { Ok(endpoints) }
}

fn policy(table: &Table, checkpoint: Option<&Table>) -> Result<Policy> {
    let defaults = Policy::default();
    let mut own = Overrides::default();
    contract::assign(&mut own, table, &["style", "replicas", "fault_timeout", "monitor_interval"])?;
    let mut policy = Policy {
        state: table.read("state", Node::word)?.unwrap_or(defaults.state),
        durability: table.read("durability", Node::word)?.unwrap_or(defaults.durability),
        read_only: patterns(table, "read_only")?,
        concurrent: patterns(table, "concurrent")?,
        unchecked: patterns(table, "unchecked")?,
        repeatable: table.list("repeatable", |item| item.with(effect))?,
        deadlines: table.read("deadline", deadlines)?.unwrap_or_default(),
        recovery_timeout: table.read("recovery_timeout", Node::time)?.unwrap_or(defaults.recovery_timeout),
        max_memory: table.read("max_memory", size)?,
        max_age: table.read("max_age", Node::time)?,
        ..defaults
    };
    if let Some(checkpoint) = checkpoint {
        contract::assign(&mut own, checkpoint, &["interval", "every"])?;
        let incremental = |node: &Node| node.either("checkpoint style", ["incremental", "full"]);
        policy.incremental = checkpoint.read("style", incremental)?.unwrap_or(false);
        if policy.incremental && policy.state != StateSource::Checkpointable {
            let message = format!("\"incremental\" needs state = \"checkpointable\", not \"{}\"", policy.state);
            return Err(checkpoint.blame("style").error(message));
        }
    }
    policy.setting = own.over(&policy.setting);
    policy.check(&policy.setting).map_err(|why| table.blame("style").error(why))?;
    contract::read(table, &mut policy)?;
    Ok(policy)
}

/// A size above zero. Only a large bare number is plainly meant as bytes.
fn size(node: &Node) -> Result<u64> {
    let bare_bytes = node.scalar()?.parse::<u64>().ok().filter(|bytes| *bytes >= 1 << 16);
    let size = bare_bytes.map_or_else(|| node.with(parse_size), Ok)?;
    if size == 0 { Err(node.error("a size of zero cannot work; give a larger one")) } else { Ok(size) }
}

fn glob(text: &str) -> std::result::Result<String, String> {
    if !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "_*?".contains(c)) {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is not the name of an operation; give bare names or globs, as in [\"balance\", \"_get_*\"]"))
}

fn effect(text: &str) -> std::result::Result<String, String> {
    match text.trim().trim_start_matches("./") {
        "" => Err("is empty; give a file, an address or an operation, as in [\"/dev/log\", \"127.0.0.1:5432\"]".into()),
        folder if folder.ends_with('/') => Ok(format!("{folder}*")),
        name => Ok(name.to_owned()),
    }
}

fn patterns(table: &Table, key: &str) -> Result<Patterns> {
    table.list(key, |item| item.with(glob))
}

fn deadlines(node: &Node) -> Result<Deadlines> {
    if !node.is_table() {
        return node.time().map(Deadlines::all);
    }
    let entry = |(name, node): (&str, Node)| Ok((glob(name).map_err(|why| node.key_error(why))?, node.time()?));
    node.entries()?.into_iter().map(entry).collect()
}

fn limits(table: &Table) -> Result<Limits> {
    let defaults = Limits::default();
    let max_unfinished = table.read("max_unfinished", size)?;
    let max_message = table.read("max_message", size)?;
    // A message is unfinished until its last byte, so a limit that is not given follows the other.
    let max_message = max_message.unwrap_or(defaults.max_message.min(max_unfinished.unwrap_or(u64::MAX)));
    let max_unfinished = max_unfinished.unwrap_or(defaults.max_unfinished.max(max_message));
    let max_connections = table.read("max_connections", |node| node.count(1, u32::MAX))?;
    Ok(Limits {
        max_message,
        max_unfinished,
        max_connections: max_connections.unwrap_or(defaults.max_connections),
        max_log: table.read("max_log", size)?,
    })
}

fn object(table: &Table) -> Result<Option<ObjectName>> {
    match (table.get("object_key"), table.get("ior_file")) {
        (Some(_), Some(file)) => Err(file.key_error("object_key already names the object; remove one of the two")),
        (Some(key), None) if key.string()?.is_empty() => Err(key.error("is empty; give the object's key")),
        (Some(key), None) => Ok(Some(ObjectName::Key(key.string()?.as_bytes().to_vec()))),
        (None, Some(file)) if file.scalar()?.starts_with("{replica_dir}") => {
            Ok(Some(ObjectName::IorFile(file.scalar()?)))
        }
        (None, Some(file)) => Ok(Some(ObjectName::IorFile(file.path()?.to_string_lossy().into_owned()))),
        (None, None) => Ok(None),
    }
}

fn command(node: &Node) -> Result<Vec<String>> {
    let mut words = if node.is_list() {
        let word = |item: &Node| item.string().map(str::to_owned).or_else(|_| item.scalar());
        node.items().iter().map(word).collect::<Result<Vec<_>>>()?
    } else {
        shlex::split(node.string()?).ok_or_else(|| node.error("a quote is not closed; close it, or write a list"))?
    };
    if words.iter().any(|word| word.contains('\0')) {
        return Err(node.error("a word holds a NUL, which no argument can"));
    }
    let Some(program) = words.first_mut().filter(|program| !program.trim().is_empty()) else {
        return Err(node.error("names no program; write it as in [\"./server\", \"--flag\"]"));
    };
    // As in a shell, a name without a slash is looked up in PATH.
    if program.contains('/') && !program.starts_with('{') {
        let absolute: std::path::PathBuf = node.folder().join(&program).components().collect();
        *program = absolute.to_string_lossy().into_owned();
    }
    Ok(words)
}
