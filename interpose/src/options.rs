//! Socket options that a TCP socket has and a socket pair has not.

use crate::real;
use crate::slot::Slot;
use libc::{c_int, socklen_t};
use socket2::{Domain, Socket, Type};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub const MAX_VALUE: usize = 256;
const TCP_ESTABLISHED: u8 = 1;
const TCP_LISTEN: u8 = 10;
/// Set on the program's socket before it was captured, these are carried over.
const CARRIED: [(c_int, c_int); 9] = [
    (libc::SOL_SOCKET, libc::SO_RCVTIMEO),
    (libc::SOL_SOCKET, libc::SO_SNDTIMEO),
    (libc::SOL_SOCKET, libc::SO_KEEPALIVE),
    (libc::SOL_SOCKET, libc::SO_REUSEADDR),
    (libc::SOL_SOCKET, libc::SO_REUSEPORT),
    (libc::SOL_SOCKET, libc::SO_LINGER),
    (libc::IPPROTO_TCP, libc::TCP_NODELAY),
    (libc::IPPROTO_IP, libc::IP_TOS),
    (libc::IPPROTO_IPV6, libc::IPV6_V6ONLY),
];

type Value = ((c_int, c_int), Vec<u8>);

#[derive(Default)]
pub struct Options {
    values: Slot<Vec<Value>>,
    /// 0 if unknown, 1 if a read blocks for as long as it takes, else 2.
    patience: AtomicU8,
}

pub fn get_real(fd: RawFd, level: c_int, name: c_int) -> Result<Vec<u8>, c_int> {
    let (mut value, mut length) = (vec![0; MAX_VALUE], MAX_VALUE as socklen_t);
    // SAFETY: the buffer is as long as stated.
    let result = unsafe { real::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut length) };
    value.truncate(length as usize);
    if result == 0 { Ok(value) } else { Err(real::errno()) }
}

fn set_real(fd: RawFd, level: c_int, name: c_int, value: &[u8]) -> Result<(), c_int> {
    // SAFETY: the buffer is as long as stated.
    let result = unsafe { real::setsockopt(fd, level, name, value.as_ptr().cast(), value.len() as socklen_t) };
    if result == 0 { Ok(()) } else { Err(real::errno()) }
}

pub fn is_set(fd: RawFd, level: c_int, name: c_int) -> bool {
    get_real(fd, level, name).is_ok_and(|value| value.iter().any(|byte| *byte != 0))
}

/// The socket pair has these itself.
fn is_native(level: c_int, name: c_int) -> bool {
    level == libc::SOL_SOCKET
        && ![libc::SO_DOMAIN, libc::SO_PROTOCOL, libc::SO_ACCEPTCONN, libc::SO_REUSEPORT].contains(&name)
}

/// A real TCP socket checks values and knows the defaults.
fn model(is_v6: bool) -> Result<Socket, c_int> {
    Socket::new(if is_v6 { Domain::IPV6 } else { Domain::IPV4 }, Type::STREAM, None).map_err(|_| real::errno())
}

impl Options {
    /// Moves the options of the program's socket over to the descriptor that is to replace it.
    pub fn carry(from: RawFd, to: RawFd) -> Self {
        let set =
            CARRIED.into_iter().filter_map(|(level, name)| Some(((level, name), get_real(from, level, name).ok()?)));
        Self::with(set.filter(|(_, value)| value.iter().any(|byte| *byte != 0)).collect(), to)
    }

    /// For a connection that a listener hands out.
    pub fn inherit(&self, to: RawFd) -> Self {
        Self::with(self.values(), to)
    }

    /// For a TCP socket that is to take the place of a socket pair.
    pub fn restore(&self, to: RawFd) {
        for ((level, name), value) in self.values() {
            // Another TCP socket has accepted the value.
            let _ = set_real(to, level, name, &value);
        }
    }

    fn with(values: Vec<Value>, fd: RawFd) -> Self {
        for ((level, name), value) in values.iter().filter(|((level, name), _)| is_native(*level, *name)) {
            // A TCP socket has accepted the value.
            let _ = set_real(fd, *level, *name, value);
        }
        let options = Self::default();
        options.values.replace(Some(Arc::new(values)));
        options
    }

    fn values(&self) -> Vec<Value> {
        self.values.get().map(Arc::unwrap_or_clone).unwrap_or_default()
    }

    pub fn set(&self, fd: RawFd, is_v6: bool, (level, name): (c_int, c_int), value: &[u8]) -> Result<(), c_int> {
        let stored = if is_native(level, name) {
            set_real(fd, level, name, value)?;
            value.to_vec()
        } else {
            let model = model(is_v6)?;
            set_real(model.as_raw_fd(), level, name, value)?;
            get_real(model.as_raw_fd(), level, name).unwrap_or_else(|_| value.to_vec())
        };
        self.forget_patience();
        let mut values = self.values();
        values.retain(|(option, _)| *option != (level, name));
        values.push(((level, name), stored));
        self.values.replace(Some(Arc::new(values)));
        Ok(())
    }

    /// `None` for one that the real descriptor answers.
    pub fn get(&self, is_v6: bool, is_listener: bool, option: (c_int, c_int)) -> Option<Result<Vec<u8>, c_int>> {
        let stored = || self.values().into_iter().find(|(known, _)| *known == option).map(|(_, value)| value);
        let default = || get_real(model(is_v6)?.as_raw_fd(), option.0, option.1);
        Some(match option {
            (level, name) if is_native(level, name) => return None,
            (libc::SOL_SOCKET, libc::SO_ACCEPTCONN) => Ok(c_int::from(is_listener).to_ne_bytes().to_vec()),
            (libc::IPPROTO_TCP, libc::TCP_INFO) => default().map(|mut info| {
                info[0] = if is_listener { TCP_LISTEN } else { TCP_ESTABLISHED };
                info
            }),
            _ => stored().map_or_else(default, Ok),
        })
    }

    pub fn forget_patience(&self) {
        self.patience.store(0, Relaxed);
    }

    /// Whether a read would block for as long as it takes.
    pub fn is_patient(&self, fd: RawFd) -> bool {
        if self.patience.load(Relaxed) == 0 {
            // SAFETY: `F_GETFL` takes no argument.
            let blocks = unsafe { real::fcntl(fd, libc::F_GETFL, 0) } & libc::O_NONBLOCK == 0;
            let is_patient = blocks && !is_set(fd, libc::SOL_SOCKET, libc::SO_RCVTIMEO);
            self.patience.store(if is_patient { 1 } else { 2 }, Relaxed);
        }
        self.patience.load(Relaxed) == 1
    }
}
