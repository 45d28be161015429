//! The futexes on which a member's threads sleep: a hash table with one cell for each channel that is waited on.

use crate::{Bell, Hint, Wake, Woken, futex};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

const CELL_BITS: u32 = 12;

const TAKEN: u32 = 1;
/// Channel and serial are filled in.
const READY: u32 = 2;
const ASLEEP: u32 = 4;
const RUNG: u32 = 8;
/// The futex has been woken. Set only after that system call, so that if a sender dies before making it, the next
/// sender still does.
const WOKEN: u32 = 16;
/// The bits from here up count reservations.
const TICKET: u32 = 32;

#[repr(C)]
struct WaitCell {
    word: AtomicU32,
    serial: AtomicU32,
    channel: AtomicU64,
}

#[repr(C)]
pub struct WaitTable {
    /// A [`Wake`], of which `Always` is zero.
    wake: AtomicU32,
    cells: [WaitCell; 1 << CELL_BITS],
}

impl WaitTable {
    /// Built on the heap, since the caller's stack may be smaller than it.
    pub fn shared() -> Arc<Self> {
        let mut waiters = Box::<Self>::new_uninit();
        // SAFETY: it consists of atomic integers, for which zero is a valid value.
        unsafe {
            waiters.as_mut_ptr().write_bytes(0, 1);
            waiters.assume_init().into()
        }
    }

    pub fn set_wake(&self, wake: Wake) {
        self.wake.store(wake as u32, SeqCst);
    }

    pub fn wakes_nobody(&self) -> bool {
        self.wake.load(SeqCst) == Wake::Never as u32
    }

    /// Wakes the thread that waits for a message, and says whether the descriptor has to be rung instead.
    pub fn announce(&self, hint: Option<Hint>) -> bool {
        let Some(hint) = hint else { return true };
        let wake = self.wake.load(SeqCst);
        wake != Wake::Never as u32 && !self.ring(hint.channel, Some(hint.serial)) && wake == Wake::Always as u32
    }

    fn cell(&self, channel: u64) -> &WaitCell {
        &self.cells[(channel.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CELL_BITS)) as usize]
    }

    /// Wakes the channel's waiter unless it waits for a later serial. False if there is no waiter.
    fn ring(&self, channel: u64, serial: Option<u32>) -> bool {
        let cell = self.cell(channel);
        loop {
            let word = cell.word.load(SeqCst);
            if word & READY == 0 || cell.channel.load(Relaxed) != channel {
                return false;
            }
            if serial.is_some_and(|serial| (serial.wrapping_sub(cell.serial.load(Relaxed)) as i32) < 0) {
                return true;
            }
            if word & RUNG == 0 && cell.word.compare_exchange(word, word | RUNG, SeqCst, SeqCst).is_err() {
                continue;
            }
            if word & (ASLEEP | WOKEN) == ASLEEP {
                futex::wake_all(&cell.word);
                let _ = cell.word.compare_exchange(word | RUNG, word | RUNG | WOKEN, SeqCst, SeqCst);
            }
            return true;
        }
    }
}

impl AsRef<WaitTable> for WaitTable {
    fn as_ref(&self) -> &WaitTable {
        self
    }
}

/// The [`Bell`] of anything that contains a [`WaitTable`].
pub struct BellOf<T>(pub Arc<T>);

impl<T: AsRef<WaitTable>> BellOf<T> {
    fn waiters(&self) -> &WaitTable {
        T::as_ref(&self.0)
    }
}

impl<T: AsRef<WaitTable> + Send + Sync> Bell for BellOf<T> {
    fn reserve(&self, from: Hint) -> bool {
        let cell = self.waiters().cell(from.channel);
        let word = cell.word.load(SeqCst);
        let taken = word.wrapping_add(TICKET) | TAKEN;
        if word & TAKEN != 0 || cell.word.compare_exchange(word, taken, SeqCst, SeqCst).is_err() {
            return false;
        }
        cell.channel.store(from.channel, Relaxed);
        cell.serial.store(from.serial, Relaxed);
        cell.word.store(taken | READY, SeqCst);
        true
    }

    fn wait(&self, channel: u64, timeout: Option<Duration>) -> Woken {
        let cell = self.waiters().cell(channel);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            let word = cell.word.fetch_or(ASLEEP, SeqCst) | ASLEEP;
            // A signal handler on this thread may have released the cell, and then nobody would ring it.
            if word & (RUNG | READY) != READY {
                return Woken::Rung;
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            match futex::wait(&cell.word, word, left) {
                _ if self.is_rung(channel) => return Woken::Rung,
                Err(libc::ETIMEDOUT) => return Woken::TimedOut,
                Err(libc::EINTR) => return Woken::Interrupted,
                _ => {}
            }
        }
    }

    fn is_rung(&self, channel: u64) -> bool {
        self.waiters().cell(channel).word.load(SeqCst) & RUNG != 0
    }

    fn release(&self, channel: u64) {
        self.waiters().cell(channel).word.fetch_and(!(TICKET - 1), SeqCst);
    }

    fn ring(&self, channel: u64) {
        self.waiters().ring(channel, None);
    }
}
