//! The processes that come of starting one command: the child, and whatever a wrapper or a daemon forks.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::process::Process;

/// The variable by which a descendant is known after it has left the process group.
pub const MARK: &str = "MEAD_REPLICA_DIR";
/// A process that is forking or starting a program can slip through one look at `/proc`.
const SECOND_LOOK: Duration = Duration::from_millis(15);

pub struct ProcessTree {
    mark: PathBuf,
    child: Option<Child>,
    /// The id of the child, kept after its exit.
    pub first: Option<u32>,
    exit: Option<ExitStatus>,
    /// The members found at the last look.
    known: Vec<Process>,
    empty_since: Option<Instant>,
}

impl ProcessTree {
    /// Starts it in a process group of its own, which a Ctrl-C in the terminal does not reach.
    pub fn spawn(command: &mut Command, mark: &Path) -> io::Result<Self> {
        let child = command.env(MARK, mark).process_group(0).spawn()?;
        Ok(Self { first: Some(child.id()), child: Some(child), ..Self::adopt(mark) })
    }

    pub fn adopt(mark: &Path) -> Self {
        Self { mark: mark.to_owned(), child: None, first: None, exit: None, known: Vec::new(), empty_since: None }
    }

    pub fn includes(&self, process: Process) -> bool {
        self.known.contains(&process)
            || self.child.as_ref().is_some_and(|child| process.pid == child.id() || process.group() == Some(child.id()))
            || process.variable(MARK).is_some_and(|mark| mark == self.mark)
    }

    pub fn members(&mut self) -> &[Process] {
        self.known = Process::all().filter(|process| self.includes(*process)).collect();
        &self.known
    }

    /// How the child ended, if it has.
    pub fn exit(&mut self) -> Option<ExitStatus> {
        if let Some(status) = self.child.as_mut().and_then(|child| child.try_wait().ok()?) {
            // Once the child is reaped, its process group id may be reused. Note the group's members now, and never
            // match by that id again.
            self.members();
            (self.child, self.exit) = (None, Some(status));
        }
        self.exit
    }

    /// Whether any other member ran when the child exited, or at a later look.
    pub fn has_left_others(&self) -> bool {
        !self.known.is_empty()
    }

    pub fn is_gone(&mut self) -> bool {
        self.exit();
        if self.child.is_some() || self.known.iter().any(|it| it.is_alive()) || !self.members().is_empty() {
            self.empty_since = None;
            return false;
        }
        self.empty_since.get_or_insert_with(Instant::now).elapsed() >= SECOND_LOOK
    }

    pub fn signal(&mut self, signal: Signal) {
        self.members().iter().for_each(|member| member.signal(signal));
    }

    /// Asks every member to stop, even one that is paused.
    pub fn terminate(&mut self) {
        for member in self.members() {
            member.signal(Signal::SIGTERM);
            member.signal(Signal::SIGCONT);
        }
    }

    /// Waits until all have gone, and kills those that remain at `deadline`.
    pub fn wait_or_kill(&mut self, deadline: Instant) {
        // A process that is stuck in the kernel outlasts even SIGKILL.
        while !self.is_gone() && Instant::now() < deadline + Duration::from_secs(5) {
            if Instant::now() >= deadline {
                self.signal(Signal::SIGKILL);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_that_left_the_process_group_is_still_found_and_ended() {
        let mark = tempfile::tempdir().unwrap();
        let mut process_tree =
            ProcessTree::spawn(Command::new("setsid").args(["--fork", "sleep", "600"]), mark.path()).unwrap();
        let deadline = Instant::now() + Duration::from_secs(60);
        // While it starts its program, one look may find it and the next may not.
        let daemon = loop {
            assert!(Instant::now() < deadline, "the daemon was not found");
            if process_tree.exit().is_some()
                && let Some(daemon) = process_tree.members().first()
            {
                break *daemon;
            }
            std::thread::sleep(Duration::from_millis(1));
        };
        assert!(!process_tree.is_gone());
        process_tree.wait_or_kill(Instant::now());
        assert!(!daemon.is_alive());
    }
}
