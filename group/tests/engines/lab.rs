//! Three hosts in network namespaces, made by `scripts/hosts`.

use group::{Delivery, Kind};
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

pub struct Lab {
    dir: PathBuf,
    daemon: &'static str,
}

/// Reports that the calling test cannot run here. The test runner will count it as passed, so `scripts/test` lists it.
pub fn skip(why: &str) {
    let line = format!("skipped {}: {why}\n", std::thread::current().name().unwrap_or_default());
    // Unlike `eprintln!`, this is not captured by the test runner.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    if let Some(list) = std::env::var_os("MEAD_TEST_SKIPPED") {
        std::fs::File::options().append(true).open(list).unwrap().write_all(line.as_bytes()).unwrap();
    }
}

pub fn is_root() -> bool {
    // SAFETY: the call takes no argument.
    let is_root = unsafe { libc::geteuid() } == 0;
    if !is_root {
        skip("it needs root");
    }
    is_root
}

impl Lab {
    pub fn up(daemon: &'static str, token_ms: u32) -> Option<Arc<Self>> {
        if daemon == "spread" && std::env::var_os("MEAD_TEST_SPREAD").is_none_or(|binary| binary.is_empty()) {
            skip("MEAD_TEST_SPREAD names no Spread daemon");
            return None;
        }
        is_root().then(|| {
            let lab = Self { dir: tempfile::tempdir().unwrap().keep(), daemon };
            let status = lab.script("up").env("DAEMONS", daemon).env("TOKEN_MS", token_ms.to_string()).status();
            assert!(status.unwrap().success());
            Arc::new(lab)
        })
    }

    /// For tests that leave the hosts alone. The long timeout keeps a loaded machine from looking like a partition.
    pub fn shared(daemon: &'static str) -> Option<Arc<Self>> {
        static LABS: Mutex<Vec<Arc<Lab>>> = Mutex::new(Vec::new());
        extern "C" fn take_down() {
            LABS.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clear();
        }
        let mut labs = LABS.lock().unwrap();
        if !labs.iter().any(|lab| lab.daemon == daemon) {
            labs.push(Self::up(daemon, 2000)?);
            // SAFETY: the function may run at any time.
            unsafe { libc::atexit(take_down) };
        }
        labs.iter().find(|lab| lab.daemon == daemon).cloned()
    }

    fn script(&self, verb: &str) -> Command {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/hosts"));
        command.arg(verb).arg(&self.dir);
        command
    }

    pub fn apply(&self, verb: &str, host: usize) {
        assert!(self.script(verb).arg(host.to_string()).status().unwrap().success());
    }

    pub fn kind(&self) -> Kind {
        match self.daemon {
            "spread" => Kind::Spread { address: "4803@127.0.0.1".into(), delivery: Delivery::Safe },
            _ => Kind::Corosync,
        }
    }

    /// Runs `work` on a thread inside the host. The threads and processes that it starts stay there.
    pub fn on<T: Send>(&self, host: usize, work: impl FnOnce() -> T + Send) -> T {
        let pid = std::fs::read_to_string(self.dir.join(format!("host{host}/{}.pid", self.daemon))).unwrap();
        let enter = || {
            // Corosync's clients share its /dev/shm.
            for namespace in if self.daemon == "corosync" { &["net", "mnt"][..] } else { &["net"] } {
                let file = File::open(format!("/proc/{}/ns/{namespace}", pid.trim())).unwrap();
                // SAFETY: the calls take no pointer and affect this thread alone.
                assert!(unsafe { libc::unshare(libc::CLONE_FS) == 0 && libc::setns(file.as_raw_fd(), 0) == 0 });
            }
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ = self.script("down").status();
    }
}
