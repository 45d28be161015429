//! Files in a scratch folder, and a service in virtual time.

use std::time::Duration;

use knobs::{Chooser, Config, ConfigError, Histogram, Measurement, Overrides, Policy, Setting, Verdict};

/// The five rows that the MEAD paper on versatile dependability chooses, among rows that must lose.
pub const PROFILE: &str = "\
clients,style,replicas,latency_us,bandwidth_mb_s
1,active,3,1245.8,1.074
1,active,2,900,0.6
1,warm-passive,3,3100.5,0.8
2,active,3,1457.2,2.032
2,active,4,1700,3.001
2,warm-passive,3,4000,1.3
3,active,3,1650,3.1
3,active,2,1300,2.1
3,warm-passive,3,4966,1.887
4,active,3,1900,4.05
4,semi-active,3,5200,2.95
4,warm-passive,3,6141.1,2.315
5,active,2,1800,3.4
5,warm-passive,1,3000,1.5
5,warm-passive,2,6006.2,2.799
5,warm-passive,3,7100,2.9
";

pub const SERVICE: &str = "[service.bank]\nendpoint = \"127.0.0.1:7001\"\n";

pub const SCALABILITY: &str =
    "knobs.scalability = { max_latency = \"7ms\", max_bandwidth = \"3MB/s\", profile = \"bank.csv\" }\n";

pub fn load_with(toml: impl AsRef<[u8]>, profile: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    let folder = tempfile::Builder::new().prefix("mes données ").tempdir().unwrap();
    std::fs::write(folder.path().join("mead.toml"), toml).unwrap();
    std::fs::write(folder.path().join("bank.csv"), profile).unwrap();
    Config::load(&folder.path().join("mead.toml"))
}

/// Loads a file with one service, whose table goes on with `keys` from line 3.
pub fn load(keys: &str) -> Result<Config, ConfigError> {
    load_with(format!("{SERVICE}{keys}"), PROFILE)
}

pub fn policy(keys: &str) -> Policy {
    load(keys).unwrap().services.remove(0).policy
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

pub fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

pub fn latency_of(micros: u64) -> Histogram {
    let mut histogram = Histogram::default();
    histogram.record(Duration::from_micros(micros));
    histogram
}

/// A service that is measured once a second and does what the chooser says.
pub struct Run {
    pub policy: Policy,
    pub overrides: Overrides,
    pub setting: Setting,
    pub m: Measurement,
    /// Each change with its reason.
    pub changes: Vec<String>,
    chooser: Chooser,
}

impl Run {
    pub fn new(keys: &str) -> Self {
        let policy = policy(keys);
        Self {
            setting: policy.setting.clone(),
            m: Measurement { supervised: true, clients: 1, ready: policy.setting.processes(), ..Default::default() },
            policy,
            overrides: Overrides::default(),
            changes: Vec::new(),
            chooser: Chooser::default(),
        }
    }

    pub fn step(&mut self) -> Verdict {
        self.m.time += Duration::from_secs(1);
        let verdict = self.chooser.step(&self.policy, &self.overrides, &self.setting, &self.m);
        if let Some((setting, reason)) = &verdict.change {
            self.changes.push(format!("{}: {reason}", self.setting.describe_change(setting)));
            self.setting = setting.clone();
            if self.m.supervised {
                self.m.ready = setting.processes();
            }
        }
        verdict
    }

    /// Steps for longer than any hold, and returns the last verdict.
    pub fn settle(&mut self) -> Verdict {
        (0..12).map(|_| self.step()).reduce(|_, last| last).unwrap()
    }

    pub fn settles_on(&mut self) -> String {
        self.settle();
        self.setting.to_string()
    }
}
