//! The top of the file and its `[engine]` table.

use std::path::Path;

use super::keys;
use super::tree::{Node, Result, Source};
use super::{Config, EngineConfig, Service, service};
use crate::{ConfigError, Delivery, EngineKind, StateSource, text};

pub(super) fn read(path: &Path, with_profiles: bool) -> Result<Config> {
    let path = &std::path::absolute(path).map_err(|error| ConfigError::whole(path, error.to_string()))?;
    let source = Source { path, text: &text::read(path)?, with_profiles };
    let root = source.parse()?;
    let top = Node::root(source, &root).table(keys::TOP)?;
    let engine = top.read("engine", engine)?.unwrap_or_default();
    let mut services: Vec<Service> = Vec::new();
    for (name, node) in top.read("service", Node::entries)?.unwrap_or_default() {
        let service = service::read(name, &node, &services)?;
        if matches!(engine.delivery, Delivery::Fifo | Delivery::Reliable) && service.policy.state != StateSource::None {
            return Err(top.blame("engine").table(keys::ENGINE)?.blame("delivery").error(format!(
                "\"{}\" gives no common order, so it needs state = \"none\", but service {name} has state = \"{}\"; \
                 use \"agreed\" or \"safe\"",
                engine.delivery, service.policy.state
            )));
        }
        services.push(service);
    }
    if services.is_empty() {
        return Err(ConfigError::whole(
            path,
            "no service is defined; add [service.NAME] with endpoint = \"127.0.0.1:7001\"",
        ));
    }
    Ok(Config {
        path: path.to_owned(),
        run_dir: top.read("run_dir", Node::path)?,
        data_dir: top.read("data_dir", Node::path)?.unwrap_or_else(|| top.node.folder().join("mead-data")),
        group: top.read("group", Node::scalar)?,
        engine,
        services,
    })
}

fn engine(node: &Node) -> Result<EngineConfig> {
    let table = node.table(keys::ENGINE)?;
    let defaults = EngineConfig::default();
    let kind = table.read("kind", Node::word)?.unwrap_or(defaults.kind);
    let mut hosts = Vec::new();
    for item in table.get("hosts").map(Node::items).unwrap_or_default() {
        let host = item.scalar()?;
        if host.contains(|c: char| c.is_whitespace() || c.is_control() || ",;/".contains(c)) {
            return Err(item.error(format!("{host:?} is not a host name; list hosts as in [\"a\", \"b\", \"c\"]")));
        }
        if hosts.contains(&host) {
            return Err(item.error(format!("{host:?} is listed twice, which would give it two votes; remove one")));
        }
        hosts.push(host);
    }
    if kind != EngineKind::Local && hosts.is_empty() {
        return Err(table.blame("kind").error(format!(
            "{kind} needs hosts, whose majority may serve after a partition; add hosts = [\"a\", \"b\", \"c\"]"
        )));
    }
    Ok(EngineConfig {
        kind,
        address: table.read("address", Node::scalar)?.unwrap_or(defaults.address),
        hosts,
        key_file: table.read("key_file", Node::path)?,
        delivery: table.read("delivery", Node::word)?.unwrap_or(defaults.delivery),
    })
}
