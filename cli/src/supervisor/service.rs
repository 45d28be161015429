//! Supervises one service on this host: starts missing replicas, retires surplus ones, and reports those that fail.

use std::os::fd::BorrowedFd;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use knobs::{Durability, show_duration};
use replicator_core::report::{HostReport, ReplicaReport, Report, State};
use replicator_core::wire::Command;
use runtime::Place;

use super::backoff::{Backoff, PROVEN_AFTER};
use super::console::Console;
use super::launch::{ExitClass, Launch};
use super::launcher::{self, Launcher};
use super::replicas::LocalReplicas;
use super::rollout::{self, Rollout};
use super::{diagnosis, placement};
use crate::error::Result;
use crate::process::show_exit;
use crate::services::{is_ready, now};

const IDLE: Duration = Duration::from_millis(200);
const WATCHFUL: Duration = Duration::from_millis(50);
const EAGER: Duration = Duration::from_millis(10);
/// For how long after a start or an exit the status is read eagerly.
const EAGER_FOR: Duration = Duration::from_secs(1);
/// A process that is not in the status after this time is reported.
const APPEARS_WITHIN: Duration = Duration::from_secs(3);
/// How long another host has to start a missing replica before the next in line does.
const TURN: Duration = Duration::from_secs(10);
/// The least time between two commands, so that the status shows the effect of the first before the second is chosen.
const COMMAND_GAP: Duration = Duration::from_millis(100);

/// A command that another thread is sending to the service, so that supervision does not wait for the answer.
struct PendingCommand {
    sent: Instant,
    retiring: Option<ReplicaReport>,
    answer: JoinHandle<Result>,
}

pub struct Supervisor {
    pub place: Place,
    launcher: Launcher,
    console: Console,
    rollout: Rollout,
    local: LocalReplicas,
    backoff: Backoff,
    pending: Option<PendingCommand>,
    short_since: Option<Instant>,
    last_change: Instant,
    /// What went wrong in the latest round.
    pub failures: Vec<String>,
}

impl Supervisor {
    pub fn new(place: Place, launcher: Launcher, console: Console) -> Self {
        Self {
            rollout: Rollout::new(place.service.command.clone().unwrap_or_default()),
            place,
            launcher,
            console,
            local: LocalReplicas::default(),
            backoff: Backoff::default(),
            pending: None,
            short_since: None,
            last_change: Instant::now(),
            failures: Vec::new(),
        }
    }

    /// Takes over what an earlier supervisor left running.
    pub fn adopt(&mut self) -> Result {
        self.local.launches = launcher::adopt(&self.place)?;
        self.local.launches.iter().for_each(|launch| self.say(&format!("adopted replica {}", launch.number)));
        Ok(())
    }

    fn say(&self, text: &str) {
        self.console.say(&self.place.service.name, text);
    }

    fn fail(&mut self, what: &str, output: &str) {
        self.console.warn(&self.place.service.name, &format!("{what}{}{output}", self.retry()));
        self.failures.push(format!("{what}{output}"));
    }

    pub fn exits(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.local.exits()
    }

    /// One round of supervision. Returns the status that it acted on, and how soon to come again.
    pub fn step(&mut self) -> Result<(Report, Duration)> {
        self.failures.clear();
        if self.local.forget_exited() {
            self.last_change = Instant::now();
        }
        let mut report = self.place.status()?;
        if !self.place.spans_hosts() {
            // Replicas write the list of hosts, so it is empty when none runs. On one host it is known anyway.
            let name = self.place.host.clone();
            report.hosts = vec![HostReport { name, present: true, supervised: true, drained: false, load: 0.0 }];
            report.replicas.iter_mut().chain(&mut report.removed).for_each(|it| it.host.clone_from(&self.place.host));
        }
        self.local.observe(&self.place, &report);
        self.follow_restart(&report);
        self.follow_launches(report.state);
        let can_recover = !self.place.spans_hosts() && report.setting.durability != Durability::Memory;
        let unwatched = Duration::try_from_secs_f64(report.setting.fault_timeout_s).ok().filter(|_| can_recover);
        for (pid, reason) in self.local.enforce(unwatched) {
            self.say(&format!("killed process {pid}: {reason}"));
        }
        let is_busy = self.act(&report);
        let pause = match is_busy || self.pending.is_some() || !report.replicas.iter().all(is_ready) {
            _ if self.last_change.elapsed() < EAGER_FOR => EAGER,
            true => WATCHFUL,
            false => IDLE,
        };
        Ok((report, pause))
    }

