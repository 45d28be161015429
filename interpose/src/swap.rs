//! Putting another socket behind a descriptor's number, without the program noticing.

use crate::real;
use crate::table::{self, Kind};
use libc::epoll_event;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

/// What an epoll descriptor watches, as the kernel lists it.
pub fn watched_by(epoll: RawFd) -> Vec<(RawFd, epoll_event)> {
    let parse = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["tfd:", fd, "events:", events, "data:", data, ..] => {
            let (events, data) = (u32::from_str_radix(events, 16).ok()?, u64::from_str_radix(data, 16).ok()?);
            Some((fd.parse().ok()?, epoll_event { events, u64: data }))
        }
        _ => None,
    };
    std::fs::read_to_string(format!("/proc/self/fdinfo/{epoll}"))
        .unwrap_or_default()
        .lines()
        .filter_map(parse)
        .collect()
}

fn epolls() -> impl Iterator<Item = RawFd> {
    table::known(0..=RawFd::MAX).filter(|epoll| table::kind(*epoll) == Kind::Epoll)
}

/// If requests come through `fd`, they come through the epoll descriptors that watch it too.
pub fn mark_watchers(fd: RawFd) {
    let watches = |epoll: &RawFd| table::is_served(fd) && watched_by(*epoll).iter().any(|(watched, _)| *watched == fd);
    epolls().filter(watches).for_each(table::mark_served);
}

/// Keeps the descriptor's flags and its epoll registrations, which belong to the old socket.
pub fn swap(fd: RawFd, new: &OwnedFd) -> io::Result<()> {
    let registration = |epoll| Some((epoll, watched_by(epoll).into_iter().find(|(watched, _)| *watched == fd)?.1));
    let mut registrations: Vec<_> = epolls().filter_map(registration).collect();
    // SAFETY: these calls take integers, and events that live as long as the call. The program owns `fd`, and
    // still does afterwards.
    unsafe {
        let close_on_exec = real::fcntl(fd, libc::F_GETFD, 0) & libc::FD_CLOEXEC != 0;
        real::fcntl(new.as_raw_fd(), libc::F_SETFL, real::fcntl(fd, libc::F_GETFL, 0) as libc::c_ulong);
        real::fcntl(new.as_raw_fd(), libc::F_SETOWN, real::fcntl(fd, libc::F_GETOWN, 0) as libc::c_ulong);
        for (epoll, event) in &mut registrations {
            real::epoll_ctl(*epoll, libc::EPOLL_CTL_DEL, fd, event);
        }
        let swapped = real::dup3(new.as_raw_fd(), fd, if close_on_exec { libc::O_CLOEXEC } else { 0 });
        let result = if swapped < 0 { Err(io::Error::last_os_error()) } else { Ok(()) };
        for (epoll, event) in &mut registrations {
            real::epoll_ctl(*epoll, libc::EPOLL_CTL_ADD, fd, event);
        }
        result
    }
}
