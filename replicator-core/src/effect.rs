//! What a server does that replication repeats or gets wrong, and what an operator can do about it.

use knobs::Patterns;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum EffectKind {
    /// It writes to a file or a device.
    Write,
    /// It sends something other than GIOP.
    Send,
    /// It runs another program.
    Program,
    /// It makes a GIOP call that no request explains.
    Call,
    /// It serves GIOP at an address that is not the service's.
    Serve,
    /// Replicas give different replies to an operation.
    Difference,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Effect {
    pub kind: EffectKind,
    /// The path, address or operation, and then any other names by which it may be listed.
    pub names: Vec<String>,
    /// The file may be the replica's own, so this counts only once a second replica reports it.
    pub may_be_own: bool,
}

impl Effect {
    pub fn new(kind: EffectKind, name: String) -> Self {
        Self { kind, names: vec![name], may_be_own: false }
    }

    pub fn name(&self) -> &str {
        self.names.first().map_or("", String::as_str)
    }

    /// Whether the operator has accepted it.
    pub fn is_listed(&self, repeatable: &Patterns, unchecked: &Patterns) -> bool {
        let list = if self.kind == EffectKind::Difference { unchecked } else { repeatable };
        self.names.iter().any(|name| list.matches_path(name))
    }

    /// What was seen, and the remedy.
    pub fn describe(&self) -> String {
        let name: String = self.name().chars().take(200).map(|it| if it.is_control() { '?' } else { it }).collect();
        let (seen, remedy) = match self.kind {
            EffectKind::Write => (format!("writes to {name}"), "move it into {replica_dir}, or "),
            EffectKind::Send => (format!("sends data that is not GIOP to {name}"), ""),
            EffectKind::Program => (format!("runs {name}"), ""),
            EffectKind::Call => (format!("calls '{name}' outside any request"), ""),
            EffectKind::Serve => {
                return format!(
                    "one replica alone serves the calls that arrive at {name}; add that address to 'endpoint', or list \
                     it under 'repeatable' if those calls change nothing"
                );
            }
            EffectKind::Difference => {
                return format!(
                    "replicas give different replies to '{name}'; 'idl' would tell whose is wrong. {UNCHECKED}"
                );
            }
        };
        format!("each replica and each replay {seen}; {remedy}list it under 'repeatable' if that does no harm")
    }
}

pub const UNCHECKED: &str =
    "Listing the operation under 'unchecked' ends the comparison, but clients may then get wrong answers";