    /// Carries out this host's part of the plan, and says whether anything is missing.
    fn act(&mut self, report: &Report) -> bool {
        let plan = placement::plan(report, now());
        let is_cancelling = report.restart_before > 0.0 && self.rollout.has_failed();
        let share = plan
            .start
            .iter()
            .filter(|host| **host == self.place.host)
            .count()
            .max(self.is_overdue_elsewhere(report).into());
        let is_short = report.replicas.len() < report.setting.processes as usize;
        for _ in self.local.expected(&self.place, report)..share {
            if self.backoff.remaining(Instant::now()).is_zero() && (is_short || !is_cancelling) {
                self.start(report, plan.start.iter().position(|host| *host == self.place.host).unwrap_or(0));
            }
        }
        self.finish_command();
        match plan.retire {
            _ if self.pending.is_some() => {}
            _ if is_cancelling => self.send(Command::CancelRestart, None),
            Some((replica, reason)) if self.is_responsible_for(report, &replica.host) => {
                self.send(retire(replica, &reason), Some(replica.clone()));
            }
            _ => {}
        }
        !plan.start.is_empty()
    }

    /// Whether a replica has been missing for so long that its own host seems unable to start it.
    fn is_overdue_elsewhere(&mut self, report: &Report) -> bool {
        let is_short = report.state != State::NoQuorum && report.replicas.len() < report.setting.processes as usize;
        self.short_since = is_short.then(|| self.short_since.unwrap_or_else(Instant::now));
        let rank = placement::open_hosts(report).zip(1..).find(|(host, _)| host.name == self.place.host);
        self.short_since.zip(rank).is_some_and(|(since, (_, rank))| since.elapsed() > TURN * rank)
    }

    /// Each supervisor retires its own host's replicas, and the first also those of hosts without one.
    fn is_responsible_for(&self, report: &Report, host: &str) -> bool {
        let supervised = || report.hosts.iter().filter(|it| it.present && it.supervised);
        supervised().find(|it| it.name == host).or(supervised().next()).is_some_and(|it| it.name == self.place.host)
    }

    /// `skip` leaves the first free numbers to the hosts that come earlier in the plan.
    fn start(&mut self, report: &Report, skip: usize) {
        let unlisted = (1..).filter(|number| report.replicas.iter().all(|replica| replica.id != *number));
        let is_free = |number: &u32| self.local.launches.iter().all(|launch| launch.number != *number);
        let Some(number) = unlisted.skip(skip).find(is_free) else { return };
        let began = Instant::now();
        match self.launcher.start(&self.place, &self.rollout.command, number) {
            Ok(launch) => {
                self.say(&format!("started replica {number} (pid {})", launch.process_tree.first.unwrap_or_default()));
                self.local.launches.push(launch);
                self.last_change = Instant::now();
            }
            Err(error) => {
                self.backoff.fail(began, false, Instant::now());
                self.fail_restart(began, &error.to_string());
                self.fail(&error.to_string(), "");
            }
        }
    }

    fn retry(&self) -> String {
        match self.backoff.remaining(Instant::now()).as_millis().div_ceil(50) {
            0 => String::new(),
            steps => format!("; trying again in {}", show_duration(Duration::from_millis(steps as u64 * 50))),
        }
    }

    fn send(&mut self, command: Command, retiring: Option<ReplicaReport>) {
        let place = self.place.clone();
        match std::thread::Builder::new().spawn(move || runtime::command(&place, command)) {
            Ok(answer) => self.pending = Some(PendingCommand { sent: Instant::now(), retiring, answer }),
            Err(error) => self.fail(&format!("cannot start a thread: {error}"), ""),
        }
    }

