//! Processes that a test has started, directly or through `mead up`.

use crate::{assert_contains, wait_for, wait_until};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A process that has already ended is no error.
pub fn signal(pid: u32, signal: Signal) {
    assert!(pid > 1, "{pid} is no process of a test");
    let _ = nix::sys::signal::kill(Pid::from_raw(pid as i32), signal);
}

/// A zombie counts as alive until its last thread has gone, because only then are its files closed.
pub fn is_alive(pid: u32) -> bool {
    let Ok(status) = fs::read_to_string(format!("/proc/{pid}/status")) else { return false };
    !(status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
}

/// Sends SIGKILL, and waits until the process is dead.
#[track_caller]
pub fn kill(pid: u32) {
    signal(pid, Signal::SIGKILL);
    wait_until("a killed process to end", || !is_alive(pid));
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

#[derive(Debug, PartialEq, Eq)]
pub struct Output {
    /// As a shell gives it: 128 plus the number of a signal.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The trimmed standard output of a process that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "the process failed:\n{}{}", self.stdout, self.stderr);
        self.stdout.trim().to_owned()
    }

    /// Asserts this exit status, and a message that has all of `words`.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) {
        let all = self.stdout + &self.stderr;
        assert_eq!(self.code, code, "wrong exit status after:\n{all}");
        words.iter().for_each(|word| assert_contains(&all, word));
    }
}

/// A child whose output goes to files, and whose input stays open until it is closed here.
#[derive(Clone)]
pub struct Process {
    pub pid: u32,
    label: String,
    child: Arc<Mutex<Child>>,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command, stem: &Path) -> Self {
        let (stdout, stderr) = (stem.with_extension("out"), stem.with_extension("err"));
        let file = |path| File::options().create(true).append(true).open(path).unwrap();
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let label = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let child = command.stdin(Stdio::piped()).stdout(file(&stdout)).stderr(file(&stderr)).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {label}: {error}"));
        Self { pid: child.id(), label, child: Arc::new(Mutex::new(child)), stdout, stderr }
    }

    fn child(&self) -> MutexGuard<'_, Child> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    pub fn output(&self) -> String {
        self.stdout() + &self.stderr()
    }

    pub fn exit_code(&self) -> Option<i32> {
        let status = self.child().try_wait().unwrap()?;
        status.code().or(status.signal().map(|signal| 128 + signal))
    }

    pub fn write_input(&self, text: &str) {
        self.child().stdin.as_mut().expect("the input is open").write_all(text.as_bytes()).unwrap();
    }

    pub fn close_input(&self) {
        self.child().stdin = None;
    }

    pub fn signal(&self, which: Signal) {
        // Once it has been reaped, its id may be another's.
        if self.exit_code().is_none() {
            signal(self.pid, which);
        }
    }

    #[track_caller]
    pub fn wait(&self) -> Output {
        let code = wait_for(&format!("`{}` to end", self.label), || self.exit_code());
        Output { code, stdout: self.stdout(), stderr: self.stderr() }
    }

    pub fn kill(&self) {
        let mut child = self.child();
        let _ = child.kill();
        let _ = child.wait();
    }

    /// Sends SIGTERM and waits.
    #[track_caller]
    pub fn stop(&self) -> Output {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// Waits until it has written `words`, to either stream.
    #[track_caller]
    pub fn await_output(&self, words: &str) {
        wait_until(&format!("`{}` to write {words:?}", self.label), || {
            let (has_ended, has_written) = (self.exit_code().is_some(), self.output().contains(words));
            assert!(has_written || !has_ended, "`{}` ended without writing {words:?}", self.label);
            has_written
        });
    }

    pub(crate) fn describe(&self) -> String {
        let tail = |text: String, most: usize| {
            let lines: Vec<_> = text.lines().collect();
            let kept = &lines[lines.len().saturating_sub(most)..];
            kept.iter().flat_map(|line| "    ".chars().chain(line.chars().take(400)).chain(['\n'])).collect::<String>()
        };
        let state = self.exit_code().map_or("running".to_owned(), |code| format!("exit {code}"));
        let stdout = self.stdout();
        let most = if stdout.starts_with("calls=") { 2 } else { 40 };
        format!("--- {} (pid {}, {state})\n{}{}", self.label, self.pid, tail(stdout, most), tail(self.stderr(), 60))
    }
}

/// The bytes of a process's heap and stacks that are in memory.
pub fn private_memory(pid: u32) -> u64 {
    let status = read(Path::new(&format!("/proc/{pid}/status")));
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("the process is alive");
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
}
