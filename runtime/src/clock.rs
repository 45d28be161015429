//! The real time and real entropy, for the core.

use crate::Error;
use replicator_core::Now;
use std::time::{Duration, SystemTime};

pub fn steady() -> Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default()
}

pub fn now() -> Now {
    let wall = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Now { steady: steady(), wall: wall.as_secs() * 1_000_000_000 + u64::from(wall.subsec_nanos()) }
}

pub fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    // SAFETY: the buffer is as long as stated. The raw call goes past any hook.
    let filled = unsafe { libc::syscall(libc::SYS_getrandom, bytes.as_mut_ptr(), N, 0) };
    if filled == N as libc::c_long { Ok(bytes) } else { Err(std::io::Error::last_os_error().into()) }
}

pub fn random_u64() -> Result<u64, Error> {
    random().map(u64::from_le_bytes)
}
