//! Looking through the process's descriptors for writes that no hook sees, such as those of stdio and `syslog`.

use super::{Effects, flags_of, has_started, status_of, with_socket};
use crate::real;
use crate::table::{self, Kind};
use runtime::EffectKind;
use socket2::Type;
use std::collections::BTreeMap;
use std::os::fd::RawFd;

const LAST: u64 = 1023;

/// A file, where the descriptor stands in it, and when it was last written.
type Position = (libc::ino_t, libc::off_t, (libc::time_t, i64));

#[derive(Default)]
pub struct Survey(BTreeMap<RawFd, Position>);

pub fn open_descriptors() -> Vec<RawFd> {
    // SAFETY: no preconditions.
    let limit = u64::try_from(unsafe { libc::sysconf(libc::_SC_OPEN_MAX) }).unwrap_or(LAST).min(LAST + 1);
    let is_unwatched =
        |fd: &RawFd| !group::descriptor::is_kept(*fd) && matches!(table::kind(*fd), Kind::Other | Kind::Outside);
    let mut fds: Vec<_> =
        (3..limit as RawFd).filter(is_unwatched).map(|fd| libc::pollfd { fd, events: 0, revents: 0 }).collect();
    // SAFETY: the list is as long as stated.
    let is_known = unsafe { real::poll(fds.as_mut_ptr(), fds.len() as libc::nfds_t, 0) } >= 0;
    fds.iter().filter(|it| is_known && it.revents & libc::POLLNVAL == 0).map(|it| it.fd).collect()
}

impl Survey {
    pub fn look(&mut self, effects: &Effects) {
        let before = std::mem::take(&mut self.0);
        for (fd, status) in open_descriptors().into_iter().filter_map(|fd| Some((fd, status_of(fd)?))) {
            match status.st_mode & libc::S_IFMT {
                // `syslog` connects at its first message.
                libc::S_IFSOCK if table::kind(fd) == Kind::Other => with_socket(fd, |socket| {
                    if let (Ok(Type::DGRAM), Ok(peer)) = (socket.r#type(), socket.peer_addr()) {
                        peer.is_unix().then(|| effects.tell_address(EffectKind::Send, &peer));
                    }
                }),
                libc::S_IFREG if has_started() && flags_of(fd) & libc::O_ACCMODE != libc::O_RDONLY => {
                    // SAFETY: this only asks.
                    let offset = unsafe { libc::lseek(fd, 0, libc::SEEK_CUR) };
                    let now = (status.st_ino, offset, (status.st_mtime, status.st_mtime_nsec));
                    self.0.insert(fd, now);
                    let has_moved =
                        before.get(&fd).is_some_and(|old| old.0 == now.0 && old.1 != now.1 && old.2 != now.2);
                    if has_moved {
                        effects.tell_file(fd, &status);
                    }
                }
                _ => {}
            }
        }
    }
}
