//! One test's folder, file, ports and processes.

use crate::{Output, Process, Signal, is_alive, paths, signal};
use std::ffi::OsStr;
use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use toml::{Table, Value};

/// Every process of a lab inherits this variable, by which orphans and daemons are still known to be the lab's.
const MARK: &str = "SYSTEM_TEST_LAB";
/// Below the ports that the kernel gives to clients.
const PORTS: std::ops::Range<u32> = 20_000..30_000;

#[derive(Default)]
struct Inner {
    config: Table,
    processes: Vec<Process>,
    ports: Vec<UdpSocket>,
    mounts: Vec<PathBuf>,
}

pub struct Lab {
    folder: PathBuf,
    inner: Mutex<Inner>,
    spawned: AtomicU32,
    /// Options of `prlimit`, for every command.
    caps: Vec<String>,
}

fn merge(into: &mut Table, from: Table) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

impl Lab {
    pub fn new() -> Self {
        Self::named("mead-test-")
    }

    /// A lab whose folder's name begins with `prefix`.
    pub fn named(prefix: &str) -> Self {
        let folder = tempfile::Builder::new().prefix(prefix).tempdir().unwrap().keep();
        fs::create_dir(folder.join("output")).unwrap();
        let lab = Self { folder, inner: Mutex::default(), spawned: AtomicU32::new(0), caps: Vec::new() };
        lab.configure("run_dir = 'run'\ndata_dir = 'data'");
        lab
    }

    /// A lab in which no process gets more than `mebibytes` of heap and stacks, or more than a minute of CPU time.
    pub fn capped(mebibytes: u64) -> Self {
        let mut lab = Self::new();
        lab.caps = vec![format!("--data={}", mebibytes << 20), "--cpu=60".into(), "--core=0".into()];
        lab
    }

    /// Caps each process's descriptors too.
    pub fn with_descriptors(mut self, most: u32) -> Self {
        self.caps.push(format!("--nofile={most}"));
        self
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.join(name)
    }

