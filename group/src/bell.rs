//! The words on which a member's threads sleep, one for each channel that is waited on.

use crate::{Bell, Hint, Wake, Woken, futex};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

const PLACE_BITS: u32 = 12;

const TAKEN: u32 = 1;
/// Channel and serial are filled in.
const READY: u32 = 2;
const ASLEEP: u32 = 4;
const RUNG: u32 = 8;
/// Set only after the system call, so that a sender who dies before it does not keep others from making it.
const WOKEN: u32 = 16;
/// The bits from here up count reservations.
const TICKET: u32 = 32;

#[repr(C)]
struct Place {
    word: AtomicU32,
    serial: AtomicU32,
    channel: AtomicU64,
}

#[repr(C)]
pub struct Places {
    /// A [`Wake`], of which `Always` is zero.
    wake: AtomicU32,
    places: [Place; 1 << PLACE_BITS],
}

impl Places {
    /// Built on the heap, since the caller's stack may be smaller than it.
    pub fn shared() -> Arc<Self> {
        let mut places = Box::<Self>::new_uninit();
        // SAFETY: it consists of atomic integers, for which zero is a valid value.
        unsafe {
            places.as_mut_ptr().write_bytes(0, 1);
            places.assume_init().into()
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

    fn place(&self, channel: u64) -> &Place {
        &self.places[(channel.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - PLACE_BITS)) as usize]
    }

    /// Wakes the channel's waiter unless it waits for a later serial. False if there is no waiter.
    fn ring(&self, channel: u64, serial: Option<u32>) -> bool {
        let place = self.place(channel);
        loop {
            let word = place.word.load(SeqCst);
            if word & READY == 0 || place.channel.load(Relaxed) != channel {
                return false;
            }
            if serial.is_some_and(|serial| (serial.wrapping_sub(place.serial.load(Relaxed)) as i32) < 0) {
                return true;
            }
            if word & RUNG == 0 && place.word.compare_exchange(word, word | RUNG, SeqCst, SeqCst).is_err() {
                continue;
            }
            if word & (ASLEEP | WOKEN) == ASLEEP {
                futex::wake_all(&place.word);
                let _ = place.word.compare_exchange(word | RUNG, word | RUNG | WOKEN, SeqCst, SeqCst);
            }
            return true;
        }
    }
}

impl AsRef<Places> for Places {
    fn as_ref(&self) -> &Places {
        self
    }
}

/// The bell of whatever holds the places.
pub struct BellOf<T>(pub Arc<T>);

impl<T: AsRef<Places>> BellOf<T> {
    fn places(&self) -> &Places {
        T::as_ref(&self.0)
    }
}

impl<T: AsRef<Places> + Send + Sync> Bell for BellOf<T> {
    fn reserve(&self, from: Hint) -> bool {
        let place = self.places().place(from.channel);
        let word = place.word.load(SeqCst);
        let taken = word.wrapping_add(TICKET) | TAKEN;
        if word & TAKEN != 0 || place.word.compare_exchange(word, taken, SeqCst, SeqCst).is_err() {
            return false;
        }
        place.channel.store(from.channel, Relaxed);
        place.serial.store(from.serial, Relaxed);
        place.word.store(taken | READY, SeqCst);
        true
    }

    fn wait(&self, channel: u64, timeout: Option<Duration>) -> Woken {
        let place = self.places().place(channel);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            let word = place.word.fetch_or(ASLEEP, SeqCst) | ASLEEP;
            // A signal handler on this thread may have given the place up, and then nobody would ring it.
            if word & (RUNG | READY) != READY {
                return Woken::Rung;
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            match futex::wait(&place.word, word, left) {
                _ if self.is_rung(channel) => return Woken::Rung,
                Err(libc::ETIMEDOUT) => return Woken::TimedOut,
                Err(libc::EINTR) => return Woken::Interrupted,
                _ => {}
            }
        }
    }

    fn is_rung(&self, channel: u64) -> bool {
        self.places().place(channel).word.load(SeqCst) & RUNG != 0
    }

    fn release(&self, channel: u64) {
        self.places().place(channel).word.fetch_and(!(TICKET - 1), SeqCst);
    }

    fn ring(&self, channel: u64) {
        self.places().ring(channel, None);
    }
}
