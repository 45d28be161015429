//! What `/proc` says of other processes.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The unit of times in `/proc`, which Linux fixes whatever its own timer.
const TICKS_PER_SECOND: f64 = 100.0;

/// One process. Its time of birth tells it from a later one with the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: u32,
    born: u64,
}

struct Stat {
    state: char,
    group: u32,
    born: u64,
}

/// `None` once the process has exited.
fn stat(pid: u32) -> Option<Stat> {
    let bytes = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    // The name comes in brackets and may hold anything.
    let fields: Vec<&str> = text.rsplit_once(") ")?.1.split(' ').collect();
    let state = fields.first()?.chars().next()?;
    // A main thread that ends before the others leaves a zombie too.
    if matches!(state, 'Z' | 'X') && fields.get(17)?.parse::<u32>().ok()? <= 1 {
        return None;
    }
    Some(Stat { state, group: fields.get(2)?.parse().ok()?, born: fields.get(19)?.parse().ok()? })
}

impl Process {
    pub fn find(pid: u32) -> Option<Self> {
        stat(pid).map(|stat| Self { pid, born: stat.born })
    }

    /// Every process but this one.
    pub fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|pid| *pid != std::process::id()).filter_map(Self::find)
    }

    fn stat(self) -> Option<Stat> {
        stat(self.pid).filter(|stat| stat.born == self.born)
    }

    pub fn is_alive(self) -> bool {
        self.stat().is_some()
    }

    /// Whether a signal has stopped it. A debugger does not count.
    pub fn is_stopped(self) -> bool {
        self.stat().is_some_and(|stat| stat.state == 'T')
    }

    pub fn group(self) -> Option<u32> {
        self.stat().map(|stat| stat.group)
    }

    /// Seconds since it began.
    pub fn age(self) -> f64 {
        let uptime = nix::time::clock_gettime(nix::time::ClockId::CLOCK_BOOTTIME).map(std::time::Duration::from);
        uptime.unwrap_or_default().as_secs_f64() - self.born as f64 / TICKS_PER_SECOND
    }

    /// A variable of the environment that it was started with.
    pub fn variable(self, name: &str) -> Option<OsString> {
        let environment = fs::read(format!("/proc/{}/environ", self.pid)).ok()?;
        let mut entries = environment.split(|byte| *byte == 0);
        let value = entries.find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
        Some(OsStr::from_bytes(value).to_owned())
    }

    pub fn has_library(self) -> bool {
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
        let table = |name| fs::read_to_string(format!("/proc/{}/net/{name}", self.pid)).unwrap_or_default();
        let listening: Vec<_> = (table("tcp") + &table("tcp6")).lines().filter_map(listener).collect();
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid)).into_iter().flatten().flatten();
        let address = |link: std::path::PathBuf| {
            let inode = link.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?;
            listening.iter().find(|(it, _)| it == inode).map(|(_, address)| *address)
        };
        descriptors.filter_map(|entry| address(fs::read_link(entry.path()).ok()?)).collect()
    }
}

/// The inode and address in a row of `/proc/net/tcp`, if it is a listener's.
fn listener(row: &str) -> Option<(String, SocketAddr)> {
    const LISTEN: &str = "0A";
    let [_, local, _, LISTEN, _, _, _, _, _, inode, ..] = row.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let (host, port) = local.split_once(':')?;
    let word = |at| Some(u32::from_str_radix(host.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..host.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let host = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(bytes) => IpAddr::from(Ipv4Addr::from(bytes)),
        Err(_) => Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some((inode.to_owned(), SocketAddr::new(host, u16::from_str_radix(port, 16).ok()?)))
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
