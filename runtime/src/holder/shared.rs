//! What a replica and the server's threads tell each other without a lock: the time, and that the server is stopping.

use crate::clock;
use replicator_core::replica::Horizon;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

/// The horizon may be this much behind before a thread asks for a new reading.
const STALE_AFTER: Duration = Duration::from_millis(2);
const STOP: u32 = 1 << 16;
const WARNING: u32 = 1 << 17;
const EXIT: u32 = 1 << 18;

#[derive(Default)]
pub struct Shared {
    pub(super) has_started: AtomicBool,
    pub(super) has_left: AtomicBool,
    horizon: AtomicU64,
    /// On the steady clock, in nanoseconds; `u64::MAX` while a new reading would not move the horizon.
    stale_at: AtomicU64,
    setbacks: AtomicU32,
    wants_reading: AtomicBool,
    reached: AtomicU64,
    /// The bits above, and the number of the signal that has set `STOP`.
    news: AtomicU32,
    poke: AtomicI32,
}

/// What the server has met since the replica last looked.
pub(super) struct News {
    pub stop_signal: Option<i32>,
    pub has_other_signal: bool,
    pub exits: bool,
}

impl Shared {
    /// Whether the server's start-up is over.
    pub fn has_started(&self) -> bool {
        self.has_started.load(Relaxed)
    }

    /// Whether the replica has left the service, so that the process is on its own.
    pub fn has_left(&self) -> bool {
        self.has_left.load(SeqCst)
    }

    /// The time that a thread which serves requests is to see between them.
    pub fn horizon(&self) -> u64 {
        if self.is_horizon_stale() {
            self.wants_reading.store(true, Relaxed);
        }
        self.horizon.load(Relaxed)
    }

    /// How often that has been set back.
    pub fn setbacks(&self) -> u32 {
        self.setbacks.load(Relaxed)
    }

    pub fn is_horizon_stale(&self) -> bool {
        let stale_at = self.stale_at.load(Relaxed);
        stale_at != u64::MAX && clock::steady().as_nanos() as u64 >= stale_at
    }

    /// A request has seen its clock move on to `time`.
    pub fn note_time(&self, time: u64) {
        self.reached.fetch_max(time, Relaxed);
    }

    /// The server is about to handle this signal. Safe in a signal handler.
    pub fn note_signal(&self, signal: i32) {
        match signal {
            libc::SIGTERM | libc::SIGINT => self.tell(STOP | signal as u32),
            libc::SIGHUP | libc::SIGQUIT | libc::SIGUSR1 | libc::SIGUSR2 => self.tell(WARNING),
            _ => {}
        }
    }

    /// The process is about to end. Waits a moment for the replica to leave in good order. Safe in a signal handler.
    pub fn note_exit(&self) {
        if self.has_started() {
            self.tell(EXIT);
            let start = clock::steady();
            while !self.has_left() && clock::steady() - start < Duration::from_millis(1500) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    fn tell(&self, news: u32) {
        let add = |old: u32| Some(if old & STOP == 0 { old | news } else { old });
        let _ = self.news.fetch_update(SeqCst, SeqCst, add);
        // SAFETY: it is the hub's, which lives as long as the `Server` that hands this out.
        let poke = unsafe { BorrowedFd::borrow_raw(self.poke.load(Relaxed)) };
        // It can fail only when it is rung already.
        let _ = nix::unistd::write(poke, &1u64.to_ne_bytes());
    }

    pub(super) fn set_poke(&self, poke: BorrowedFd<'_>) {
        self.poke.store(poke.as_raw_fd(), Relaxed);
    }

    #[inline]
    pub(super) fn take_news(&self) -> Option<News> {
        let news = (self.news.load(SeqCst) != 0).then(|| self.news.swap(0, SeqCst))?;
        let stop_signal = (news & STOP != 0).then_some((news % STOP) as i32);
        Some(News { stop_signal, has_other_signal: news & WARNING != 0, exits: news & EXIT != 0 })
    }

    #[inline]
    pub(super) fn take_time(&self) -> Option<u64> {
        (self.reached.load(Relaxed) != 0).then(|| self.reached.swap(0, Relaxed))
    }

    pub(super) fn take_wish_for_reading(&self) -> bool {
        self.wants_reading.swap(false, Relaxed)
    }

    /// `service_time` is the present by the service's clock, and `steady` by the steady one.
    pub(super) fn show(&self, horizon: Horizon, service_time: u64, steady: Duration) {
        let age = service_time.saturating_sub(horizon.time);
        let stale_at = ((steady + STALE_AFTER).as_nanos() as u64).saturating_sub(age);
        self.horizon.store(horizon.time, Relaxed);
        self.setbacks.store(horizon.setbacks, Relaxed);
        self.stale_at.store(if horizon.is_free { stale_at } else { u64::MAX }, Relaxed);
    }
}
