//! Starts a service's command as a replica, and finds those that an earlier supervisor started.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use knobs::Config;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use runtime::Place;

use super::launch::Launch;
use super::process_tree::{MARK, ProcessTree};
use super::tail::OutputTail;
use crate::error::{Context, Error, Result};
use crate::library;
use crate::process::Process;

/// The limit on descriptors that this process was started with.
#[derive(Clone, Copy)]
pub struct DescriptorLimit(libc::rlim_t, libc::rlim_t);

impl DescriptorLimit {
    pub fn present() -> Result<Self> {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).cannot("read the limit on open files")?;
        Ok(Self(soft, hard))
    }

    /// Makes room for a gateway's connections. Servers get the old limit back, since `select` breaks above it.
    pub fn raise() -> Result<Self> {
        let limit = Self::present()?;
        if let Err(error) = setrlimit(Resource::RLIMIT_NOFILE, limit.1, limit.1) {
            crate::output::warn(&format!("cannot raise the limit on open files above {}: {error}", limit.0));
        }
        Ok(limit)
    }
}

#[derive(Clone)]
pub struct Launcher {
    pub config: PathBuf,
    pub work_dir: PathBuf,
    pub library: PathBuf,
    pub limit: DescriptorLimit,
    /// Where the library is to list the files and sockets that replicas open.
    pub trace: Option<PathBuf>,
    /// Whether replicas outlive a supervisor that is killed.
    pub outlives: bool,
}

/// Holds each replica's folder and output.
pub fn replicas_folder(place: &Place) -> PathBuf {
    place.data_dir.join("replicas")
}

/// Hosts may share a `data_dir`, so each name in it starts with the host's.
pub fn host_file(place: &Place, name: impl std::fmt::Display) -> PathBuf {
    replicas_folder(place).join(format!("{}-{name}", place.host.replace('/', "_")))
}

/// Fills in the placeholders of a command.
pub fn expand(words: &[String], folder: &Path, number: u32) -> Vec<String> {
    let fill = |word: &String| {
        word.replace("{replica}", &number.to_string()).replace("{replica_dir}", &folder.to_string_lossy())
    };
    words.iter().map(fill).collect()
}

impl Launcher {
    pub fn new(config: &Config, limit: DescriptorLimit) -> Result<Self> {
        Ok(Self {
            config: config.path.clone(),
            work_dir: config.path.parent().unwrap_or(&config.path).to_owned(),
            library: library::path()?,
            limit,
            trace: None,
            outlives: true,
        })
    }

    pub fn start(&self, place: &Place, words: &[String], number: u32) -> Result<Launch> {
        let (folder, log) = (host_file(place, number), host_file(place, format_args!("{number}.log")));
        place.make_empty(&folder)?;
        let tail = OutputTail::create(&log).cannot(format_args!("create {}", log.display()))?;
        let words = expand(words, &folder, number);
        let (program, arguments) = words.split_first().ok_or_else(|| Error::Usage("`command` is empty".to_owned()))?;
        let mut command = Command::new(program);
        library::preload(&mut command, &self.library, &self.config);
        command.args(arguments).current_dir(&self.work_dir).env_remove("NOTIFY_SOCKET");
        command.env("MEAD_SERVICE", &place.service.name).env("MEAD_REPLICA", number.to_string());
        command.envs(self.trace.iter().map(|trace| ("MEAD_TRACE", trace)));
        let (DescriptorLimit(soft, hard), outlives) = (self.limit, self.outlives);
        let prepare = move || {
            setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?;
            Ok(nix::sys::prctl::set_pdeathsig((!outlives).then_some(Signal::SIGKILL))?)
        };
        // SAFETY: between fork and exec, `prepare` makes two system calls and allocates nothing.
        unsafe { command.pre_exec(prepare) };
        let mut spawn =
            || ProcessTree::spawn(command.stdin(Stdio::null()).stdout(tail.writer()?).stderr(tail.writer()?), &folder);
        let process_tree = spawn().map_err(|error| {
            Error::Failed(format!("cannot run {program}: {error}; correct `command` in {}", self.config.display()))
        })?;
        Ok(Launch::new(number, process_tree, tail))
    }
}

/// What an earlier supervisor of this host left running.
pub fn adopt(place: &Place) -> Result<Vec<Launch>> {
    let home = replicas_folder(place).canonicalize().ok();
    let mut found = BTreeMap::new();
    for folder in Process::all().filter_map(|process| process.variable(MARK)).map(PathBuf::from) {
        let number = folder.to_string_lossy().rsplit_once('-').and_then(|(_, number)| number.parse::<u32>().ok());
        // The file may have been reached by another path then.
        let is_at_home = home.is_some() && folder.parent().and_then(|parent| parent.canonicalize().ok()) == home;
        if let Some(number) = number.filter(|it| is_at_home && host_file(place, it).file_name() == folder.file_name()) {
            found.insert(number, folder);
        }
    }
    let adopt = |(number, folder): (u32, PathBuf)| {
        let log = host_file(place, format_args!("{number}.log"));
        let tail = OutputTail::resume(&log).cannot(format_args!("open {}", log.display()))?;
        Ok(Launch::new(number, ProcessTree::adopt(&folder), tail))
    };
    found.into_iter().map(adopt).collect()
}