    fn finish_command(&mut self) {
        let Some(pending) = self.pending.take_if(|it| it.answer.is_finished() && it.sent.elapsed() > COMMAND_GAP)
        else {
            return;
        };
        match (pending.answer.join(), pending.retiring) {
            (Ok(Ok(())), Some(retiring)) => self.local.dismiss(&self.place, &retiring),
            (Ok(Err(error)), _) => self.console.warn(&self.place.service.name, &error.to_string()),
            _ => {}
        }
    }

    fn follow_launches(&mut self, state: State) {
        for mut launch in std::mem::take(&mut self.local.launches) {
            let has_ended = launch.has_ended();
            self.relay(&mut launch, has_ended);
            if has_ended {
                self.handle_exit(launch);
                continue;
            }
            if launch.has_joined && launch.began.elapsed() > PROVEN_AFTER {
                self.backoff.succeed(launch.began);
            }
            // In the other states the status does not show every replica.
            let lists_all = matches!(state, State::Serving | State::Down);
            if lists_all && launch.replica.is_none() && launch.began.elapsed() > APPEARS_WITHIN {
                self.report_unlisted(&mut launch);
            }
            self.local.launches.push(launch);
        }
    }

    fn relay(&self, launch: &mut Launch, is_last: bool) {
        for line in launch.tail.read(is_last) {
            self.console.output(&format!("{}.{}", self.place.service.name, launch.number), &line);
        }
    }

    fn handle_exit(&mut self, mut launch: Launch) {
        self.last_change = Instant::now();
        // A replica that is retired may exit before the answer to that command has come.
        let retiring = self.pending.as_ref().and_then(|pending| pending.retiring.as_ref());
        launch.is_dismissed |=
            retiring.zip(launch.replica).is_some_and(|(retiring, replica)| retiring.pid == replica.pid);
        let (exit_class, exit) = (launch.exit_class(), show_exit(launch.exit()));
        let what = format!("replica {} {exit}", launch.number);
        // Surviving replicas record a crash as an event. When the last replica dies, the supervisor has to.
        let was_last = launch.has_joined && self.place.status().is_ok_and(|report| report.state == State::Down);
        // One that exits with 0 has left in good order, and said so itself.
        let has_failed = launch.exit().is_none_or(|status| !status.success());
        let is_event = was_last && has_failed && !launch.is_dismissed && !self.place.spans_hosts();
        if is_event && let Err(error) = self.place.record_fault(what.clone()) {
            self.console.warn(&self.place.service.name, &format!("cannot record an event: {error}"));
        }
        if exit_class == ExitClass::Blameless {
            if launch.has_joined {
                self.backoff.succeed(launch.began);
            }
            // A recorded event is printed by the announcer, and would otherwise appear twice.
            if !is_event {
                self.say(&if launch.is_dismissed { format!("replica {} has left", launch.number) } else { what });
            }
            return;
        }
        self.backoff.fail(launch.began, exit_class == ExitClass::Early, Instant::now());
        if let Some(reason) = launch.killed_because {
            let what = format!("replica {} was stopped: {reason}", launch.number);
            self.say(&format!("{what}{}", self.retry()));
            return self.failures.push(what);
        }
        let fault =
            self.rollout.command.first().filter(|_| launch.replica.is_none()).and_then(|it| diagnosis::of_program(it));
        let what = match fault {
            Some(fault) => format!("{what} and is not replicated: {fault}"),
            None if launch.has_joined => format!("{what} soon after its start"),
            // When MEAD's `bind` hook fails with this error, MEAD prints a message too. There is none, so the hook was
            // bypassed.
            None if launch.tail.quote().contains("already in use") && !launch.tail.quote().contains("mead: ") => {
                format!(
                    "{what} before it joined; if the address in use is the service's, it binds without the library or by raw system calls"
                )
            }
            None => format!("{what} before it joined"),
        };
        if exit_class == ExitClass::Failed || launch.exit().is_some_and(is_crash) {
            self.fail_restart(launch.began, &(what.clone() + &launch.tail.quote()));
        }
        self.fail(&what, &launch.tail.quote());
    }