    /// Leaves the old content or the new for any reader, and creates the folders on the way.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (path, draft) = (self.path(name), self.path(format!("{name}.draft")));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, content).and_then(|()| fs::rename(draft, &path)).unwrap();
        path
    }

    /// Empty if the file is missing.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Merges TOML into the lab's `mead.toml`.
    #[track_caller]
    pub fn configure(&self, toml: &str) {
        self.merge(toml.parse().unwrap());
    }

    pub(crate) fn merge(&self, table: Table) {
        let mut inner = self.inner();
        merge(&mut inner.config, table);
        self.write("mead.toml", inner.config.to_string());
    }

    /// A free TCP port. The UDP port of the same number is held as a claim that tests in every process respect.
    pub fn port(&self) -> u16 {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        for _ in PORTS {
            let offset = std::process::id().wrapping_mul(307).wrapping_add(NEXT.fetch_add(1, Relaxed));
            let address = ("127.0.0.1", (PORTS.start + offset % PORTS.len() as u32) as u16);
            // Not a trial `listen`: a child that another thread is just starting would hold that open for a moment.
            if let (Ok(claim), true) = (UdpSocket::bind(address), is_free(address.1)) {
                self.inner().ports.push(claim);
                return address.1;
            }
        }
        panic!("no port in {PORTS:?} is free");
    }

    /// A listener on a port of the lab's.
    pub fn listener(&self) -> TcpListener {
        TcpListener::bind(("127.0.0.1", self.port())).unwrap()
    }

    /// Mounts a small file system that is taken down with the lab. Needs root.
    pub fn mount_tmpfs(&self, name: &str, size: &str) {
        fs::create_dir_all(self.path(name)).unwrap();
        let options = format!("size={size},mode=700");
        self.run(self.command("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs", name])).success();
        self.inner().mounts.push(self.path(name));
    }

    /// A command that runs in the lab's folder and finds its file, without the library.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(if self.caps.is_empty() { program.as_ref() } else { "prlimit".as_ref() });
        if !self.caps.is_empty() {
            command.args(&self.caps).arg(program);
        }
        command.current_dir(&self.folder).env(MARK, &self.folder).env("MEAD_CONFIG", self.path("mead.toml"));
        command.env_remove("MEAD_SERVICE").env_remove("MEAD_HOST").env_remove("LD_PRELOAD");
        command
    }

    /// The same, with the library.
    pub fn preloaded(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.command(program);
        command.env("LD_PRELOAD", paths::library());
        command
    }

    fn spawn_unlisted(&self, command: &mut Command) -> Process {
        Process::spawn(command, &self.path(format!("output/{}", self.spawned.fetch_add(1, Relaxed))))
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        let process = self.spawn_unlisted(command);
        self.inner().processes.push(process.clone());
        process
    }

    /// Runs a command to its end, with no input.
    #[track_caller]
    pub fn run(&self, command: &mut Command) -> Output {
        let process = self.spawn(command);
        process.close_input();
        process.wait()
    }

    #[track_caller]
    pub fn mead(&self, args: &[&str]) -> Output {
        self.run(self.command(paths::mead()).args(args))
    }

    /// For commands that are run again and again: what they print is not kept for the report of a failure.
    #[track_caller]
    pub(crate) fn ask_mead(&self, args: &[&str]) -> String {
        let output = self.command(paths::mead()).args(args).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || !output.stdout.is_empty(), "mead {args:?} failed: {complaint}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn spawn_mead(&self, args: &[&str]) -> Process {
        self.spawn(self.command(paths::mead()).args(args))
    }

    /// Starts `mead up` for every service, and does not wait.
    pub fn up(&self) -> Process {
        self.spawn_mead(&["up"])
    }

    /// The live processes that the lab started, and their descendants.
    pub fn pids(&self) -> Vec<u32> {
        let mark = format!("{MARK}={}", self.folder.display());
        let is_marked = |pid: &u32| {
            let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            environment.split(|byte| *byte == 0).any(|entry| entry == mark.as_bytes())
        };
        let all = fs::read_dir("/proc").unwrap().flatten();
        all.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_marked).collect()
    }

    /// Ends every process of the lab. All are stopped first, so that none can react to the death of another.
    pub fn kill_everything(&self) {
        let (start, mut empty_looks) = (Instant::now(), 0);
        let is_patient = || start.elapsed() < crate::PATIENCE;
        // A process shows no environment in the middle of `exec`, so one look is not enough.
        while empty_looks < 2 && is_patient() {
            let pids = self.pids();
            empty_looks = if pids.is_empty() { empty_looks + 1 } else { 0 };
            for which in [Signal::SIGSTOP, Signal::SIGKILL] {
                pids.iter().for_each(|pid| signal(*pid, which));
            }
            self.inner().processes.iter().for_each(Process::kill);
            std::thread::sleep(Duration::from_millis(2));
            while pids.iter().any(|pid| is_alive(*pid)) && is_patient() {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
    }

    fn report(&self) {
        eprintln!("--- {}\n{}", self.path("mead.toml").display(), self.read("mead.toml"));
        if let Ok(mead) = std::panic::catch_unwind(paths::mead) {
            for args in [&["status", "--json"][..], &["events"]] {
                let output = self.command("timeout").arg("10").arg(&mead).args(args).output().unwrap();
                let text = String::from_utf8_lossy(&output.stdout);
                let lines: Vec<_> = text.lines().collect();
                let text = match serde_json::from_str::<serde_json::Value>(&text) {
                    Ok(json) => json.to_string(),
                    Err(_) => lines[lines.len().saturating_sub(40)..].join("\n"),
                };
                eprintln!("--- mead {}\n{text}{}", args[0], String::from_utf8_lossy(&output.stderr));
            }
        }
        self.inner().processes.iter().for_each(|process| eprint!("{}", process.describe()));
    }
}

fn is_free(port: u16) -> bool {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn, bind, setsockopt, socket, sockopt};
    let socket = socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None).unwrap();
    setsockopt(&socket, sockopt::ReuseAddr, &true).unwrap();
    bind(std::os::fd::AsRawFd::as_raw_fd(&socket), &SockaddrIn::new(127, 0, 0, 1, port)).is_ok()
}

impl Drop for Lab {
    fn drop(&mut self) {
        let has_failed = std::thread::panicking();
        if has_failed {
            self.report();
        }
        self.kill_everything();
        for mount in &self.inner().mounts {
            let _ = Command::new("umount").arg("--lazy").arg(mount).status();
        }
        if !has_failed || std::env::var_os("MEAD_TEST_KEEP").is_none() {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}
