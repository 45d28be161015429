//! What the crate allocates. This is a binary of its own because it replaces the allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use giop::{Digest, Framer, Message, Types, Version};

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static FREED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system allocator unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        // SAFETY: the caller upholds the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        FREED.set(FREED.get() + layout.size());
        // SAFETY: the caller upholds the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes that `work` allocates, and the bytes that it frees.
fn measure(work: impl FnOnce()) -> (usize, usize) {
    let before = (ALLOCATED.get(), FREED.get());
    work();
    (ALLOCATED.get() - before.0, FREED.get() - before.1)
}

#[test]
fn parsing_reading_a_header_and_digesting_allocate_nothing() {
    let idl = "interface I { sequence<octet> echo(); };";
    let types = Types::parse(&["echo.idl"], &mut |name, _| Ok((name.into(), idl.into()))).unwrap();
    let sent = Message::request(Version::V1_2, 1, "key", "echo", None).with_context(13, &[1; 8]);
    let (bytes, reply) = (sent.bytes().clone(), Message::reply_to(&sent, Some(&[0; 100])));
    let (allocated, _) = measure(|| {
        let request = Message::parse(bytes).unwrap();
        assert_eq!((request.object_key(), request.context(13)), (Some(&b"key"[..]), Some(&[1; 8][..])));
        assert!(Digest::of(&reply, request.operation(), &types).is_typed());
        assert!(!reply.is_unknown_object());
    });
    assert_eq!(allocated, 0);
}

#[test]
fn a_length_field_reserves_no_memory() {
    let mut framer = Framer::new(usize::MAX);
    let (allocated, _) = measure(|| {
        framer.push(b"GIOP\x01\x02\x01\x00\x00\x00\x00\x40");
        framer.push(&[0; 20]);
    });
    assert_eq!(framer.buffered(), 32);
    assert!(allocated < 100, "{allocated}");
}

#[test]
fn memory_grows_in_step_with_a_message_that_trickles_in() {
    let message = Message::request(Version::V1_2, 1, "key", "echo", Some(&vec![0; 3 << 20]));
    let mut framer = Framer::new(usize::MAX);
    let (allocated, _) = measure(|| message.bytes().chunks(1000).for_each(|chunk| framer.push(chunk)));
    assert!(allocated <= 3 * message.bytes().len(), "{allocated}");
    assert_eq!(framer.pop(), Ok(Some(message)));
}

#[test]
fn an_idle_framer_holds_no_memory() {
    let mut framer = Framer::new(1 << 20);
    let (allocated, freed) = measure(|| {
        framer.push(include_bytes!("recordings/omniorb-1.2.server"));
        while framer.pop().unwrap().is_some() {}
    });
    assert!(allocated > 0);
    assert_eq!(allocated, freed);
}
