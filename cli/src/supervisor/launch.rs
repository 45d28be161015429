//! One start of a service's command, followed until it has ended.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::backoff::PROVEN_AFTER;
use super::process_tree::ProcessTree;
use super::tail::OutputTail;
use crate::process::Process;

/// After its replica has exited, the time for a wrapper to finish, or for a daemon's child to take its place.
const WRAPPER_GRACE: Duration = Duration::from_secs(1);

pub struct Launch {
    pub number: u32,
    pub process_tree: ProcessTree,
    pub tail: OutputTail,
    pub began: Instant,
    /// The process of the tree that the status lists as a replica.
    pub replica: Option<Process>,
    /// Whether the status has shown it as up to date.
    pub has_joined: bool,
    /// Whether it was retired or removed, and so is expected to exit.
    pub is_dismissed: bool,
    /// Whether the operator has been told that it is not replicated.
    pub is_reported: bool,
    /// Why the supervisor has killed it.
    pub killed_because: Option<&'static str>,
    replica_lost: Option<Instant>,
}

/// What a replica's exit says about the command that started it, which decides the back-off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitClass {
    /// Nothing is wrong with the command: the replica was ended from outside, or had served for long.
    Blameless,
    /// The replica died young, but the command may work next time.
    Early,
    /// It gave up, or was refused, before it served.
    Failed,
}

impl Launch {
    pub fn new(number: u32, process_tree: ProcessTree, tail: OutputTail) -> Self {
        Self {
            number,
            process_tree,
            tail,
            began: Instant::now(),
            replica: None,
            has_joined: false,
            is_dismissed: false,
            is_reported: false,
            killed_because: None,
            replica_lost: None,
        }
    }

    pub fn kill(&mut self, reason: &'static str) {
        (self.is_dismissed, self.killed_because) = (true, Some(reason));
        self.process_tree.signal(Signal::SIGKILL);
    }

    pub fn has_ended(&mut self) -> bool {
        let has_failed = self.process_tree.exit().is_some_and(|status| !status.success());
        if self.replica.is_some_and(Process::is_alive) {
            self.replica_lost = None;
            return false;
        }
        // After an ordinary crash no other process is left, so the replacement need not wait for another scan of
        // `/proc`.
        if has_failed && !self.process_tree.has_left_others() {
            return true;
        }
        let is_over =
            self.replica.is_some() && self.replica_lost.get_or_insert_with(Instant::now).elapsed() > WRAPPER_GRACE;
        // The replica's folder is about to be emptied for its successor, so none of its processes may remain.
        if has_failed || is_over {
            self.process_tree.signal(Signal::SIGKILL);
        }
        self.process_tree.is_gone()
    }

    /// How the replica ended. A daemon's parent, which exits at once, does not tell.
    pub fn exit(&mut self) -> Option<ExitStatus> {
        let was_forked = self.replica.is_some_and(|replica| Some(replica.pid) != self.process_tree.first);
        self.process_tree.exit().filter(|status| !(status.success() && was_forked))
    }

    pub fn exit_class(&mut self) -> ExitClass {
        classify(self.exit(), self.has_joined, self.is_dismissed, self.began.elapsed())
    }
}

fn classify(exit: Option<ExitStatus>, has_joined: bool, is_dismissed: bool, lived: Duration) -> ExitClass {
    let code = exit.and_then(|status| status.code());
    // A shell passes a signal on as 128 plus its number.
    let signal = exit.and_then(|status| status.signal()).or(code.map(|code| code - 128));
    let is_imposed = matches!(signal, Some(libc::SIGKILL | libc::SIGTERM)) || code == Some(runtime::EXIT_REBUILD);
    match has_joined {
        _ if code == Some(runtime::EXIT_REFUSED) => ExitClass::Failed,
        true if is_imposed || is_dismissed || exit.is_none() || lived >= PROVEN_AFTER => ExitClass::Blameless,
        true => ExitClass::Early,
        false if is_imposed || is_dismissed || (exit.is_some() && code.is_none()) => ExitClass::Early,
        false => ExitClass::Failed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_replica_that_dies_young_by_itself_is_blamed() {
        let (code, signal) = (|code: i32| ExitStatus::from_raw(code << 8), ExitStatus::from_raw);
        let young = |exit, has_joined| classify(Some(exit), has_joined, false, Duration::ZERO);
        assert_eq!(young(signal(libc::SIGKILL), true), ExitClass::Blameless);
        assert_eq!(young(code(137), true), ExitClass::Blameless);
        assert_eq!(young(code(runtime::EXIT_REBUILD), true), ExitClass::Blameless);
        assert_eq!(classify(Some(signal(libc::SIGSEGV)), true, false, PROVEN_AFTER), ExitClass::Blameless);
        assert_eq!(young(signal(libc::SIGSEGV), true), ExitClass::Early);
        assert_eq!(young(code(1), false), ExitClass::Failed);
        assert_eq!(young(code(runtime::EXIT_REFUSED), true), ExitClass::Failed);
    }
}
