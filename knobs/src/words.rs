//! The closed sets of words that users type, read whatever their case and separators.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Keeps letters and digits, in lower case, so that `WARM_PASSIVE` equals `warm passive`.
pub(crate) fn fold(word: &str) -> String {
    word.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The known word that `word` is most likely a misspelling of.
pub(crate) fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = fold(word);
    let likeness = |candidate: &str| {
        let candidate = fold(candidate);
        let edits = strsim::normalized_damerau_levenshtein(&word, &candidate);
        let is_part = word.len().min(candidate.len()) >= 3 && (candidate.contains(&word) || word.contains(&candidate));
        if is_part { edits.max(0.6) } else { edits }
    };
    let scored = known.iter().map(|candidate| (likeness(candidate), *candidate));
    scored.rev().filter(|(score, _)| *score >= 0.55).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, best)| best)
}

/// The message for a word that is not among `known`.
pub(crate) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    match nearest(word, known) {
        Some(best) => format!("unknown {what} {word:?}; did you mean {best:?}?"),
        None => format!("unknown {what} {word:?}; use one of: {}", known.join(", ")),
    }
}

macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$meta:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$meta])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            /// Every value, in the order of declaration.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The spelling that files and the status use.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                let folded = fold(word);
                let found = Self::ALL.iter().find(|value| fold(value.as_str()) == folded);
                found.copied().ok_or_else(|| unknown($what, word, &[$($word),+]))
            }
        }
    };
}

words! {
    /// Who executes a request and who replies.
    Style, "style" {
        /// All execute and reply; the first reply wins.
        #[default]
        Active = "active",
        /// All execute; the leader replies.
        SemiActive = "semi-active",
        /// All execute and reply; a majority must agree.
        Voting = "voting",
        /// The primary executes; backups run and keep what they need to take over.
        WarmPassive = "warm-passive",
        /// The primary is the only process.
        ColdPassive = "cold-passive",
    }
}

impl Style {
    /// Whether only the primary executes requests as they arrive.
    pub fn is_passive(self) -> bool {
        matches!(self, Self::WarmPassive | Self::ColdPassive)
    }
}

words! {
    /// How a new replica gets its state.
    StateSource, "source of state" {
        /// It executes the log again.
        #[default]
        Replay = "replay",
        /// It loads a checkpoint and replays the rest.
        Checkpointable = "checkpointable",
        /// The server keeps no state.
        None = "none",
    }
}

words! {
    /// What an acknowledged call survives.
    Durability, "durability" {
        /// The loss of all replicas but one.
        Memory = "memory",
        /// The loss of every process.
        #[default]
        Disk = "disk",
        /// The loss of power.
        Fsync = "fsync",
    }
}

words! {
    /// How the service stands against what was asked of it, from best to worst.
    Contract, "contract state" {
        /// Everything holds.
        #[default]
        Met = "met",
        /// Everything holds, but a limit is near or a replica is missing.
        AtRisk = "at-risk",
        /// Only a fallback holds.
        Degraded = "degraded",
        /// Nothing that was asked for holds.
        Broken = "broken",
    }
}

words! {
    /// What orders records and reports views.
    EngineKind, "engine" {
        /// Shared memory on one host.
        #[default]
        Local = "local",
        /// Spread daemons.
        Spread = "spread",
        /// Corosync's CPG.
        Corosync = "corosync",
    }
}

words! {
    /// The guarantee asked of a multi-host engine.
    Delivery, "delivery" {
        /// One order, and every daemon holds a record before any delivers it.
        Safe = "safe",
        /// One order.
        #[default]
        Agreed = "agreed",
        /// Each sender's order.
        Fifo = "fifo",
        /// No order.
        Reliable = "reliable",
    }
}

words! {
    /// What a rule watches.
    Metric, "metric" {
        /// Requests a second.
        #[default]
        RequestRate = "request_rate",
        /// Clients.
        Clients = "clients",
        /// Mean latency, in seconds.
        Latency = "latency",
        /// Bytes a second through the engine.
        Bandwidth = "bandwidth",
        /// The busiest replica's share of one core.
        Cpu = "cpu",
        /// The largest replica's bytes.
        Memory = "memory",
    }
}
