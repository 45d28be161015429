//! The address of a TCP or Unix socket.

use runtime::Target;
use socket2::SockAddr;
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    /// A path, or an abstract name, which begins with NUL.
    Unix(Vec<u8>),
}

pub fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The name of a Unix socket, if it has one.
pub fn unix_name(address: &SockAddr) -> Option<Vec<u8>> {
    let path = address.as_pathname().map(|path| path.as_os_str().as_bytes());
    // A program may pass the whole structure, with whatever follows the end of its path.
    let path = path.and_then(|path| path.split(|byte| *byte == 0).next()).map(<[u8]>::to_vec);
    path.or_else(|| Some([&[0], address.as_abstract_namespace()?].concat()))
}

impl Address {
    pub fn for_kernel(&self) -> std::io::Result<SockAddr> {
        match self {
            Self::Tcp(address) => Ok((*address).into()),
            Self::Unix(name) => SockAddr::unix(OsStr::from_bytes(name)),
        }
    }

    /// As a peer that is no MEAD service.
    pub fn target(&self) -> Target {
        match self {
            Self::Tcp(address) => Target::Plain(canonical(*address)),
            Self::Unix(name) => Target::Unix(name.clone().into()),
        }
    }
}
