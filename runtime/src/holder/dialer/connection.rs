//! A socket that carries whole GIOP messages both ways, and never blocks.

use bytes::{Buf, Bytes};
use giop::{Framer, Message};
use group::descriptor::Kept;
use nix::poll::{PollFd, PollFlags};
use replicator_core::wire::Target;
use socket2::{SockAddr, Socket, Type};
use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

const CONNECT: Duration = Duration::from_secs(10);

pub struct Connection {
    socket: Kept<Socket>,
    framer: Framer,
    out: VecDeque<Bytes>,
}

pub enum Break {
    Closed,
    Garbled(giop::Error),
}

impl Connection {
    pub fn new(socket: Socket, limit: usize) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket: Kept::new(socket), framer: Framer::new(limit), out: VecDeque::new() })
    }

    pub fn open(target: &Target, limit: usize) -> io::Result<Self> {
        let address = match target {
            Target::Plain(address) | Target::Service(address) => SockAddr::from(*address),
            Target::Unix(path) => SockAddr::unix(OsStr::from_bytes(path))?,
            Target::Client(_) => return Err(ErrorKind::Unsupported.into()),
        };
        let socket = Kept::new(Socket::new(address.domain(), Type::STREAM, None)?);
        if address.is_unix() {
            // Such a socket waits for room in its listener's queue only if it blocks.
            socket.set_write_timeout(Some(CONNECT))?;
            socket.connect(&address)?;
        } else {
            socket.connect_timeout(&address, CONNECT)?;
            socket.set_tcp_nodelay(true)?;
            socket.set_keepalive(true)?;
        }
        socket.set_nonblocking(true)?;
        Ok(Self { socket, framer: Framer::new(limit), out: VecDeque::new() })
    }

    pub fn interest(&self) -> PollFd<'_> {
        let flags = if self.is_flushed() { PollFlags::POLLIN } else { PollFlags::POLLIN | PollFlags::POLLOUT };
        PollFd::new(self.socket.as_fd(), flags)
    }

    pub fn is_flushed(&self) -> bool {
        self.out.is_empty()
    }

    pub fn queue(&mut self, message: Message) {
        self.out.push_back(message.into_bytes());
    }

    /// Writes as much as the socket takes.
    pub fn flush(&mut self) -> Result<(), Break> {
        while let Some(front) = self.out.front_mut() {
            match self.socket.send_with_flags(front, libc::MSG_NOSIGNAL) {
                Ok(count) if count == front.len() => drop(self.out.pop_front()),
                Ok(count) => front.advance(count),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(_) => return Err(Break::Closed),
            }
        }
        Ok(())
    }

    /// The next message, if one has arrived.
    pub fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Message>, Break> {
        loop {
            if let Some(message) = self.framer.pop().map_err(Break::Garbled)? {
                return Ok(Some(message));
            }
            match (&*self.socket).read(buffer) {
                Ok(count @ 1..) => self.framer.push(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                _ => return Err(Break::Closed),
            }
        }
    }
}
