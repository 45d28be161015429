//! Noticing what a replica does to the world other than through GIOP, which every replica and every replay repeats.
//!
//! A descriptor that leads outside is marked when it is opened, and judged when it is first written to. That may be in
//! a signal handler, so a hook only puts a line into a socket pair, and a thread of MEAD's passes it on.

mod mailbox;
mod reporter;
mod survey;

use crate::table::{self, Kind};
use crate::{guard, moment, process, real};
use group::descriptor::Kept;
use mailbox::Mailbox;
use once_cell::race::OnceRef;
use runtime::{EffectKind, Server};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use std::ffi::CStr;
use std::io::Write;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

const LINE: usize = 1024;
const KINDS: [EffectKind; 4] = [EffectKind::Write, EffectKind::Send, EffectKind::Program, EffectKind::Serve];
const DNS: u16 = 53;
/// What nobody else reads: devices without memory, the process's own settings, and files without a name.
const HARMLESS: [&[u8]; 8] =
    [b"/dev/null", b"/dev/zero", b"/dev/random", b"/dev/urandom", b"/dev/tty\0", b"/dev/ptmx", b"/proc/", b"/memfd:"];

/// The mailbox of the running replica that this process was forked from.
static INHERITED: OnceRef<'static, Mailbox> = OnceRef::new();

pub struct Effects {
    hooks: Kept<Socket>,
    thread: Kept<Socket>,
    mailbox: &'static Mailbox,
    /// `{replica_dir}` with a slash at its end, if the replica was told of one.
    own_folder: Option<Vec<u8>>,
}

impl Effects {
    pub fn new() -> std::io::Result<Self> {
        let (hooks, thread) = Socket::pair(Domain::UNIX, Type::DGRAM, None)?;
        let folder = std::env::var_os("MEAD_REPLICA_DIR").and_then(|folder| std::fs::canonicalize(folder).ok());
        let own_folder = folder.map(|folder| folder.join("").into_os_string().into_vec());
        Ok(Self { hooks: Kept::new(hooks), thread: Kept::new(thread), mailbox: Mailbox::new()?, own_folder })
    }

    pub fn pass_to(&'static self, server: &'static Server) -> std::io::Result<()> {
        group::thread::spawn("effects", 256 << 10, move || reporter::run(self, server)).map(drop)
    }

    /// `name` writes the name, and returns false if there is nothing to report after all.
    fn tell(&self, kind: EffectKind, name: impl FnOnce(&mut &mut [u8]) -> bool) {
        let mut line = [0; LINE];
        line[0] = KINDS.iter().position(|known| *known == kind).unwrap_or_default() as u8;
        let mut room = &mut line[1..];
        let length = name(&mut room).then_some(LINE - room.len());
        // If the pair is full, the thread has plenty to report already.
        let _ =
            length.map(|length| self.hooks.send_with_flags(&line[..length], libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL));
    }

    fn is_harmless(&self, path: &[u8]) -> bool {
        let is_match =
            |harmless: &&[u8]| harmless.strip_suffix(&[0]).map_or(path.starts_with(harmless), |whole| path == whole);
        !path.starts_with(b"/")
            || HARMLESS.iter().any(is_match)
            || path.ends_with(b" (deleted)")
            || path.split(|byte| *byte == b'/').any(|part| part.starts_with(b"hsperfdata_"))
            || self.own_folder.as_ref().is_some_and(|folder| path.starts_with(folder))
    }

    fn tell_file(&self, fd: RawFd, status: &libc::stat) {
        let is_standard = [libc::STDOUT_FILENO, libc::STDERR_FILENO].into_iter().filter_map(status_of);
        if is_standard.into_iter().any(|it| (it.st_dev, it.st_ino) == (status.st_dev, status.st_ino)) {
            return;
        }
        self.tell_path(fd);
    }

    fn tell_path(&self, fd: RawFd) {
        self.tell(EffectKind::Write, |room| {
            let (mut link, mut path) = ([0u8; 32], [0u8; LINE - 1]);
            let _ = write!(&mut link[..], "/proc/self/fd/{fd}");
            // SAFETY: `link` ends in NUL, and `path` is as long as stated.
            let length = unsafe { real::readlink(link.as_ptr().cast(), path.as_mut_ptr().cast(), path.len()) };
            let path = &path[..length.max(0) as usize];
            !self.is_harmless(path) && room.write_all(path).is_ok()
        });
    }

    fn tell_address(&self, kind: EffectKind, address: &SockAddr) {
        self.tell(kind, |room| match (address.as_socket(), address.as_pathname(), address.as_abstract_namespace()) {
            (Some(address), ..) => {
                address.port() != DNS && write!(room, "{}", crate::address::canonical(address)).is_ok()
            }
            (_, Some(path), _) => {
                let path = path.as_os_str().as_bytes().split(|byte| *byte == 0).next().unwrap_or_default();
                !path.ends_with(b"/nscd/socket") && !self.is_own(path) && room.write_all(path).is_ok()
            }
            (.., Some(name)) => room.write_all(b"@").and_then(|()| room.write_all(name)).is_ok(),
            _ if address.is_unix() || i32::from(address.family()) == libc::AF_NETLINK => false,
            _ => write!(room, "a socket of family {}", address.family()).is_ok(),
        });
    }

    fn is_own(&self, path: &[u8]) -> bool {
        self.own_folder.as_ref().is_some_and(|folder| path.starts_with(folder))
    }
}

fn status_of(fd: RawFd) -> Option<libc::stat> {
    // SAFETY: all zeroes is a valid `stat`, and it is valid to write.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &mut status) == 0).then_some(status)
    }
}

