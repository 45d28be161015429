//! Where one service lives on this host: its folders, its files and its engine.

use crate::Error;
use crate::error::Context;
use crate::lock::{Lock, Locks};
use crate::store::{self, device};
use giop::Types;
use group::{Engine, MemberKind};
use knobs::{Config, Delivery, EngineConfig, EngineKind, Service};
use nix::unistd::{Gid, Group, geteuid};
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

const MIN_KEY: usize = 16;
const MAX_HOSTS: usize = 64;
const MAX_IDL: u64 = 16 << 20;
const IDL_FOLDERS: [&str; 2] = ["/usr/share/idl/omniORB", "/usr/share/idl/omniORB/COS"];

/// The file that applies: the one given, else `MEAD_CONFIG`, else the first that exists of the usual two.
pub fn find_config(explicit: Option<&Path>) -> Option<PathBuf> {
    let named = explicit.map(Path::to_owned).or_else(|| variable("MEAD_CONFIG").map(PathBuf::from));
    named.or_else(|| ["mead.toml", "/etc/mead/mead.toml"].into_iter().map(PathBuf::from).find(|path| path.exists()))
}

pub(crate) fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Who may use what MEAD creates: its user, and the members of `group` if that is set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    group: Option<Gid>,
}

impl Access {
    fn file_mode(self) -> u32 {
        if self.group.is_some() { 0o660 } else { 0o600 }
    }

    /// For reading and writing; created if it is missing.
    pub(crate) fn open(self, path: &Path) -> io::Result<File> {
        let mut options = OpenOptions::new();
        let file = options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW).open(path)?;
        if self.group.is_some() && file.metadata()?.uid() == geteuid().as_raw() {
            file.set_permissions(Permissions::from_mode(self.file_mode()))?;
        }
        Ok(file)
    }

    pub(crate) fn create_folder(self, path: &Path) -> Result<(), Error> {
        if path.is_dir() {
            return Ok(());
        }
        path.parent().map_or(Ok(()), |parent| self.create_folder(parent))?;
        match (DirBuilder::new().mode(0o700).create(path), self.group) {
            (Err(error), _) if error.kind() == io::ErrorKind::AlreadyExists && path.is_dir() => Ok(()),
            // Set-group-id, so that what is made inside belongs to the group too.
            (Ok(()), Some(group)) => chown(path, None, Some(group.as_raw()))
                .and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o2770)))
                .cannot("give the group access to", path),
            (result, _) => result.cannot("create", path),
        }
    }

    /// Writes what is to become `path` under the name that [`draft_of`] gives.
    pub(crate) fn write_draft(self, path: &Path, parts: &[&[u8]]) -> Result<(), Error> {
        use std::io::Write;
        let draft = draft_of(path);
        let write = || {
            let mut file = self.open(&draft)?;
            file.set_len(0)?;
            parts.iter().try_for_each(|part| file.write_all(part))
        };
        write().inspect_err(|_| drop(fs::remove_file(&draft))).cannot("write", path)
    }

    /// Leaves the old content or the new, never a mixture. Without `sync`, a power cut may leave neither.
    pub(crate) fn replace(self, path: &Path, parts: &[&[u8]], sync: bool) -> Result<(), Error> {
        let draft = draft_of(path);
        self.write_draft(path, parts)?;
        if sync {
            device::sync(&draft)?;
        }
        fs::rename(&draft, path).cannot("write", path)?;
        path.parent().filter(|_| sync).map_or(Ok(()), device::sync)
    }
}

pub(crate) fn draft_of(path: &Path) -> PathBuf {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".draft");
    draft.into()
}

#[derive(Clone, Debug)]
pub struct Place {
    pub service: Service,
    pub run_dir: PathBuf,
    /// This service's own folder.
    pub data_dir: PathBuf,
    pub host: String,
    pub hosts: Vec<String>,
    pub(crate) access: Access,
    /// The `mead.toml` that it is from.
    pub(crate) file: PathBuf,
    engine: EngineConfig,
}

/// Proof of being this host's only `mead up` for a service.
#[derive(Debug)]
pub struct Supervision {
    place: Place,
    _locks: Locks,
}

