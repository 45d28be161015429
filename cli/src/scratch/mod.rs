//! A throw-away copy of a service, with its own channel, log and replicas.

mod file;
pub mod network;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use knobs::{Config, Service};
use replicator_core::report::Report;
use runtime::{Gateway, Place, Supervision};
use tempfile::TempDir;

use crate::error::{Context, Error, Result};
use crate::signals::Signals;
use crate::supervisor::{Console, DescriptorLimit, Launcher, Supervisor};
use crate::{library, services};

const PAUSE: Duration = Duration::from_millis(10);

/// The live service, of which a copy can be made.
pub fn original(config: &Config, name: &str) -> Result<Place> {
    let place = services::place(config, name)?;
    place.load_types()?;
    if place.service.command.is_none() {
        return Err(Error::Usage(format!("service {name} has no `command` with which to start a copy; add one")));
    }
    Ok(place)
}

pub fn private_folder(parent: &Path) -> Result<TempDir> {
    let folder =
        tempfile::Builder::new().prefix("mead-scratch-").permissions(Permissions::from_mode(0o700)).tempdir_in(parent);
    folder.cannot(format_args!("make a folder in {}", parent.display()))
}

/// Dropping it ends its processes and deletes its files.
pub struct Scratch {
    supervisor: Supervisor,
    launcher: Launcher,
    /// Why replicas have ended by themselves.
    pub failures: Vec<String>,
    _gateway: Gateway,
    _supervision: Supervision,
    files: TempDir,
    memory: TempDir,
}

impl Scratch {
    /// A copy of `service`, from the file `config`. If `traces`, replicas list what they open in [`Self::trace`].
    pub fn new(config: &Config, service: &Service, traces: bool) -> Result<Self> {
        let files = private_folder(&std::env::temp_dir())?;
        let memory = private_folder(Path::new("/dev/shm")).or_else(|_| private_folder(files.path()))?;
        let path = files.path().join("mead.toml");
        let text = file::render(service, &memory.path().join("run"), &files.path().join("data"));
        fs::write(&path, text).cannot(format_args!("write {}", path.display()))?;
        let place = services::place(&services::load(Some(&path))?, &service.name)?;
        let launcher = Launcher {
            config: path,
            trace: traces.then(|| files.path().join("trace")),
            outlives: false,
            ..Launcher::new(config, DescriptorLimit::present()?)?
        };
        let (_supervision, _gateway) = (place.supervise()?, Gateway::start(&place)?);
        let supervisor = Supervisor::new(place, launcher.clone(), Console::default());
        Ok(Self { supervisor, launcher, failures: Vec::new(), _gateway, _supervision, files, memory })
    }

    pub fn place(&self) -> &Place {
        &self.supervisor.place
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.files.path().join(name)
    }

    pub fn trace(&self) -> String {
        let bytes = self.launcher.trace.as_ref().and_then(|path| fs::read(path).ok());
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    /// Whether a path belongs to this copy.
    pub fn holds(&self, path: &Path) -> bool {
        let folders = [self.files.path(), self.memory.path()];
        folders.iter().any(|it| path.starts_with(it) || it.canonicalize().is_ok_and(|real| path.starts_with(real)))
    }

    /// A client of this copy. Without the library it comes through the gateway.
    pub fn client(&self, words: &[String], has_library: bool) -> Command {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("MEAD_CONFIG", &self.launcher.config).env_remove("MEAD_SERVICE");
        if has_library {
            library::preload(&mut command, &self.launcher.library, &self.launcher.config);
        }
        command
    }

    /// Supervises for a moment.
    pub fn step(&mut self, signals: &Signals) -> Result<Report> {
        signals.sleep(PAUSE, &[]);
        signals.check()?;
        let (report, _) = self.supervisor.step()?;
        self.failures.append(&mut self.supervisor.failures);
        Ok(report)
    }

    /// Supervises until all replicas have joined. The inner error says why one did not.
    pub fn fill(&mut self, signals: &Signals, replicas: u32) -> Result<std::result::Result<Report, String>> {
        let (mut progress, mut since) = (0, Instant::now());
        let (known, wait) = (self.failures.len(), self.place().service.policy.recovery_timeout);
        loop {
            let report = self.step(signals)?;
            let applied = report.replicas.iter().map(|replica| replica.applied).sum();
            if std::mem::replace(&mut progress, applied) != applied {
                since = Instant::now();
            }
            if let Some(failure) = self.failures.drain(known..).next() {
                return Ok(Err(failure));
            } else if services::has_all_replicas(&report) && report.setting.processes == replicas {
                return Ok(Ok(report));
            } else if since.elapsed() > wait {
                let why = self.supervisor.explain_unlisted().into_iter().chain(report.notes).next();
                let time = knobs::show_duration(wait);
                return Ok(Err(format!(
                    "a replica did not join within {time}: {}",
                    why.as_deref().unwrap_or("it is stuck")
                )));
            }
        }
    }
}

/// What to add when a copy in a private network does not work.
pub fn network_hint(is_private: bool) -> &'static str {
    if is_private { "\nIf the server needs other servers, stop the service and use --network host." } else { "" }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.supervisor.terminate();
        self.supervisor.wait_or_kill(Instant::now() + Duration::from_secs(1));
    }
}
