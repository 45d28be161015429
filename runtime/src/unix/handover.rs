//! Passing a client's connection between the process that listens at a path and a replica.
//!
//! The connection travels as the only message of another one, the *carrier*, which is known by its peer's name. So the
//! server ends up with the socket that the client has connected to, with its credentials and whatever it has sent.

use super::{Name, is_private, with_address};
use crate::clock;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use socket2::{Domain, SockAddr, Socket, Type};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::path::PathBuf;

const CARRIER: &str = "mead-carrier-";
/// The sender writes as soon as it has connected, unless it is stopped just then.
const ARRIVES_WITHIN_MS: u16 = 5000;

/// Whether a connection that begins with these bytes, at most four, is taken for GIOP.
pub fn is_giop(first: &[u8]) -> bool {
    !first.is_empty() && b"GIOP".starts_with(first)
}

fn send(connection: &Socket, to: &SockAddr) -> io::Result<()> {
    let carrier = group::descriptor::Kept::new(Socket::new(Domain::UNIX, Type::STREAM, None)?);
    let number = clock::random_u64().map_err(io::Error::other)?;
    carrier.bind(&SockAddr::unix(format!("\0{CARRIER}{number:016x}"))?)?;
    carrier.connect(to)?;
    let (data, fds) = ([IoSlice::new(&[0])], [connection.as_raw_fd()]);
    sendmsg::<()>(carrier.as_raw_fd(), &data, &[ControlMessage::ScmRights(&fds)], MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

/// Sends it to the first replica that listens at one of these private sockets.
pub(super) fn to_replica(connection: &Socket, private: &[PathBuf]) -> io::Result<()> {
    let is_sent = private.iter().any(|path| with_address(path, |address| send(connection, address)).is_ok());
    if is_sent { Ok(()) } else { Err(ErrorKind::ConnectionRefused.into()) }
}

/// Returns it to whoever listens at `name`, since its client has turned out to speak GIOP.
pub fn give_back(connection: &Socket, name: &[u8]) -> io::Result<()> {
    Name::new(name).with_address(|address| send(connection, address))
}

pub(super) fn is_carrier(accepted: &Socket) -> bool {
    let has_name = |peer: SockAddr| peer.as_abstract_namespace().is_some_and(|it| it.starts_with(CARRIER.as_bytes()));
    accepted.peer_addr().is_ok_and(has_name)
}

/// Anyone can take a carrier's name, and would then choose the credentials that the server sees. So it counts only at
/// a private socket, which nobody can reach who may not use `run_dir`.
pub fn is_carrier_to_replica(accepted: &Socket) -> bool {
    is_carrier(accepted) && accepted.local_addr().is_ok_and(|own| own.as_pathname().is_some_and(is_private))
}

/// The connection that has come through `carrier`.
pub fn receive(carrier: &Socket) -> io::Result<Socket> {
    while poll(&mut [PollFd::new(carrier.as_fd(), PollFlags::POLLIN)], ARRIVES_WITHIN_MS) == Err(nix::Error::EINTR) {}
    // There is room for the most descriptors that a message can have, or those that fit would stay open.
    let (mut byte, mut control) = ([0], nix::cmsg_space!(libc::ucred, [RawFd; 253]));
    let (mut data, flags) = ([IoSliceMut::new(&mut byte)], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC);
    let mut sockets = Vec::new();
    for part in recvmsg::<()>(carrier.as_raw_fd(), &mut data, Some(&mut control), flags)?.cmsgs()? {
        if let ControlMessageOwned::ScmRights(fds) = part {
            // SAFETY: the call has just made these descriptors, so nobody else owns them.
            sockets.extend(fds.into_iter().map(|fd| unsafe { Socket::from_raw_fd(fd) }));
        }
    }
    let is_unix_stream =
        |socket: &Socket| matches!((socket.domain(), socket.r#type()), (Ok(Domain::UNIX), Ok(Type::STREAM)));
    let connection = sockets.pop().filter(is_unix_stream).ok_or(ErrorKind::ConnectionAborted)?;
    // The carrier has inherited this from the listener, as the connection would have.
    connection.set_passcred(carrier.passcred()?)?;
    Ok(connection)
}
