//! A server's Unix sockets, which clients on its host prefer to its port.
//!
//! The path must outlive any one replica, and nobody knows beforehand whether it is for GIOP. So each replica listens
//! on a private socket in `run_dir`, and notes there which path it stands for. Whoever holds the service's port also
//! listens at that path, and hands over to a private socket only the connections that are not GIOP.

pub mod handover;
mod listeners;

pub(crate) use listeners::Listeners;

use crate::error::Context;
use crate::lock::Lock;
use crate::{Error, Place};
use socket2::{Domain, SockAddr, Socket, Type};
use std::ffi::{CStr, OsStr};
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The ending of the folder in `run_dir` that has the private sockets and the notes.
const FOLDER: &str = "sockets";

/// A path, or an abstract name, which begins with NUL.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Name(Vec<u8>);

type PathBuffer = [u8; libc::PATH_MAX as usize];

/// Writes the name as `Name` has it: a path is absolute, with no empty parts and no `.`.
fn normalise<'a>(name: &'a [u8], buffer: &'a mut PathBuffer) -> Option<&'a [u8]> {
    let mut length = match name.first()? {
        0 => return Some(name),
        b'/' => 0,
        _ => {
            // SAFETY: the buffer is as long as stated. Unlike libc's function, the system call never allocates.
            let with_nul = unsafe { libc::syscall(libc::SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) };
            let folder = buffer.get(..usize::try_from(with_nul - 1).ok()?)?;
            folder.strip_suffix(b"/").unwrap_or(folder).len()
        }
    };
    for part in name.split(|byte| *byte == b'/').filter(|part| !matches!(part, [] | [b'.'])) {
        let mut room = &mut buffer[length..];
        room.write_all(b"/").and_then(|()| room.write_all(part)).ok()?;
        length += 1 + part.len();
    }
    Some(&buffer[..length])
}

/// Of the file that notes a normalised name.
fn file_name(name: &[u8]) -> impl Display + use<> {
    let (hash, length) = (crc32fast::hash(name), name.len());
    std::fmt::from_fn(move |out| write!(out, "{hash:08x}{length:04x}"))
}

impl Name {
    fn new(name: &[u8]) -> Self {
        Self(normalise(name, &mut [0; _]).unwrap_or(name).to_vec())
    }

    fn path(&self) -> Option<&Path> {
        (!self.0.starts_with(&[0])).then(|| Path::new(OsStr::from_bytes(&self.0)))
    }

    fn file_name(&self) -> String {
        file_name(&self.0).to_string()
    }

    fn with_address<T>(&self, call: impl FnOnce(&SockAddr) -> io::Result<T>) -> io::Result<T> {
        match self.path() {
            Some(path) => with_address(path, call),
            None => call(&SockAddr::unix(OsStr::from_bytes(&self.0))?),
        }
    }

    fn is_listened_on(&self) -> bool {
        let connect =
            |address: &SockAddr| Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?.connect(address);
        self.with_address(connect).map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |()| true)
    }
}

/// Whether the path has the form of `Place::private_socket`. Its folder may be spelled as `with_address` does.
fn is_private(path: &Path) -> bool {
    let is_number = |part: Option<&OsStr>, radix| {
        part.and_then(OsStr::to_str).is_some_and(|digits| u64::from_str_radix(digits, radix).is_ok())
    };
    let is_in_folder =
        path.starts_with("/proc/self/fd") || path.parent().and_then(Path::extension) == Some(FOLDER.as_ref());
    is_in_folder && is_number(path.file_stem(), 16) && is_number(path.extension(), 10)
}

/// An address has room for 107 bytes, so this goes through a descriptor of the folder.
fn with_address<T>(path: &Path, call: impl FnOnce(&SockAddr) -> io::Result<T>) -> io::Result<T> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
    if let Ok(address) = SockAddr::unix(path) {
        return call(&address);
    }
    let folder = File::open(folder)?;
    call(&SockAddr::unix(Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))?)
}

