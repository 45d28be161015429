//! What `/proc` says of other processes.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::net::SocketAddr;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use procfs::FromRead;
use procfs::net::TcpState;
use procfs::process::{FDTarget, Stat};

/// One process. Its start time tells it from a later one with the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: u32,
    born: u64,
}

/// `None` once the process has exited.
fn stat(pid: u32) -> Option<Stat> {
    let stat = Stat::from_file(format!("/proc/{pid}/stat")).ok()?;
    // A process whose main thread has ended shows as a zombie while its other threads still run.
    let has_exited = matches!(stat.state, 'Z' | 'X') && stat.num_threads <= 1;
    (!has_exited).then_some(stat)
}

impl Process {
    pub fn find(pid: u32) -> Option<Self> {
        stat(pid).map(|stat| Self { pid, born: stat.starttime })
    }

    /// Every process but this one.
    pub fn all() -> impl Iterator<Item = Self> {
        let pids = procfs::process::all_processes().into_iter().flatten().flatten().map(|it| it.pid.cast_unsigned());
        pids.filter(|pid| *pid != std::process::id()).filter_map(Self::find)
    }

    fn stat(self) -> Option<Stat> {
        stat(self.pid).filter(|stat| stat.starttime == self.born)
    }

    fn procfs(self) -> Option<procfs::process::Process> {
        procfs::process::Process::new(self.pid.cast_signed()).ok()
    }

    pub fn is_alive(self) -> bool {
        self.stat().is_some()
    }

    /// Whether a signal has stopped it. A debugger does not count.
    pub fn is_stopped(self) -> bool {
        self.stat().is_some_and(|stat| stat.state == 'T')
    }

    pub fn group(self) -> Option<u32> {
        self.stat().and_then(|stat| stat.pgrp.try_into().ok())
    }

    /// Seconds since it began.
    pub fn age(self) -> f64 {
        let uptime = nix::time::clock_gettime(nix::time::ClockId::CLOCK_BOOTTIME).map(std::time::Duration::from);
        uptime.unwrap_or_default().as_secs_f64() - self.born as f64 / procfs::ticks_per_second() as f64
    }

    /// A variable of the environment that it was started with.
    pub fn variable(self, name: &str) -> Option<OsString> {
        self.procfs()?.environ().ok()?.remove(OsStr::new(name))
    }

    pub fn executable(self) -> Option<PathBuf> {
        self.procfs()?.exe().ok()
    }

    pub fn has_library(self) -> bool {
        // `procfs` gives up on the whole list if one mapped file has a name that is not UTF-8.
        let maps = fs::read(format!("/proc/{}/maps", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&maps).contains(crate::library::NAME)
    }

    /// Does nothing if it has exited.
    pub fn signal(self, signal: Signal) {
        if self.is_alive() {
            let _ = kill(Pid::from_raw(self.pid.cast_signed()), signal);
        }
    }

    /// A descriptor that can be read once it has exited, on kernels that have them.
    pub fn watch(self) -> Option<OwnedFd> {
        // SAFETY: pidfd_open takes two numbers and touches no memory.
        let result = unsafe { libc::syscall(libc::SYS_pidfd_open, self.pid, 0) };
        let descriptor = RawFd::try_from(result).ok().filter(|descriptor| *descriptor >= 0)?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Some(unsafe { OwnedFd::from_raw_fd(descriptor) })
    }

    /// The TCP addresses on which it listens, in the order of its descriptors.
    pub fn listeners(self) -> Vec<SocketAddr> {
        let Some(process) = self.procfs() else { return Vec::new() };
        let sockets = [process.tcp(), process.tcp6()].into_iter().flatten().flatten();
        let listening: Vec<_> = sockets.filter(|socket| socket.state == TcpState::Listen).collect();
        let address = |target| {
            let local = listening.iter().find(|socket| target == FDTarget::Socket(socket.inode))?.local_address;
            Some(SocketAddr::new(local.ip().to_canonical(), local.port()))
        };
        process.fd().into_iter().flatten().flatten().filter_map(|descriptor| address(descriptor.target)).collect()
    }
}

/// Such as `exited with status 3`.
pub fn show_exit(status: Option<ExitStatus>) -> String {
    match status.map(|status| (status.code(), status.signal().map(Signal::try_from))) {
        Some((Some(code), _)) => format!("exited with status {code}"),
        Some((_, Some(Ok(signal)))) => format!("was killed by {signal}"),
        _ => "ended".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_listener_is_found_with_its_address() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        assert!(Process::find(std::process::id()).unwrap().listeners().contains(&listener.local_addr().unwrap()));
    }

    #[test]
    fn a_later_process_with_the_same_id_is_another() {
        let this = Process::find(std::process::id()).unwrap();
        assert!(this.is_alive());
        assert!(!Process { born: this.born + 1, ..this }.is_alive());
    }
}