impl Drop for Supervision {
    fn drop(&mut self) {
        if let Err(error) = store::stop_cleanly(&self.place) {
            log::warn!(
                "{}: {error}; after a reboot this host will not vote until it has caught up",
                self.place.service.name
            );
        }
    }
}

impl Place {
    pub fn new(config: &Config, service: &Service) -> Result<Self, Error> {
        let group = config.group.as_ref().map(|name| match Group::from_name(name) {
            Ok(Some(group)) => Ok(group.gid),
            _ => Err(Error::Usage(format!("{}: group = \"{name}\" is no group on this host", config.path.display()))),
        });
        let access = Access { group: group.transpose()? };
        let owner = access.group.map_or(geteuid().to_string(), |group| format!("g{group}"));
        let run_dir = config.run_dir.clone().unwrap_or_else(|| format!("/dev/shm/mead-{owner}").into());
        access.create_folder(&run_dir)?;
        check_run_dir(&run_dir, access)?;
        let host = variable("MEAD_HOST").map_or_else(nix::unistd::gethostname, Ok)?.to_string_lossy().into_owned();
        let is_local = config.engine.kind == EngineKind::Local;
        let hosts = if is_local { vec![host.clone()] } else { config.engine.hosts.clone() };
        if hosts.len() > MAX_HOSTS {
            return Err(Error::Usage(format!("{}: 'hosts' may name at most {MAX_HOSTS}", config.path.display())));
        }
        Ok(Self {
            service: service.clone(),
            run_dir,
            data_dir: config.data_dir.join(&service.name),
            host,
            hosts,
            access,
            file: config.path.clone(),
            engine: config.engine.clone(),
        })
    }

    pub(crate) fn folder(&self) -> &Path {
        self.file.parent().unwrap_or(Path::new("/"))
    }

    /// Whether the engine is one that reaches other hosts.
    pub fn spans_hosts(&self) -> bool {
        self.engine.kind != EngineKind::Local
    }

    /// `name`, with this host's in it where several hosts may share the folder.
    pub(crate) fn per_host(&self, name: &str) -> String {
        if self.spans_hosts() { self.with_host(name) } else { name.to_owned() }
    }

    pub(crate) fn with_host(&self, name: &str) -> String {
        format!("{name}@{}", self.host.replace('/', "_"))
    }

    pub(crate) fn run_file(&self, ending: &str) -> PathBuf {
        self.run_dir.join(format!("{}.{ending}", self.service.name))
    }

    pub(crate) fn locks(&self) -> Result<Locks, Error> {
        Locks::open(&self.run_file("lock"), self.access)
    }

    /// Makes a folder anew, for those who may use the service's files.
    pub fn make_empty(&self, folder: &Path) -> Result<(), Error> {
        unless_missing(fs::remove_dir_all(folder)).cannot("empty", folder)?;
        self.access.create_folder(folder)
    }

    pub fn supervise(&self) -> Result<Supervision, Error> {
        let locks = self.locks()?;
        self.claim(&locks)?;
        if !locks.try_alone(Lock::Supervisor) {
            return Err(Error::Failed(format!("another 'mead up' already looks after '{}' here", self.service.name)));
        }
        Ok(Supervision { place: self.clone(), _locks: locks })
    }

    pub fn is_supervised(&self) -> bool {
        self.locks().is_ok_and(|locks| locks.is_held_by_another(Lock::Supervisor))
    }

    /// Forgets everything that this host has stored of the service.
    pub fn reset(&self) -> Result<(), Error> {
        let locks = self.locks()?;
        if !locks.try_alone(Lock::Presence) || locks.is_held_by_another(Lock::Supervisor) {
            return Err(Error::Failed(format!("'{}' is running; stop it first", self.service.name)));
        }
        self.check_data_is_idle()?;
        for folder in [self.data_dir.clone(), self.run_file("scratch"), self.run_file("attempts")] {
            unless_missing(fs::remove_dir_all(&folder)).cannot("remove", &folder)?;
        }
        // Otherwise a power cut could bring a part of it back.
        self.data_dir.parent().filter(|parent| parent.exists()).map_or(Ok(()), device::sync)?;
        let files = ["status", "events"].map(|ending| self.run_file(ending));
        files.iter().try_for_each(|file| unless_missing(fs::remove_file(file)).cannot("remove", file))
    }

