//! The processes of one service on this host, matched with the status.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use replicator_core::report::{ReplicaReport, Report, State};
use runtime::Place;

use super::launch::Launch;
use crate::process::Process;
use crate::services::{is_ready, now};

/// How long a replica that was retired or removed has to exit by itself.
const GRACE: Duration = Duration::from_secs(1);
/// The same for one that has left the service, and may be tidying up.
const TO_SHUT_DOWN: Duration = Duration::from_secs(10);
/// A replica that a serving service has not listed for this long is killed.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);

/// A live process that the status has shown, whoever started it.
struct Tracked {
    process: Process,
    exit: Option<OwnedFd>,
    missing_since: Option<Instant>,
    stopped_since: Option<Instant>,
    dismissed: Option<Instant>,
    is_killed: bool,
}

#[derive(Default)]
pub struct LocalReplicas {
    pub launches: Vec<Launch>,
    tracked: Vec<Tracked>,
}

/// The process behind a line of the status, unless its id now belongs to another.
fn process_of(place: &Place, replica: &ReplicaReport) -> Option<Process> {
    let process = Process::find(replica.pid).filter(|_| replica.host == place.host)?;
    let is_old_enough = now() - process.age() <= replica.started + 1.0;
    let service = process.variable("MEAD_SERVICE");
    (is_old_enough && service.is_none_or(|name| *name == *place.service.name) && process.has_library())
        .then_some(process)
}

fn is_listed(place: &Place, list: &[ReplicaReport], process: Process) -> bool {
    list.iter().any(|replica| replica.host == place.host && replica.pid == process.pid)
}

impl LocalReplicas {
    /// Forgets the replicas that have exited, and says whether there were any.
    pub fn forget_exited(&mut self) -> bool {
        self.tracked.extract_if(.., |tracked| !tracked.process.is_alive()).count() > 0
    }

    /// Takes in a new status.
    pub fn observe(&mut self, place: &Place, report: &Report) {
        for replica in report.replicas.iter().filter(|replica| replica.host == place.host) {
            let Some(process) = self.track(place, replica) else { continue };
            if let Some(launch) = self.launches.iter_mut().find(|launch| launch.replica == Some(process)) {
                launch.has_joined |= is_ready(replica);
            }
        }
        for replica in report.removed.iter().filter(|replica| replica.host == place.host) {
            if !report.replicas.iter().any(|it| (&it.host, it.pid) == (&replica.host, replica.pid)) {
                self.dismiss(place, replica);
            }
        }
        for tracked in &mut self.tracked {
            let is_missing = report.state == State::Serving && !is_listed(place, &report.replicas, tracked.process);
            tracked.missing_since = is_missing.then(|| tracked.missing_since.unwrap_or_else(Instant::now));
        }
    }

    fn track(&mut self, place: &Place, replica: &ReplicaReport) -> Option<Process> {
        if let Some(tracked) = self.tracked.iter().find(|tracked| tracked.process.pid == replica.pid) {
            return Some(tracked.process);
        }
        let is_ours = |process: &Process| self.launches.iter().any(|launch| launch.process_tree.includes(*process));
        let process = Process::find(replica.pid).filter(is_ours).or_else(|| process_of(place, replica))?;
        self.tracked.push(Tracked {
            process,
            exit: process.watch(),
            missing_since: None,
            stopped_since: None,
            dismissed: None,
            is_killed: false,
        });
        if let Some(launch) = self.launches.iter_mut().find(|launch| launch.process_tree.includes(process)) {
            launch.replica = Some(process);
        }
        Some(process)
    }

    /// Expects this replica to exit, if it is on this host.
    pub fn dismiss(&mut self, place: &Place, replica: &ReplicaReport) {
        let process = process_of(place, replica).and_then(|_| self.track(place, replica));
        for tracked in self.tracked.iter_mut().filter(|tracked| Some(tracked.process) == process) {
            tracked.dismissed.get_or_insert_with(Instant::now);
        }
        for launch in self.launches.iter_mut().filter(|_| replica.host == place.host) {
            launch.is_dismissed |= launch.replica.is_some_and(|it| it.pid == replica.pid);
        }
    }

    /// Kills replicas that should have gone, and returns the id of each with the reason.
    ///
    /// `unwatched` is how long all replicas may be stopped at once. Replicas normally remove a hung one themselves, but
    /// in that case none is running to do so.
    pub fn enforce(&mut self, unwatched: Option<Duration>) -> Vec<(u32, &'static str)> {
        let all_stand_still = unwatched.is_some() && self.tracked.iter().all(|tracked| tracked.process.is_stopped());
        let is_past = |since: Option<Instant>, time| since.is_some_and(|since| since.elapsed() > time);
        let mut killed = Vec::new();
        for tracked in self.tracked.iter_mut().filter(|tracked| !tracked.is_killed) {
            tracked.stopped_since = all_stand_still.then(|| tracked.stopped_since.unwrap_or_else(Instant::now));
            let reason = if is_past(tracked.dismissed, GRACE)
                && (tracked.process.is_stopped() || is_past(tracked.dismissed, TO_SHUT_DOWN))
            {
                "it was removed but did not exit"
            } else if is_past(tracked.missing_since, FORGOTTEN_AFTER) {
                "it is no longer part of the service"
            } else if unwatched.is_some_and(|time| is_past(tracked.stopped_since, time)) {
                "it is stopped, and no other replica can take over"
            } else {
                continue;
            };
            tracked.process.signal(Signal::SIGKILL);
            tracked.is_killed = true;
            if let Some(launch) = self.launches.iter_mut().find(|launch| launch.replica == Some(tracked.process)) {
                launch.killed_because = Some(reason);
            }
            killed.push((tracked.process.pid, reason));
        }
        killed
    }

    /// How many processes the status does not show, but may soon.
    pub fn expected(&self, place: &Place, report: &Report) -> usize {
        let is_unlisted = |process: Process| !is_listed(place, &report.replicas, process);
        let ours = self.launches.iter().filter(|launch| !launch.is_dismissed && launch.replica.is_none_or(is_unlisted));
        // During an election the status shows only the replica that writes it.
        let by_hand = self.tracked.iter().filter(|tracked| {
            report.state != State::Serving
                && tracked.dismissed.is_none()
                && is_unlisted(tracked.process)
                && !self.launches.iter().any(|launch| launch.replica == Some(tracked.process))
        });
        ours.count() + by_hand.count()
    }

    /// Descriptors that can be read when a replica exits.
    pub fn exits(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.tracked.iter().filter_map(|tracked| Some(tracked.exit.as_ref()?.as_fd()))
    }
}
