//! What only the `local` engine does.

use crate::bed::{Bed, WaitCell};
use crate::member::{LIMIT, Member, until};
use group::{Error, Hint, Kind, MemberKind, Options, Wake, Woken};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::thread::JoinHandleExt;
use std::path::PathBuf;
use std::time::Duration;

const ROUTINE: Option<Hint> = Some(Hint { channel: 1, serial: 0 });

fn channel(bed: &Bed) -> PathBuf {
    let WaitCell::Folder(dir) = &bed.cell else { unreachable!() };
    dir.path().join(format!("{}.channel", bed.options.group))
}

fn overwrite(bed: &Bed, file: &str, offset: u64, bytes: &[u8]) {
    std::fs::File::options().write(true).open(channel(bed).join(file)).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn a_stalled_reader_is_expelled_and_rejoins_with_the_same_descriptor_and_bell() {
    let bed = Bed::local();
    let [mut busy, mut stalled] = bed.readers();
    let (old_id, descriptor, bell) =
        (stalled.id(), stalled.engine.descriptor().as_raw_fd(), stalled.engine.bell().unwrap());
    busy.engine.set_patience(Duration::from_millis(50));
    (0..100).for_each(|number| busy.publish(number, 20_000));
    assert!(busy.engine.backlog() > 0);
    until([&mut busy], |[busy]| busy.records.len() == 100);
    assert!(!busy.members().contains(&old_id));

    until([&mut stalled], |[stalled]| !stalled.losses().is_empty() && stalled.view.is_some());
    assert!(stalled.losses()[0].contains("stopped reading") && stalled.records.is_empty());
    assert_ne!(stalled.id(), old_id);
    assert_eq!(stalled.engine.descriptor().as_raw_fd(), descriptor);
    assert!(bell.reserve(ROUTINE.unwrap()));
    busy.publish_hinted(100, 10, ROUTINE);
    assert!(bell.is_rung(1));
}

#[test]
fn a_reader_that_wants_no_waking_is_rung_before_it_holds_anyone_up() {
    let bed = Bed::local();
    let [mut reader] = bed.readers();
    let mut callers = [(); 8].map(|()| bed.join(MemberKind::Caller));
    reader.engine.set_wake(Wake::Never);
    // First one outbox fills, then the order itself.
    for (senders, length) in [(1, 10_000), (8, 0)] {
        until([&mut reader], |[reader]| reader.members().len() == 9 && !reader.is_readable());
        let mut number = 0;
        while !reader.is_readable() {
            callers[number % senders].publish_hinted(number as u64, length, ROUTINE);
            number += 1;
        }
        assert!(number > 1 && callers.iter().all(|caller| caller.engine.backlog() == 0));
    }
}

#[test]
fn a_full_order_holds_back_records_and_joins_until_the_reader_moves() {
    let bed = Bed::local();
    let [mut reader] = bed.readers();
    let [mut a, mut b] = [(); 2].map(|()| bed.join(MemberKind::Caller));
    for number in 0..15_000 {
        for caller in [&mut a, &mut b] {
            caller.engine.set_patience(LIMIT);
            caller.publish(number, 0);
        }
    }
    assert!(a.engine.backlog() > 0);
    let mut late = bed.open(MemberKind::Caller);
    late.engine.set_patience(LIMIT);
    assert_eq!(late.engine.poll(), None);
    until([&mut reader, &mut a, &mut b, &mut late], |[reader, .., late]| {
        reader.records.len() == 30_000 && late.view.is_some()
    });
    assert!(reader.numbers_from(a.id()).into_iter().eq(0..15_000));
}

#[test]
fn directs_and_records_take_turns() {
    let bed = Bed::local();
    let [mut a, mut b] = bed.readers();
    for number in 0..300 {
        a.publish(number, 0);
        a.send(b.id(), number, 0, None);
    }
    b.drain();
    assert_eq!(b.records.len(), b.directs.len());
}

#[test]
fn exec_ends_a_membership_and_fork_does_not_prolong_it() {
    let bed = Bed::local();
    let [mut reader] = bed.readers();
    for role in ["exec", "fork and exit"] {
        let views = reader.events.len();
        let mut child = bed.spawn(role, MemberKind::Reader);
        child.id();
        until([&mut reader], |[reader]| reader.events.len() == views + 2);
        assert_eq!(reader.members(), [reader.id()]);
    }
}

#[test]
fn a_dead_senders_files_stay_until_its_records_are_read() {
    let bed = Bed::local();
    let [mut reader] = bed.readers();
    let files = || std::fs::read_dir(channel(&bed)).unwrap().count();
    let alone = files();
    let mut caller = bed.join(MemberKind::Caller);
    caller.publish(0, 100);
    drop(caller);
    drop(bed.join(MemberKind::Caller));
    assert_eq!(files(), alone + 4);
    until([&mut reader], |[reader]| reader.records.len() == 1 && files() == alone);
}

#[test]
fn the_thirty_third_reader_is_refused_until_a_slot_is_free() {
    let bed = Bed::local();
    let mut readers: Vec<Member> = (0..32).map(|_| bed.open(MemberKind::Reader)).collect();
    assert!(matches!(group::open(&bed.options), Err(Error::Full { slots: 32, .. })));
    // The others never read, so they keep the slot from being reused until they are expelled.
    readers.pop();
    assert!(bed.join(MemberKind::Reader).members().len() < 32);
}

#[test]
fn another_layout_is_refused_while_in_use_and_replaced_afterwards() {
    let bed = Bed::local();
    let user = bed.join(MemberKind::Reader);
    overwrite(&bed, "table", 8, &99u32.to_le_bytes());
    let error = group::open(&bed.options).err().unwrap();
    assert!(matches!(error, Error::Version { found: 99, .. }) && error.to_string().contains("same MEAD"));
    overwrite(&bed, "table", 0, b"rubbish");
    assert!(matches!(group::open(&bed.options), Err(Error::Foreign(_))));
    drop(user);
    // A child that another test is just starting may hold the lock a moment longer.
    until([], |[]| group::open(&bed.options).is_ok());
}

#[test]
fn a_damaged_outbox_ends_the_membership_and_not_the_process() {
    let bed = Bed::local();
    let [mut reader] = bed.readers();
    let mut caller = bed.join(MemberKind::Caller);
    caller.publish(0, 100);
    overwrite(&bed, "32", 0, &vec![0xff; 200_000]);
    until([&mut reader], |[reader]| !reader.losses().is_empty() && reader.view.is_some());
    assert!(reader.losses()[0].contains("damaged") && reader.records.is_empty());
}

#[test]
fn files_get_the_mode_that_was_asked_for() {
    let mut bed = Bed::local();
    let Kind::Local { mode, .. } = &mut bed.options.kind else { unreachable!() };
    *mode = 0o660;
    let _member = bed.join(MemberKind::Reader);
    let modes = ["", "table", "0", "0.fifo"]
        .map(|file| channel(&bed).join(file).metadata().unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o770, 0o660, 0o660, 0o660]);
}

