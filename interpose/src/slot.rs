//! A place for a shared value that is whole at every instant, so that `fork` need not wait for anyone.
//!
//! A lock that is held across `fork` can deadlock with the locks that other libraries take there.

use spin::mutex::{SpinMutex, SpinMutexGuard};
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::time::Duration;

const SPINS: usize = 200;

/// Keeps a value alive between the reading of its address and the raising of its count.
static LOCK: SpinMutex<()> = SpinMutex::new(());

/// Use it only inside the guard, or a signal handler could meet its own thread's lock.
pub struct Slot<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

#[inline]
fn lock() -> SpinMutexGuard<'static, ()> {
    LOCK.try_lock().unwrap_or_else(wait_for_lock)
}

#[cold]
fn wait_for_lock() -> SpinMutexGuard<'static, ()> {
    loop {
        for _ in 0..SPINS {
            match LOCK.try_lock() {
                Some(guard) => return guard,
                None => std::hint::spin_loop(),
            }
        }
        // Yielding would never let a holder of lower real-time priority run.
        std::thread::sleep(Duration::from_micros(1));
    }
}

pub fn after_fork() {
    // SAFETY: whichever thread held it does not exist in the child.
    unsafe { LOCK.force_unlock() }
}

impl<T> Slot<T> {
    pub const fn empty() -> Self {
        Self(AtomicPtr::new(null_mut()), PhantomData)
    }

    #[inline]
    pub fn get(&self) -> Option<Arc<T>> {
        let _alive = lock();
        let value = Some(self.0.load(Relaxed)).filter(|value| !value.is_null())?;
        // SAFETY: it is from `into_raw`, and the slot's own count stands while the lock is held.
        unsafe {
            Arc::increment_strong_count(value);
            Some(Arc::from_raw(value))
        }
    }

    pub fn holds(&self, value: &Arc<T>) -> bool {
        std::ptr::eq(self.0.load(Relaxed), Arc::as_ptr(value))
    }

    pub fn replace(&self, new: Option<Arc<T>>) -> Option<Arc<T>> {
        let _alive = lock();
        let old = self.0.swap(new.map_or(null_mut(), |new| Arc::into_raw(new).cast_mut()), Relaxed);
        // SAFETY: it is from `into_raw`, and the slot has given up its count.
        (!old.is_null()).then(|| unsafe { Arc::from_raw(old) })
    }
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self::empty()
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        let value = *self.0.get_mut();
        if !value.is_null() {
            // SAFETY: it is from `into_raw`, and nobody else can reach the slot.
            drop(unsafe { Arc::from_raw(value) });
        }
    }
}