    /// The addresses that reach the service. A name that does not resolve is reported and left out.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let resolve = |endpoint: &knobs::Endpoint| {
            let found = (endpoint.host.as_str(), endpoint.port).to_socket_addrs();
            found.inspect_err(|error| log::warn!("{}: cannot resolve {endpoint}: {error}", self.service.name)).ok()
        };
        let mut addresses: Vec<_> = self.service.endpoints.iter().filter_map(resolve).flatten().collect();
        addresses.sort();
        addresses.dedup();
        addresses
    }

    pub fn load_types(&self) -> Result<Types, Error> {
        let files: Vec<_> = self.service.idl.iter().map(|path| path.to_string_lossy()).collect();
        let mut read = |name: &str, from: Option<&str>| {
            let near = from.map(Path::new).into_iter().chain(self.service.idl.iter().map(PathBuf::as_path));
            let mut places = near.filter_map(Path::parent).chain(IDL_FOLDERS.map(Path::new)).map(|it| it.join(name));
            let path = places.find(|path| path.is_file()).ok_or_else(|| format!("cannot find {name}"))?;
            let text = knobs::read_text(&path, MAX_IDL).map_err(|error| error.to_string())?;
            Ok((path.to_string_lossy().into_owned(), text))
        };
        let files: Vec<&str> = files.iter().map(AsRef::as_ref).collect();
        Types::parse(&files, &mut read).map_err(|error| Error::Usage(error.to_string()))
    }

    pub(crate) fn open_engine(&self, member_kind: MemberKind) -> Result<Box<dyn Engine>, Error> {
        let delivery = match self.engine.delivery {
            Delivery::Safe => group::Delivery::Safe,
            Delivery::Agreed => group::Delivery::Agreed,
            Delivery::Fifo => group::Delivery::Fifo,
            Delivery::Reliable => group::Delivery::Reliable,
        };
        let kind = match self.engine.kind {
            EngineKind::Local => group::Kind::Local { dir: self.run_dir.clone(), mode: self.access.file_mode() },
            EngineKind::Spread => group::Kind::Spread { address: self.engine.address.clone(), delivery },
            EngineKind::Corosync => group::Kind::Corosync,
        };
        let key = self.engine.key_file.as_deref().filter(|_| self.spans_hosts()).map(read_key).transpose()?;
        Ok(group::open(&group::Options { group: self.service.name.clone(), member_kind, kind, key })?)
    }
}

pub(crate) fn unless_missing(removal: io::Result<()>) -> io::Result<()> {
    removal.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn read_key(path: &Path) -> Result<Vec<u8>, Error> {
    // Copying a key as text may add or change a line ending.
    let key = fs::read(path).cannot("read the key", path)?.trim_ascii_end().to_vec();
    if key.len() < MIN_KEY {
        let advice = "make one with: head -c 32 /dev/urandom | base64";
        return Err(Error::Usage(format!("the key in {} has fewer than {MIN_KEY} bytes; {advice}", path.display())));
    }
    if fs::metadata(path).is_ok_and(|metadata| metadata.mode() & 0o007 != 0) {
        log::warn!("every user can read the key in {}; run chmod o= on it", path.display());
    }
    Ok(key)
}

/// Whoever can write to the folder can call the service and forge its replies.
fn check_run_dir(path: &Path, access: Access) -> Result<(), Error> {
    let metadata = fs::metadata(path).cannot("look at", path)?;
    let is_ours = metadata.uid() == geteuid().as_raw() || access.group.is_some_and(|it| it.as_raw() == metadata.gid());
    let why = match metadata.mode() {
        _ if !is_ours => format!(
            "belongs to another user (uid {}); choose another run_dir, or set 'group' to share it",
            metadata.uid()
        ),
        mode if mode & 0o002 != 0 => "may be written by every user; choose a folder of its own".to_owned(),
        _ => return Ok(()),
    };
    Err(Error::Failed(format!("run_dir {} {why}", path.display())))
}
