//! The robust list, by which the kernel reports a thread's death.

use crate::futex::{wait, wake_all};
use std::ptr;
use std::sync::atomic::{AtomicIsize, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

/// Says whether a slot is free, held by a living thread, or left behind.
#[repr(C)]
pub struct Liveness {
    /// The robust list's link, an address in the owner's process. Only the kernel reads it.
    link: AtomicU64,
    word: AtomicU32,
}

impl Liveness {
    pub fn is_free(&self) -> bool {
        self.word.load(SeqCst) == 0
    }

    pub fn is_dead(&self) -> bool {
        self.word.load(SeqCst) & libc::FUTEX_OWNER_DIED != 0
    }

    /// Sleeps until the owner dies, `nudge` is called or the time is over.
    pub fn watch(&self, timeout: Duration) {
        let word = self.word.load(SeqCst);
        if word != 0 && word & libc::FUTEX_OWNER_DIED == 0 {
            let _ = wait(&self.word, word, Some(timeout));
        }
    }

    pub fn nudge(&self) {
        wake_all(&self.word);
    }

    fn address(&self) -> usize {
        ptr::from_ref(self) as usize
    }
}

/// The kernel's `robust_list_head`.
#[repr(C)]
struct Head {
    first: AtomicUsize,
    word_offset: AtomicIsize,
    pending: AtomicUsize,
}

/// The calling thread's robust list. It replaces libc's, so the thread must use no robust mutex.
pub struct RobustList {
    head: Box<Head>,
    held: u32,
}

impl RobustList {
    pub fn register() -> std::io::Result<Self> {
        let word_offset = AtomicIsize::new(std::mem::offset_of!(Liveness, word) as isize);
        let head = Box::new(Head { first: AtomicUsize::new(0), word_offset, pending: AtomicUsize::new(0) });
        // SAFETY: the call takes no argument.
        let thread = unsafe { libc::syscall(libc::SYS_gettid) } as u32;
        // The kernel wakes a watcher only if the waiters bit is set.
        let list = Self { head, held: thread | libc::FUTEX_WAITERS };
        list.head.first.store(list.end(), SeqCst);
        // SAFETY: the head has the kernel's layout, and `drop` withdraws it before it is freed.
        match unsafe { libc::syscall(libc::SYS_set_robust_list, list.end(), size_of::<Head>()) } {
            0 => Ok(list),
            _ => Err(std::io::Error::last_os_error()),
        }
    }

    fn end(&self) -> usize {
        ptr::from_ref(&*self.head) as usize
    }

    /// Holds a free slot until `abandon`, or until this thread dies. A list holds one slot.
    pub fn hold(&self, liveness: &Liveness) -> bool {
        self.head.pending.store(liveness.address(), SeqCst);
        let won = liveness.word.compare_exchange(0, self.held, SeqCst, SeqCst).is_ok();
        if won {
            liveness.link.store(self.end() as u64, SeqCst);
            self.head.first.store(liveness.address(), SeqCst);
        }
        self.head.pending.store(0, SeqCst);
        won
    }

    /// Marks the held slot as the kernel would at this thread's death.
    pub fn abandon(&self, liveness: &Liveness) {
        self.head.pending.store(liveness.address(), SeqCst);
        self.head.first.store(self.end(), SeqCst);
        liveness.word.store(libc::FUTEX_OWNER_DIED, SeqCst);
        self.head.pending.store(0, SeqCst);
        liveness.nudge();
    }

    /// Runs `clean` while holding a dead slot, and frees the slot if it returns true.
    pub fn recycle(&self, liveness: &Liveness, clean: impl FnOnce() -> bool) {
        let dead = liveness.word.load(SeqCst);
        self.head.pending.store(liveness.address(), SeqCst);
        if dead & libc::FUTEX_OWNER_DIED != 0 && liveness.word.compare_exchange(dead, self.held, SeqCst, SeqCst).is_ok()
        {
            liveness.word.store(if clean() { 0 } else { dead }, SeqCst);
        }
        self.head.pending.store(0, SeqCst);
    }
}

impl Drop for RobustList {
    fn drop(&mut self) {
        // SAFETY: a null head means that the thread has no list.
        unsafe { libc::syscall(libc::SYS_set_robust_list, 0usize, size_of::<Head>()) };
    }
}
