//! Where a daemon listens, and the socket that leads there.

use crate::Error;
use socket2::{Domain, SockAddr, Type};
use std::fmt;
use std::io::{self, Read, Write};
use std::net::ToSocketAddrs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

/// Where a daemon listens.
///
/// ```
/// use spread_client::Address;
///
/// assert_eq!("4803@db1".parse::<Address>()?, Address::Tcp { host: "db1".into(), port: 4803 });
/// assert_eq!("4803".parse::<Address>()?, Address::Unix("/tmp/4803".into()));
/// assert_eq!("/run/spread/4803".parse::<Address>()?, Address::Unix("/run/spread/4803".into()));
/// assert!("db1:4803".parse::<Address>().is_err());
/// # Ok::<(), spread_client::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// Written `PORT@HOST`.
    Tcp {
        /// A name, or an IPv4 or IPv6 address.
        host: String,
        /// Usually 4803.
        port: u16,
    },
    /// Written as an absolute path, or as `PORT` for `/tmp/PORT`.
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let port = |port: &str| port.parse().ok().filter(|&port: &u16| port != 0).ok_or(Error::Address(text.into()));
        match text.split_once('@') {
            _ if text.starts_with('/') => Ok(Self::Unix(text.into())),
            Some((_, "")) => Err(Error::Address(text.into())),
            Some((number, host)) => Ok(Self::Tcp { host: host.trim_matches(['[', ']']).into(), port: port(number)? }),
            None => Ok(Self::Unix(format!("/tmp/{}", port(text)?).into())),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp { host, port } => write!(f, "{port}@{host}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// A TCP or Unix socket that closes on `exec` and never raises `SIGPIPE`.
#[derive(Debug)]
pub struct Socket(socket2::Socket);

impl Socket {
    /// Connects, trying each address of the host in turn. The daemon expects the handshake within a second.
    pub fn connect(address: &Address, timeout: Duration) -> io::Result<Self> {
        let candidates = match address {
            Address::Tcp { host, port } => (host.as_str(), *port).to_socket_addrs()?.map(SockAddr::from).collect(),
            Address::Unix(path) => vec![SockAddr::unix(path)?],
        };
        let attempt = |candidate: &SockAddr| {
            let socket = socket2::Socket::new(candidate.domain(), Type::STREAM, None)?;
            socket.connect_timeout(candidate, timeout)?;
            if candidate.domain() != Domain::UNIX {
                socket.set_tcp_nodelay(true)?;
                socket.set_keepalive(true)?;
            }
            Ok(Self(socket))
        };
        let unresolved = Err(io::ErrorKind::AddrNotAvailable.into());
        candidates.iter().fold(unresolved, |outcome, candidate| outcome.or_else(|_| attempt(candidate)))
    }

    /// Makes reads and writes return at once.
    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.0.set_nonblocking(nonblocking)
    }

    /// Limits how long a blocking read waits.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.0.set_read_timeout(timeout)
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl From<OwnedFd> for Socket {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor.into())
    }
}

impl From<Socket> for OwnedFd {
    fn from(socket: Socket) -> Self {
        socket.0.into()
    }
}