fn flags_of(fd: RawFd) -> libc::c_int {
    // SAFETY: `F_GETFL` takes no argument.
    unsafe { real::fcntl(fd, libc::F_GETFL, 0) }
}

fn with_socket<T>(fd: RawFd, work: impl FnOnce(SockRef<'_>) -> T) -> T {
    // SAFETY: it is borrowed only for calls that fail harmlessly if it has been closed meanwhile.
    work(SockRef::from(&unsafe { BorrowedFd::borrow_raw(fd) }))
}

fn has_started() -> bool {
    process::server().is_some_and(|(_, server)| server.shared().has_started())
}

fn with_effects(work: impl FnOnce(&Effects)) {
    if let Some(effects) = process::effects().filter(|_| process::is_owner()) {
        guard::inside(|| work(effects));
    }
}

/// The program writes to a descriptor of the kind `Outside`, and names `to` as where it goes.
#[cold]
pub fn wrote(fd: RawFd, to: Option<&SockAddr>) {
    with_effects(|effects| judge(effects, fd, to));
}

/// The same, from inside the guard.
pub fn wrote_inside(fd: RawFd) {
    process::effects().inspect(|effects| judge(effects, fd, None));
}

fn judge(effects: &Effects, fd: RawFd, to: Option<&SockAddr>) {
    let Some(status) = status_of(fd) else { return };
    match (status.st_mode & libc::S_IFMT, to) {
        // The next datagram may go elsewhere.
        (libc::S_IFSOCK, Some(to)) => return effects.tell_address(EffectKind::Send, to),
        (libc::S_IFSOCK, None) => {
            with_socket(fd, |it| it.peer_addr()).into_iter().for_each(|to| effects.tell_address(EffectKind::Send, &to))
        }
        // A file with a reference or a process id comes out the same, however often it is written.
        (libc::S_IFREG, _) if !has_started() && flags_of(fd) & libc::O_APPEND == 0 => return,
        _ => effects.tell_file(fd, &status),
    }
    table::change_kind(fd, Kind::Outside, Kind::Other);
}

/// The program has handed a descriptor of the kind `Outside` to stdio, whose writes no hook sees. So it counts as
/// written to, unless it is a file that may also be read; that shows when it is closed, or in the survey.
pub fn handed_to_stdio(fd: RawFd) {
    let is_file = status_of(fd).is_some_and(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG);
    if !is_file || flags_of(fd) & libc::O_ACCMODE == libc::O_WRONLY {
        wrote(fd, None);
    }
}

/// Marks what the process has been started with, or has opened before it was known to be a replica.
pub fn mark_inherited() {
    for fd in survey::open_descriptors() {
        let leads_outside = |status: libc::stat| match status.st_mode & libc::S_IFMT {
            libc::S_IFSOCK => with_socket(fd, |socket| socket.peer_addr().is_ok_and(|peer| !peer.is_unnamed())),
            libc::S_IFREG | libc::S_IFCHR | libc::S_IFBLK => flags_of(fd) & libc::O_ACCMODE != libc::O_RDONLY,
            _ => false,
        };
        if status_of(fd).is_some_and(leads_outside) {
            table::change_kind(fd, Kind::Other, Kind::Outside);
        }
    }
}

/// The program maps a descriptor of the kind `Outside` so that it can write to it at any time.
pub fn mapped(fd: RawFd) {
    with_effects(|effects| status_of(fd).into_iter().for_each(|status| effects.tell_file(fd, &status)));
}

/// The program writes to a connection that it has accepted at an address that is not the service's. Such a client
/// talks to this replica alone, which matters if it makes calls, or is told of requests.
#[cold]
pub fn answered(fd: RawFd, bytes: &[u8]) {
    let kind = match bytes.starts_with(b"GIOP") {
        true => EffectKind::Serve,
        false if moment::is_in_request() => EffectKind::Send,
        false => return,
    };
    with_effects(|effects| {
        with_socket(fd, |it| it.local_addr()).into_iter().for_each(|it| effects.tell_address(kind, &it))
    });
}

/// The program has given a file this name, which counts from `folder`. Safe in a signal handler.
pub fn renamed(folder: RawFd, path: &CStr) {
    if has_started() {
        with_effects(|effects| {
            // The kernel knows the canonical path. If the file is a link, it is the link that has been renamed.
            let flags = libc::O_PATH | libc::O_NOFOLLOW | libc::O_CLOEXEC;
            // SAFETY: the path is a C string, and nobody else owns a descriptor that has just been opened.
            let file = unsafe {
                let fd = real::openat(folder, path.as_ptr(), flags, 0);
                (fd >= 0).then(|| OwnedFd::from_raw_fd(fd))
            };
            file.inspect(|file| effects.tell_path(file.as_raw_fd()));
        });
    }
}

/// Called in a new child, while it still knows of its parent's replica.
pub fn after_fork() {
    if let Some(effects) = process::effects().filter(|_| has_started()) {
        // This fails only if a replica's child has become a replica itself, whose children then report to the first.
        let _ = INHERITED.set(effects.mailbox);
    }
}

/// The process runs this program. At start-up, that is mostly to learn about its host. Safe after `fork` and `vfork`.
pub fn ran(program: &[u8]) {
    match process::effects().filter(|_| has_started()) {
        Some(_) if process::is_owner() => {
            with_effects(|effects| effects.tell(EffectKind::Program, |room| room.write_all(program).is_ok()))
        }
        Some(effects) => effects.mailbox.put(program),
        None => INHERITED.get().into_iter().for_each(|mailbox| mailbox.put(program)),
    }
}
