//! The contents of `mead.toml`.

mod contract;
mod endpoint;
mod file;
mod keys;
mod service;
mod tree;
mod warnings;

use std::path::{Path, PathBuf};

pub use endpoint::Endpoint;

use crate::words::unknown;
use crate::{ConfigError, Delivery, EngineKind, Policy};

/// A checked `mead.toml`. Every path in it is absolute.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub path: PathBuf,
    /// For channel and status files; `None` means the user's private default.
    pub run_dir: Option<PathBuf>,
    /// For logs and checkpoints.
    pub data_dir: PathBuf,
    /// The Unix group whose members may share the services' files.
    pub group: Option<String>,
    pub engine: EngineConfig,
    /// In the order of the file.
    pub services: Vec<Service>,
}

/// The `[engine]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EngineConfig {
    pub kind: EngineKind,
    /// The Spread daemon.
    pub address: String,
    /// The hosts whose majority may serve.
    pub hosts: Vec<String>,
    pub key_file: Option<PathBuf>,
    pub delivery: Delivery,
}

impl Default for EngineConfig {
    fn default() -> Self {
        Self {
            kind: EngineKind::Local,
            address: "4803@localhost".to_owned(),
            hosts: Vec::new(),
            key_file: None,
            delivery: Delivery::Agreed,
        }
    }
}

/// One `[service.NAME]` table.
#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    /// Safe as a file name.
    pub name: String,
    /// At least one.
    pub endpoints: Vec<Endpoint>,
    /// Program and arguments. A program given by a relative path is made absolute.
    pub command: Option<Vec<String>>,
    pub policy: Policy,
    pub idl: Vec<PathBuf>,
    pub checkpoint_object: Option<ObjectName>,
    /// The object that is asked `is_alive`.
    pub monitor_object: Option<ObjectName>,
    /// Whether replicas share a process id, a wall clock and random bytes.
    pub shared_identity: bool,
    pub limits: Limits,
    /// Program and arguments to run when the contract changes.
    pub notify: Option<Vec<String>>,
    /// The file that the `scalability` knob names.
    pub profile: Option<PathBuf>,
}

/// How MEAD finds an object inside a replica.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ObjectName {
    Key(Vec<u8>),
    /// A file that holds its reference: an absolute path, or one that starts with `{replica_dir}`.
    IorFile(String),
}

/// Bounds on what clients can make a service hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Bytes of one message.
    pub max_message: u64,
    /// Bytes of unfinished messages in one gateway.
    pub max_unfinished: u64,
    pub max_connections: u32,
    /// Bytes of log.
    pub max_log: Option<u64>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_message: 256 << 20, max_unfinished: 1 << 30, max_connections: 16_384, max_log: None }
    }
}

impl Config {
    /// Reads and checks a file, and the profiles that it names.
    pub fn load(path: &Path) -> Result<Config, ConfigError> {
        file::read(path, true)
    }

    /// Like [`Config::load`], but leaves every profile empty, for the command that is about to measure one.
    pub fn load_without_profiles(path: &Path) -> Result<Config, ConfigError> {
        file::read(path, false)
    }

    /// The service of that name, or a message with the nearest one.
    pub fn service(&self, name: &str) -> Result<&Service, String> {
        self.services.iter().find(|service| service.name == name).ok_or_else(|| {
            let names: Vec<&str> = self.services.iter().map(|service| service.name.as_str()).collect();
            format!("{}: {}", self.path.display(), unknown("service", name, &names))
        })
    }

    /// What is allowed but probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        warnings::of(self)
    }
}
