//! The hosts' daemons, and what joins them.

use spread_stand_in::Daemon;
use std::path::PathBuf;
use system_tests::paths::{source, text};
use system_tests::{Lab, is_root, skip};

pub const HOSTS: [usize; 3] = [1, 2, 3];

pub enum Network {
    Namespaces {
        engine: &'static str,
        lab: Lab,
    },
    StandIn(Daemon),
    /// Pretended hosts, around whatever the test itself runs on this loopback port.
    Port(u16),
}

impl Network {
    pub fn corosync() -> Option<Self> {
        is_root().then(|| Self::namespaces("corosync"))
    }

    pub fn spread() -> Option<Self> {
        if std::env::var_os("MEAD_TEST_SPREAD").is_none_or(|binary| binary.is_empty()) {
            skip("MEAD_TEST_SPREAD names no Spread daemon");
            return None;
        }
        is_root().then(|| Self::namespaces("spread"))
    }

    pub fn stand_in() -> Option<Self> {
        Some(Self::StandIn(Daemon::start().unwrap()))
    }

    fn namespaces(engine: &'static str) -> Self {
        let network = Self::Namespaces { engine, lab: Lab::new() };
        network.hosts("up", &[HOSTS.len()]);
        network
    }

    /// The keys of `[engine]` that lead to the daemon.
    pub fn engine_keys(&self) -> String {
        match self {
            Self::Namespaces { engine: "corosync", .. } => "kind = 'corosync'".to_owned(),
            Self::Namespaces { .. } => "kind = 'spread'\naddress = '4803@127.0.0.1'".to_owned(),
            Self::StandIn(daemon) => format!("kind = 'spread'\naddress = '{}'", daemon.address()),
            Self::Port(port) => format!("kind = 'spread'\naddress = '{port}@127.0.0.1'"),
        }
    }

    /// What messages call the daemon.
    pub fn daemon_name(&self) -> &'static str {
        match self {
            Self::Namespaces { engine: "corosync", .. } => "the Corosync daemon",
            _ => "the Spread daemon at",
        }
    }

    /// The words that put a command on a host.
    pub fn entrance(&self, host: usize) -> Vec<String> {
        match self {
            Self::Namespaces { lab, .. } => vec![text(script()), "run".into(), text(lab.path("net")), host.to_string()],
            Self::StandIn(_) | Self::Port(_) => Vec::new(),
        }
    }

    pub fn has_namespaces(&self) -> bool {
        matches!(self, Self::Namespaces { .. })
    }

    /// Runs a verb of `scripts/hosts`.
    #[track_caller]
    pub fn hosts(&self, verb: &str, operands: &[usize]) {
        let Self::Namespaces { engine, lab } = self else { panic!("'{verb}' needs namespaces") };
        let mut command = lab.command(script());
        command.env("DAEMONS", engine).arg(verb).arg(lab.path("net")).args(operands.iter().map(usize::to_string));
        lab.run(&mut command).success();
    }
}

fn script() -> PathBuf {
    source("scripts/hosts")
}

impl Drop for Network {
    fn drop(&mut self) {
        if let Self::Namespaces { lab, .. } = self {
            let logs = system_tests::paths::files_in(&lab.path("net"));
            for log in
                logs.iter().filter(|file| std::thread::panicking() && file.extension().is_some_and(|it| it == "log"))
            {
                let text = std::fs::read_to_string(log).unwrap_or_default();
                let lines: Vec<_> = text.lines().collect();
                eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(40)..].join("\n"));
            }
            // Not through `hosts`, whose assertion would abort a test that is already failing.
            let _ = lab.command(script()).arg("down").arg(lab.path("net")).status();
        }
    }
}
