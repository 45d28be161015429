//! Sleeping until a signal, a descriptor or a time-out.

use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use signal_hook::consts::{SIGCHLD, SIGINT, SIGTERM};

use crate::error::{Context, Error, Result};

pub struct Signals {
    stop: Arc<AtomicBool>,
    bell: UnixStream,
}

impl Signals {
    /// From now on, SIGINT and SIGTERM only ask the program to stop.
    pub fn catch() -> Result<Self> {
        let catch = || -> std::io::Result<Self> {
            let (stop, (bell, rope)) = (Arc::new(AtomicBool::new(false)), UnixStream::pair()?);
            bell.set_nonblocking(true)?;
            for signal in [SIGINT, SIGTERM] {
                signal_hook::flag::register(signal, Arc::clone(&stop))?;
            }
            for signal in [SIGINT, SIGTERM, SIGCHLD] {
                signal_hook::low_level::pipe::register(signal, rope.try_clone()?)?;
            }
            Ok(Self { stop, bell })
        };
        catch().cannot("catch signals")
    }

    pub fn should_stop(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Fails if the user has asked to stop.
    pub fn check(&self) -> Result {
        if self.should_stop() { Err(Error::Failed("interrupted".to_owned())) } else { Ok(()) }
    }

    /// Returns early when a signal arrives, a child exits or one of `watched` can be read.
    pub fn sleep(&self, time: Duration, watched: &[BorrowedFd]) {
        let all = watched.iter().copied().chain([self.bell.as_fd()]);
        let mut descriptors: Vec<PollFd> = all.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        // An interruption is a wake-up like any other.
        let _ = poll(&mut descriptors, PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX));
        while (&self.bell).read(&mut [0; 64]).is_ok_and(|count| count > 0) {}
    }
}