impl Place {
    fn sockets_folder(&self) -> PathBuf {
        self.run_file(FOLDER)
    }

    fn private_socket(&self, name: &Name, pid: u32) -> PathBuf {
        self.sockets_folder().join(format!("{}.{pid}", name.file_name()))
    }

    /// The names that replicas have bound, each with the private sockets of those that still run.
    fn unix_sockets(&self) -> Vec<(Name, Vec<PathBuf>)> {
        let files: Vec<_> =
            fs::read_dir(self.sockets_folder()).into_iter().flatten().flatten().map(|it| it.path()).collect();
        let (notes, mut sockets): (Vec<_>, Vec<_>) = files.into_iter().partition(|path| path.extension().is_none());
        let has_ended = |path: &mut PathBuf| {
            let pid = path.extension().and_then(|pid| pid.to_str()?.parse().ok()).map(nix::unistd::Pid::from_raw);
            pid.is_some_and(|pid| nix::sys::signal::kill(pid, None) == Err(nix::Error::ESRCH))
        };
        sockets.extract_if(.., has_ended).for_each(|old| drop(fs::remove_file(old)));
        sockets.sort();
        let with_sockets = |note: PathBuf| {
            let own = sockets.iter().filter(|socket| socket.file_stem() == note.file_name());
            Some((Name(fs::read(&note).ok()?), own.cloned().collect()))
        };
        notes.into_iter().filter_map(with_sockets).collect()
    }

    /// Whether the service keeps a socket at this path, which no single replica may then remove. It does not allocate,
    /// since servers remove their sockets in signal handlers.
    #[inline(never)]
    pub fn keeps_socket(&self, name: &[u8]) -> bool {
        let mut buffer: PathBuffer = [0; _];
        let note = file_name(normalise(name, &mut buffer).unwrap_or(name));
        let mut room = &mut buffer[..];
        let is_written = room.write_all(self.run_dir.as_os_str().as_bytes()).is_ok()
            && write!(room, "/{}.{FOLDER}/{note}\0", self.service.name).is_ok();
        is_written && CStr::from_bytes_until_nul(&buffer).is_ok_and(|path| nix::sys::stat::stat(path).is_ok())
    }

    /// Binds `socket` to this process's private socket for `name`. Fails where binding to `name` itself would.
    /// `is_own` says that the process has made the file at `name` itself.
    pub fn bind_privately(&self, socket: &Socket, name: &[u8], is_own: bool) -> Result<(), Error> {
        let (is_known, name, folder) = (|| is_own || self.keeps_socket(name), Name::new(name), self.sockets_folder());
        self.access.create_folder(&folder)?;
        self.locks()?.during(Lock::Files, || {
            // This leaves a file, whose owner and mode the server may go on to set.
            match name.with_address(|address| Socket::new(Domain::UNIX, Type::STREAM, None)?.bind(address)) {
                Err(error) if error.kind() != ErrorKind::AddrInUse || !is_known() => return Err(error.into()),
                _ => {}
            }
            let private = self.private_socket(&name, std::process::id());
            crate::place::unless_missing(fs::remove_file(&private)).cannot("remove", &private)?;
            with_address(&private, |address| socket.bind(address)).cannot("listen at", &private)?;
            let note = folder.join(name.file_name());
            self.access.open(&note).cannot("create", &note)?.write_all(&name.0).cannot("write", &note)
        })
    }

    /// Passes `call` the address of this process's private socket for `name`.
    pub fn with_private_address<T>(&self, name: &[u8], call: impl FnOnce(&SockAddr) -> io::Result<T>) -> io::Result<T> {
        with_address(&self.private_socket(&Name::new(name), std::process::id()), call)
    }

    /// Whether clients can connect to every name that this process has bound.
    pub(crate) fn are_sockets_open(&self) -> bool {
        let is_own = |name: &Name| self.private_socket(name, std::process::id()).exists();
        self.unix_sockets().iter().all(|(name, _)| !is_own(name) || name.is_listened_on())
    }
}