    /// Reports a process that is not in the status. It may only be slow, so it stays, unless it holds up a restart.
    fn report_unlisted(&mut self, launch: &mut Launch) {
        // An adopted process that the status never lists is probably a child of a replica that died while no supervisor
        // ran.
        if launch.process_tree.first.is_none() {
            return launch.kill("it was left by an earlier `mead up`, and is no part of the service");
        }
        let is_late = launch.began.elapsed() > self.place.service.policy.recovery_timeout;
        let holds_up = is_late && !launch.is_dismissed && self.rollout.is_replacement(launch.began);
        if launch.is_reported && !holds_up {
            return;
        }
        let why = diagnosis::of_processes(&self.place.service, launch.process_tree.members());
        let what = format!("replica {} is not replicated: {why}", launch.number);
        if holds_up {
            self.fail_restart(launch.began, &what);
            launch.kill("it held up the restart");
        }
        if !std::mem::replace(&mut launch.is_reported, true) {
            self.console.warn(&self.place.service.name, &what);
        }
    }

    /// Why each process that should be in the status by now is not.
    pub fn explain_unlisted(&mut self) -> Vec<String> {
        let absent = self.local.launches.iter_mut().filter(|launch| launch.replica.is_none());
        absent
            .map(|it| diagnosis::of_processes(&self.place.service, it.process_tree.members()) + &it.tail.quote())
            .collect()
    }

    fn follow_restart(&mut self, report: &Report) {
        let Some(noticed) = self.rollout.follow(report) else { return };
        self.backoff = Backoff::default();
        match rollout::command_in_file(&self.launcher.config, &self.place.service.name) {
            Ok(command) => self.rollout.command = command,
            Err(why) => self.fail_restart(noticed, &why),
        }
    }

    /// Gives the restart up, if the process that `began` then was part of it.
    fn fail_restart(&mut self, began: Instant, reason: &str) {
        if self.rollout.fail(began) {
            // `mead restart` does without the reason if this fails.
            let _ = std::fs::write(rollout::restart_failure_file(&self.place), reason);
            self.say("the restart is cancelled, and the old replicas stay");
        }
    }

    /// Takes this host's replicas out of the service before they are stopped, so that no stop counts as a crash.
    pub fn leave_service(&self) -> Option<JoinHandle<()>> {
        let pids: Vec<_> = self.local.launches.iter().filter_map(|launch| Some(launch.replica?.pid)).collect();
        let state = self.place.status().ok()?.state;
        if pids.is_empty() || matches!(state, State::NoQuorum | State::Down) {
            return None;
        }
        let (place, host) = (self.place.clone(), self.place.host.clone());
        // If that fails, each leaves when it gets its signal.
        std::thread::Builder::new().spawn(move || drop(runtime::command(&place, Command::Leave { host, pids }))).ok()
    }

    pub fn terminate(&mut self) {
        self.local.launches.iter_mut().for_each(|launch| launch.process_tree.terminate());
    }

    /// Waits for the replicas to exit, and kills those that remain at `deadline`.
    pub fn wait_or_kill(&mut self, deadline: Instant) {
        for mut launch in std::mem::take(&mut self.local.launches) {
            launch.process_tree.wait_or_kill(deadline);
            self.relay(&mut launch, true);
        }
    }
}

fn retire(replica: &ReplicaReport, reason: &str) -> Command {
    Command::Retire { id: replica.id, pid: replica.pid, reason: reason.to_owned() }
}

/// Whether a fault of its own killed the process.
fn is_crash(status: std::process::ExitStatus) -> bool {
    std::os::unix::process::ExitStatusExt::signal(&status)
        .is_some_and(|it| !matches!(it, libc::SIGKILL | libc::SIGTERM))
}
