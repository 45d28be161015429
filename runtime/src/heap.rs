//! An allocator that keeps large blocks, which hold messages, out of the host program's heap.
//!
//! There, each would be faulted in anew, and the room for a segment of the log would never be given back. Here the
//! last few are used again while such traffic lasts. It takes no lock, so `fork` may come at any moment.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::AcqRel, Ordering::Relaxed};

const LARGE: usize = 256 << 10;
const LARGEST_SPARE: usize = 32 << 20;
const PAGE: usize = 4096;

/// Mappings that nobody uses. Each begins with its own length.
static SPARES: [AtomicPtr<usize>; 4] = [const { AtomicPtr::new(null_mut()) }; 4];
static NEXT_SPARE: AtomicUsize = AtomicUsize::new(0);
static WAS_USED: AtomicBool = AtomicBool::new(false);

pub struct Heap;

/// The length of a large block's mapping. Blocks of nearly the same size get the same, and so can follow each other.
fn mapped_length(layout: Layout) -> Option<usize> {
    let size = layout.size();
    (size >= LARGE && layout.align() <= PAGE).then(|| size.next_multiple_of(size.next_power_of_two() / 16))
}

fn succeeded(address: *mut libc::c_void) -> *mut u8 {
    if address == libc::MAP_FAILED { null_mut() } else { address.cast() }
}

/// Spares must not be what memory runs out for.
fn with_room(attempt: impl Fn() -> *mut u8) -> *mut u8 {
    Some(attempt()).filter(|block| !block.is_null()).unwrap_or_else(|| {
        drop_spares();
        attempt()
    })
}

fn map(length: usize) -> *mut u8 {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel picks the address, so no existing memory is affected.
    with_room(|| succeeded(unsafe { libc::mmap(null_mut(), length, access, kind, -1, 0) }))
}

/// Puts a mapping or null into the slot, and unmaps what was there. `spare` must begin with its length, and be unused.
unsafe fn put(slot: &AtomicPtr<usize>, spare: *mut usize) {
    let old = slot.swap(spare, AcqRel);
    if !old.is_null() {
        // SAFETY: the swap has made it this thread's alone.
        unsafe { libc::munmap(old.cast(), *old) };
    }
}

fn take_spare(length: usize) -> Option<*mut u8> {
    SPARES.iter().find_map(|slot| {
        let spare = Some(slot.swap(null_mut(), AcqRel)).filter(|spare| !spare.is_null())?;
        // SAFETY: the swap has made it this thread's alone.
        unsafe {
            if *spare == length {
                return Some(spare.cast());
            }
            put(slot, spare);
        }
        None
    })
}

fn drop_spares() {
    // SAFETY: null is allowed.
    SPARES.iter().for_each(|slot| unsafe { put(slot, null_mut()) });
}

/// Gives the spares back, unless a large block has been freed since the last call.
pub fn trim() {
    if !WAS_USED.swap(false, Relaxed) {
        drop_spares();
    }
}

// SAFETY: a block's layout alone says whose it is and how long its mapping, which is page-aligned and has one owner.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match mapped_length(layout) {
            Some(length) => take_spare(length).unwrap_or_else(|| map(length)),
            // SAFETY: the contract is the same.
            None => unsafe { System.alloc(layout) },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the contract is the same.
        mapped_length(layout).map_or_else(|| unsafe { System.alloc_zeroed(layout) }, map)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block that was made for this layout.
        unsafe {
            match mapped_length(layout) {
                None => System.dealloc(block, layout),
                Some(length) if length > LARGEST_SPARE => drop(libc::munmap(block.cast(), length)),
                Some(length) => {
                    block.cast::<usize>().write(length);
                    WAS_USED.store(true, Relaxed);
                    let free = SPARES.iter().find(|slot| slot.load(Relaxed).is_null());
                    put(free.unwrap_or_else(|| &SPARES[NEXT_SPARE.fetch_add(1, Relaxed) % SPARES.len()]), block.cast());
                }
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's block was made for `layout`, and `size` is valid with its alignment.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            match (mapped_length(layout), mapped_length(wanted)) {
                (None, None) => System.realloc(block, layout, size),
                (Some(old), Some(new)) => {
                    with_room(|| succeeded(libc::mremap(block.cast(), old, new, libc::MREMAP_MAYMOVE)))
                }
                _ => {
                    let moved = self.alloc(wanted);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // So every test of this crate tries it, from several threads.
    #[global_allocator]
    static HEAP: Heap = Heap;

    #[test]
    fn a_block_keeps_its_bytes_whichever_way_it_grows_or_shrinks() {
        let sizes = [100, LARGE - 1, LARGE, LARGE + 1, 3 * LARGE, LARGEST_SPARE + 1];
        for (from, to) in sizes.into_iter().flat_map(|from| sizes.map(|to| (from, to))) {
            let mut block = vec![7u8; from];
            block.reserve_exact(to.saturating_sub(from));
            block.resize(to, 7);
            block.shrink_to_fit();
            assert!(block == vec![7; to], "from {from} to {to}");
        }
    }

    #[test]
    fn zeros_are_not_taken_from_a_used_block() {
        drop(std::hint::black_box(vec![7u8; LARGE]));
        assert!(std::hint::black_box(vec![0u8; LARGE]).iter().all(|byte| *byte == 0));
    }
}
