//! Listening at the paths of a service's Unix sockets, and telling GIOP from whatever else connects there.

use super::{Name, handover, with_address};
use crate::lock::{Lock, Locks};
use crate::{Error, Place, clock};
use group::descriptor::Kept;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, recv};
use socket2::{Domain, Socket, Type};
use std::fs;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const LOOK_AGAIN_MS: u8 = 100;
/// In some protocols the server speaks first, so a client that says nothing is handed to it after this time. The
/// replica gives it back if it goes on to speak GIOP.
const SILENCE_MS: u8 = 100;
/// A name that no replica has had for this long is given up.
const UNUSED: Duration = Duration::from_secs(600);
const BACKLOG: i32 = 4096;

struct Listener {
    name: Name,
    socket: Arc<Kept<Socket>>,
    /// Of its file, which a server that starts by hand may replace.
    inode: Option<u64>,
    private: Vec<PathBuf>,
    used: Duration,
}

type Admit = Arc<dyn Fn(Socket) + Send + Sync>;

/// Has a thread of its own, which ends when this is dropped.
pub struct Listeners {
    place: Arc<Place>,
    open: Arc<Mutex<Option<Vec<Listener>>>>,
    _locks: Locks,
}

fn lock(open: &Mutex<Option<Vec<Listener>>>) -> MutexGuard<'_, Option<Vec<Listener>>> {
    open.lock().unwrap_or_else(PoisonError::into_inner)
}

fn inode(name: &Name) -> Option<u64> {
    Some(fs::symlink_metadata(name.path()?).ok()?.ino())
}

impl Listeners {
    /// `None` if the service has no such socket, or another process listens. `admit` gets each GIOP connection.
    pub fn start(place: &Arc<Place>, admit: impl Fn(Socket) + Send + Sync + 'static) -> Result<Option<Self>, Error> {
        if !place.sockets_folder().exists() {
            return Ok(None);
        }
        let locks = place.locks()?;
        if !locks.try_alone(Lock::Sockets) {
            return Ok(None);
        }
        let listeners = Self { place: place.clone(), open: Arc::new(Mutex::new(Some(Vec::new()))), _locks: locks };
        let (place, open, admit): (_, _, Admit) = (place.clone(), listeners.open.clone(), Arc::new(admit));
        group::thread::spawn("sockets", 256 << 10, move || while serve(&place, &open, &admit).is_some() {})?;
        Ok(Some(listeners))
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        let sockets = self.place.unix_sockets();
        for listener in lock(&self.open).take().into_iter().flatten() {
            // The thread may hold it a moment longer.
            let _ = listener.socket.shutdown(Shutdown::Both);
            if sockets.iter().all(|(name, private)| *name != listener.name || private.is_empty()) {
                listener.remove(&self.place);
            }
        }
    }
}

impl Listener {
    /// Takes the place of the file that a replica has left, with its owner and mode.
    fn open(name: &Name) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        // The server may want credentials with the bytes that a client sends before it is handed over.
        socket.set_passcred(true)?;
        match name.path().and_then(|path| Some((path, fs::symlink_metadata(path).ok()?))) {
            Some((_, old)) if !old.file_type().is_socket() || name.is_listened_on() => {
                return Err(io::ErrorKind::AddrInUse.into());
            }
            Some((path, _)) => take_over(&socket, name, path)?,
            None => name.with_address(|address| socket.bind(address)).and_then(|()| socket.listen(BACKLOG))?,
        }
        let (socket, inode) = (Arc::new(Kept::new(socket)), inode(name));
        Ok(Self { name: name.clone(), socket, inode, private: Vec::new(), used: clock::steady() })
    }

    fn remove(&self, place: &Place) {
        // What cannot be removed stays as a socket that refuses connections.
        let _ = fs::remove_file(place.sockets_folder().join(self.name.file_name()));
        let _ = self.name.path().filter(|_| inode(&self.name) == self.inode).map(fs::remove_file);
    }
}

/// The path never goes missing, since a replica may be about to set its mode.
fn take_over(socket: &Socket, name: &Name, path: &Path) -> io::Result<()> {
    // Connections keep this as their address, by which a replica tells which of its sockets they are for.
    let draft = path.with_file_name(format!(".mead-{}-{}", name.file_name(), std::process::id()));
    let _ = fs::remove_file(&draft);
    with_address(&draft, |address| socket.bind(address))?;
    socket.listen(BACKLOG)?;
    let old = fs::symlink_metadata(path)?;
    // Only root can give a file away, and only root's servers can have done so.
    let _ = chown(&draft, Some(old.uid()), Some(old.gid()));
    fs::set_permissions(&draft, old.permissions()).and_then(|()| fs::rename(&draft, path))
}

fn follow(place: &Place, open: &mut Vec<Listener>) {
    open.retain(|listener| inode(&listener.name) == listener.inode);
    for (name, private) in place.unix_sockets() {
        if !private.is_empty() && open.iter().all(|listener| listener.name != name) {
            let opened = Listener::open(&name);
            open.extend(opened.inspect_err(|error| log::debug!("cannot listen at {}: {error}", name.0.escape_ascii())));
        }
        if let Some(listener) = open.iter_mut().find(|listener| listener.name == name) {
            listener.used = if private.is_empty() { listener.used } else { clock::steady() };
            listener.private = private;
        }
    }
    open.extract_if(.., |listener| clock::steady() - listener.used > UNUSED)
        .for_each(|listener| listener.remove(place));
}

/// One round. `None` once the listeners are closed.
fn serve(place: &Place, open: &Mutex<Option<Vec<Listener>>>, admit: &Admit) -> Option<()> {
    let listeners: Vec<_> = {
        let mut open = lock(open);
        follow(place, open.as_mut()?);
        open.iter().flatten().map(|listener| (listener.socket.clone(), listener.private.clone())).collect()
    };
    let mut watched: Vec<_> =
        listeners.iter().map(|(socket, _)| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    let _ = poll(&mut watched, LOOK_AGAIN_MS);
    for (listener, private) in &listeners {
        loop {
            let client = match listener.accept() {
                Ok((client, _)) => Kept::new(client),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // As for want of descriptors, which a look at once would meet again.
                Err(_) => break std::thread::sleep(Duration::from_millis(10)),
            };
            let (private, admit) = (private.clone(), admit.clone());
            // If either fails, the client sees its connection close.
            let _ = group::thread::spawn("sort", 256 << 10, move || sort(&client, &private, &admit));
        }
    }
    Some(())
}

fn sort(client: &Socket, private: &[PathBuf], admit: &Admit) -> io::Result<()> {
    if handover::is_carrier(client) {
        admit(handover::receive(client)?);
        return Ok(());
    }
    let _ = poll(&mut [PollFd::new(client.as_fd(), PollFlags::POLLIN)], SILENCE_MS);
    let mut first = [0; 4];
    match recv(client.as_raw_fd(), &mut first, MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT) {
        // MEAD itself connects and hangs up to see whether anyone listens. A client that has only finished writing may
        // still wait for the server to speak.
        Ok(0) if has_hung_up(client) => {}
        Ok(count) if handover::is_giop(&first[..count]) => admit(client.try_clone()?),
        _ => handover::to_replica(client, private)?,
    }
    Ok(())
}

fn has_hung_up(client: &Socket) -> bool {
    poll(&mut [PollFd::new(client.as_fd(), PollFlags::empty())], 0u8) == Ok(1)
}