#[test]
fn a_name_that_would_leave_the_folder_is_refused() {
    let bed = Bed::local();
    assert!(matches!(group::open(&Options { group: "../x".into(), ..bed.options.clone() }), Err(Error::Name(_))));
}

#[test]
fn a_full_file_system_is_an_error() {
    if !crate::lab::is_root() {
        return;
    }
    let bed = Bed::local();
    let dir = std::ffi::CString::new(channel(&bed).parent().unwrap().to_str().unwrap()).unwrap();
    let on_small_file_system = || {
        let none = std::ptr::null();
        // SAFETY: the arguments are C strings or null, and the mounts are in this thread's own namespace.
        unsafe {
            assert_eq!(libc::unshare(libc::CLONE_NEWNS), 0);
            assert_eq!(libc::mount(none, c"/".as_ptr(), none, libc::MS_REC | libc::MS_PRIVATE, none.cast()), 0);
            let tmpfs = c"tmpfs".as_ptr();
            assert_eq!(libc::mount(tmpfs, dir.as_ptr(), tmpfs, 0, c"size=1500k".as_ptr().cast()), 0);
        }
        let [mut reader] = bed.readers();
        assert!(group::open(&bed.options).err().unwrap().to_string().contains("No space left"));
        reader.send(reader.id(), 0, 10, None);
        reader.publish(0, 10);
        until([&mut reader], |[reader]| reader.has_ignored("No space left") && reader.records.len() == 1);
    };
    std::thread::scope(|scope| drop(scope.spawn(on_small_file_system)));
}

#[test]
fn a_signal_handler_interrupts_a_wait() {
    extern "C" fn nothing(_: i32) {}
    let bed = Bed::local();
    let member = bed.join(MemberKind::Caller);
    let bell = member.engine.bell().unwrap();
    assert!(bell.reserve(ROUTINE.unwrap()));
    // SAFETY: the handler does nothing.
    unsafe { libc::signal(libc::SIGUSR2, nothing as *const () as usize) };
    let waiter = std::thread::spawn(move || bell.wait(1, Some(LIMIT)));
    until([], |[]| {
        // SAFETY: the thread has not been joined, so its id is valid.
        unsafe { libc::pthread_kill(waiter.as_pthread_t(), libc::SIGUSR2) };
        waiter.is_finished()
    });
    assert_eq!(waiter.join().unwrap(), Woken::Interrupted);
}

#[test]
fn own_threads_are_named_block_signals_and_run_the_hook() {
    thread_local!(static IS_MARKED: std::cell::Cell<bool> = false.into());
    group::thread::on_start(|| IS_MARKED.set(true));
    let status = || std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let (is_marked, inside) =
        group::thread::spawn("probe", 1 << 18, move || (IS_MARKED.get(), status())).unwrap().join().unwrap();
    assert!(is_marked && inside.contains("Name:\tmead-probe") && inside.contains("SigBlk:\tfffffffe7ffbfeff"));
    assert!(status().contains("SigBlk:\t0000000000000000"));
}
