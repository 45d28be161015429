//! The keys that each table of `mead.toml` may hold.

pub(super) const TOP: &[&str] = &["run_dir", "data_dir", "group", "engine", "service"];
pub(super) const ENGINE: &[&str] = &["kind", "address", "hosts", "key_file", "delivery"];

#[rustfmt::skip]
pub(super) const SERVICE: &[&str] = &[
    "endpoint", "command", "style", "replicas", "state", "durability", "read_only", "concurrent", "unchecked",
    "repeatable", "fault_timeout", "monitor_interval", "recovery_timeout", "deadline", "max_memory", "max_age", "idl",
    "identity", "max_message", "max_unfinished", "max_connections", "max_log",
    "checkpoint", "monitor", "knobs", "fallback", "rule", "notify",
];
pub(super) const CHECKPOINT: &[&str] = &["object_key", "ior_file", "interval", "every", "style"];
pub(super) const MONITOR: &[&str] = &["object_key", "ior_file"];

pub(super) const KNOB: &[&str] = &["scalability", "availability", "real_time", "faults", "hold"];
pub(super) const FALLBACK: &[&str] = &["name", "scalability", "availability", "real_time", "faults"];
pub(super) const SCALABILITY: &[&str] = &["max_latency", "max_bandwidth", "latency_weight", "profile"];
pub(super) const RULE: &[&str] = &["metric", "above", "below", "hold", "set"];
pub(super) const SET: &[&str] = &[
    "style",
    "replicas",
    "checkpoint.interval",
    "checkpoint.every",
    "fault_timeout",
    "monitor_interval",
    "checkpoint",
];

/// Where the keys of each table belong, for the message about one that stands elsewhere.
pub(super) const HOMES: &[(&str, &[&str])] = &[
    ("at the top of the file, before any [heading]", TOP),
    ("under [engine]", ENGINE),
    ("directly under [service.NAME]", SERVICE),
    ("under [service.NAME.checkpoint]", CHECKPOINT),
    ("under [service.NAME.knobs]", KNOB),
];
