//! Which command starts a service's replicas: `mead restart` brings a new one in, and a failure brings the old one back.

use std::path::{Path, PathBuf};
use std::time::Instant;

use knobs::Config;
use replicator_core::report::{Report, State};
use runtime::Place;

use super::launcher;

/// The latest `mead restart`.
struct Restart {
    before: f64,
    noticed: Instant,
    old_command: Vec<String>,
    has_failed: bool,
}

pub struct Rollout {
    pub command: Vec<String>,
    restart: Option<Restart>,
}

/// Where a supervisor leaves the reason for which it cancelled a restart.
pub fn restart_failure_file(place: &Place) -> PathBuf {
    launcher::host_file(place, "restart-failure")
}

pub fn command_in_file(file: &Path, service: &str) -> Result<Vec<String>, String> {
    let config = Config::load(file).map_err(|error| error.to_string())?;
    let command = config.service(service)?.command.clone();
    command.ok_or_else(|| format!("{} no longer gives a `command`", config.path.display()))
}

impl Rollout {
    pub fn new(command: Vec<String>) -> Self {
        Self { command, restart: None }
    }

    /// Takes in a new status. If that shows a new restart, returns the time from which processes are part of it.
    pub fn follow(&mut self, report: &Report) -> Option<Instant> {
        if report.state != State::Serving {
            return None;
        }
        let is_pending = report.replicas.iter().any(|replica| replica.started < report.restart_before);
        if let Some(over) = self.restart.take_if(|restart| !is_pending || restart.before != report.restart_before) {
            // After a cancellation, what crashes is replaced by what is known to work.
            if report.restart_before == 0.0 {
                self.command = over.old_command;
            }
        }
        (is_pending && self.restart.is_none()).then(|| {
            let (noticed, old_command) = (Instant::now(), self.command.clone());
            self.restart = Some(Restart { before: report.restart_before, noticed, old_command, has_failed: false });
            noticed
        })
    }

    pub fn has_failed(&self) -> bool {
        self.restart.as_ref().is_some_and(|restart| restart.has_failed)
    }

    /// Whether the process that `began` then is part of a restart that is still going on.
    pub fn is_replacement(&self, began: Instant) -> bool {
        self.restart.as_ref().is_some_and(|restart| began >= restart.noticed && !restart.has_failed)
    }

    /// Notes the failure of the process that `began` then, and says whether that ends a restart.
    pub fn fail(&mut self, began: Instant) -> bool {
        let is_replacement = self.is_replacement(began);
        let Some(restart) = self.restart.as_mut().filter(|_| is_replacement) else { return false };
        restart.has_failed = true;
        self.command.clone_from(&restart.old_command);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::fixtures::report;

    fn under_way() -> (Rollout, Instant) {
        let mut rollout = Rollout::new(vec!["old".into()]);
        let pending = Report { restart_before: 50.0, ..report("ab") };
        let noticed = rollout.follow(&pending).unwrap();
        rollout.command = vec!["new".into()];
        assert_eq!(rollout.follow(&pending), None);
        (rollout, noticed)
    }

    #[test]
    fn only_the_failure_of_a_new_replica_brings_the_old_command_back() {
        let (mut rollout, noticed) = under_way();
        assert!(!rollout.fail(noticed - Duration::from_millis(1)));
        assert_eq!(rollout.command, ["new"]);
        assert!(rollout.fail(noticed) && rollout.has_failed());
        assert_eq!(rollout.command, ["old"]);
    }

    #[test]
    fn the_new_command_stays_unless_another_host_cancels_the_restart() {
        for (restart_before, command) in [(50.0, "new"), (0.0, "old")] {
            let (mut rollout, _) = under_way();
            let mut over = Report { restart_before, ..report("ab") };
            over.replicas.iter_mut().for_each(|replica| replica.started = 60.0);
            assert_eq!(rollout.follow(&over), None);
            assert_eq!(rollout.command, [command]);
        }
    }
}
