//! The contract of `Engine`, which every engine must keep.

use crate::bed::Bed;
use crate::lab::Lab;
use crate::member::{LIMIT, Member, assert_one_stream, until, wait_readable};
use group::{Event, Hint, MemberKind, ViewCause, Wake, Woken};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

const HUGE: usize = 20_000_000;

macro_rules! suite {
    ($($case:ident),* $(,)?) => {
        suite!(@on local, Some(Bed::local()), $($case),*);
        suite!(@on stand_in, Some(Bed::stand_in()), $($case),*);
        suite!(@on stand_in_signed, Some(Bed::stand_in().signed()), $($case),*);
        suite!(@on corosync, Lab::shared("corosync").map(|lab| Bed::hosts(lab).signed()), $($case),*);
        suite!(@on spread, Lab::shared("spread").map(|lab| Bed::hosts(lab).signed()), $($case),*);
    };
    (@on $engine:ident, $bed:expr, $($case:ident),*) => {
        mod $engine {
            use super::*;
            $(#[test]
            fn $case() {
                if let Some(bed) = $bed {
                    super::$case(&bed);
                }
            })*
        }
    };
}

suite!(
    concurrent_senders_give_one_order_that_keeps_each_senders,
    views_come_at_the_same_position_for_all,
    a_caller_publishes_and_gets_directs_but_no_records,
    directs_reach_only_their_receiver_in_order,
    huge_messages_arrive_whole_and_in_their_place,
    a_reader_that_joins_during_a_huge_record_gets_what_the_others_get,
    a_killed_process_leaves_the_view,
    a_stopped_receiver_delays_no_other,
    a_stopped_reader_does_not_stall_the_stream,
    what_is_flushed_before_leaving_arrives,
    each_record_makes_the_descriptor_readable_until_it_is_cleared,
    hints_wake_only_whom_they_should,
    a_small_stack_is_enough,
);

fn concurrent_senders_give_one_order_that_keeps_each_senders(bed: &Bed) {
    const EACH: u64 = 1500;
    let mut readers: [Member; 3] = bed.readers();
    std::thread::scope(|scope| {
        for reader in &mut readers {
            scope.spawn(|| {
                reader.engine.set_patience(LIMIT);
                (0..EACH).for_each(|number| reader.publish(number, (number as usize * 37) % 1500));
                until([reader], |[reader]| reader.records.len() as u64 == 3 * EACH);
            });
        }
    });
    assert_one_stream(&readers.each_ref());
    for sender in &readers {
        assert!(readers[0].numbers_from(sender.id()).into_iter().eq(0..EACH));
    }
}

fn views_come_at_the_same_position_for_all(bed: &Bed) {
    let [mut a, mut b] = bed.readers();
    let mut visitors = Vec::new();
    for round in 0..6 {
        a.publish(round, 10);
        let visitor = bed.open(if round % 2 == 0 { MemberKind::Caller } else { MemberKind::Reader });
        b.publish(round, 10);
        visitors.push(visitor);
        until([&mut a, &mut b], |[a, _]| a.members().len() == 2 + visitors.len());
    }
    let mut last = visitors.pop().unwrap();
    drop(visitors);
    a.publish(6, 10);
    until([&mut a, &mut b, &mut last], |[a, b, _]| {
        [a, b].iter().all(|one| one.records.len() == 13 && one.members().len() == 3)
    });
    until([&mut last], |[last]| last.stream().last() == a.stream().last());
    assert_one_stream(&[&a, &b, &last]);
    assert!(a.events.iter().all(|event| !matches!(event, Event::View(view) if view.cause == ViewCause::Network)));
}

fn a_caller_publishes_and_gets_directs_but_no_records(bed: &Bed) {
    let [mut a, mut b] = bed.readers();
    let mut caller = bed.join(MemberKind::Caller);
    assert!(caller.members().contains(&a.id()) && caller.members().contains(&b.id()));
    caller.publish(1, 100);
    a.publish(2, 100);
    until([&mut a, &mut b], |readers| readers.iter().all(|reader| reader.records.len() == 2));
    assert_eq!(a.numbers_from(caller.id()), [1]);
    assert!(a.members().contains(&caller.id()));

    a.send(caller.id(), 3, 100, None);
    until([&mut caller], |[caller]| !caller.directs.is_empty());
    assert_eq!(caller.directs, [(a.id(), 3)]);
    assert_eq!(caller.records, []);
}

fn directs_reach_only_their_receiver_in_order(bed: &Bed) {
    let [mut a, mut b, mut c] = bed.readers();
    for number in 0..1000 {
        a.send(b.id(), number, 1000, None);
    }
    a.send(a.id(), 7, 0, None);
    a.publish(0, 0);
    until([&mut a, &mut b, &mut c], |[a, b, c]| {
        b.directs.len() == 1000 && a.directs.len() == 1 && c.records.len() == 1
    });
    assert!(b.directs.iter().copied().eq((0..1000).map(|number| (a.id(), number))));
    assert_eq!(c.directs, []);
}

fn huge_messages_arrive_whole_and_in_their_place(bed: &Bed) {
    let [mut a, mut b] = bed.readers();
    let mut caller = bed.join(MemberKind::Caller);
    caller.engine.set_patience(LIMIT);
    for (number, length) in [10, HUGE, 10].into_iter().enumerate() {
        caller.publish(number as u64, length);
    }
    until([&mut a, &mut b, &mut caller], |[a, b, caller]| {
        a.records.len() == 3 && b.records.len() == 3 && caller.engine.backlog() == 0
    });
    assert_eq!(a.numbers_from(caller.id()), [0, 1, 2]);
    assert_one_stream(&[&a, &b]);

    a.send(caller.id(), 0, HUGE, None);
    a.send(caller.id(), 1, 10, None);
    until([&mut a, &mut caller], |[_, caller]| caller.directs.len() == 2);
    assert_eq!(caller.directs, [(a.id(), 0), (a.id(), 1)]);
}

fn a_reader_that_joins_during_a_huge_record_gets_what_the_others_get(bed: &Bed) {
    let [mut early] = bed.readers();
    let mut caller = bed.join(MemberKind::Caller);
    caller.engine.set_patience(LIMIT);
    caller.publish(0, 10);
    until([&mut early], |[early]| early.records.len() == 1);
    caller.publish(1, HUGE);
    caller.publish(2, 10);
    let mut late = bed.join(MemberKind::Reader);
    caller.publish(3, 10);
    let has_last = |reader: &Member| reader.records.last().is_some_and(|(_, number)| *number == 3);
    until([&mut early, &mut late, &mut caller], |[early, late, _]| has_last(early) && has_last(late));
    assert_eq!(early.numbers_from(caller.id()), [0, 1, 2, 3]);
    assert_one_stream(&[&early, &late]);
}

fn a_killed_process_leaves_the_view(bed: &Bed) {
    let [mut a, mut b] = bed.readers();
    for member_kind in [MemberKind::Reader, MemberKind::Caller] {
        let mut child = bed.spawn("serve", member_kind);
        let id = child.id();
        until([&mut a, &mut b], |readers| readers.iter().all(|reader| reader.members().contains(&id)));
        child.signal(libc::SIGKILL);
        until([&mut a, &mut b], |readers| readers.iter().all(|reader| !reader.members().contains(&id)));
        assert_eq!(a.view.as_ref().unwrap().cause, ViewCause::Process);
    }
    assert_one_stream(&[&a, &b]);
}

fn a_stopped_receiver_delays_no_other(bed: &Bed) {
    let [mut a, mut b] = bed.readers();
    a.engine.set_patience(2 * LIMIT);
    let mut child = bed.spawn("serve", MemberKind::Caller);
    let slow = child.id();
    until([&mut a], |[a]| a.members().contains(&slow));
    child.stop();
    for number in 0..500 {
        a.send(slow, number, 4000, None);
        a.send(b.id(), number, 10, None);
    }
    a.publish(0, 10);
    until([&mut a, &mut b], |[_, b]| b.directs.len() == 500 && b.records.len() == 1);
    assert!(b.members().contains(&slow));
}

fn a_stopped_reader_does_not_stall_the_stream(bed: &Bed) {
    let [mut a] = bed.readers();
    let mut child = bed.spawn("serve", MemberKind::Reader);
    let stopped = child.id();
    until([&mut a], |[a]| a.members().contains(&stopped));
    child.stop();
    a.engine.set_patience(Duration::from_millis(100));
    for number in 0..150 {
        a.publish(number, 10_000);
        until([&mut a], |[a]| a.records.len() as u64 > number);
    }
    assert_eq!(a.losses(), [""; 0]);
}

fn what_is_flushed_before_leaving_arrives(bed: &Bed) {
    let [mut reader] = bed.readers();
    let mut caller = bed.join(MemberKind::Caller);
    let id = caller.id();
    (0..20).for_each(|number| caller.publish(number, 100));
    drop(caller);
    until([&mut reader], |[reader]| reader.records.len() == 20 && !reader.members().contains(&id));
    assert!(matches!(reader.events.last(), Some(Event::View(_))));
}

/// Brings a reader and a caller to rest, with the reader's descriptor not readable.
fn quiet_pair(bed: &Bed) -> (Member, Member) {
    let [mut reader] = bed.readers();
    let mut caller = bed.join(MemberKind::Caller);
    caller.publish(0, 10);
    until([&mut reader], |[reader]| reader.records.len() == 1 && !reader.is_readable());
    (reader, caller)
}

fn each_record_makes_the_descriptor_readable_until_it_is_cleared(bed: &Bed) {
    let (mut reader, mut caller) = quiet_pair(bed);
    let descriptor = reader.engine.descriptor().as_raw_fd();
    assert!(group::descriptor::is_kept(descriptor));
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::fcntl(descriptor, libc::F_GETFD) }, libc::FD_CLOEXEC);
    for number in 1..50 {
        caller.publish(number, 10);
        assert_eq!(wait_readable(&[&reader], LIMIT), [true]);
        until([&mut reader], |[reader]| reader.records.len() as u64 > number && !reader.is_readable());
    }
}

/// Takes the next record without looking at the descriptor, as a member that polls anyway does.
fn fetch(reader: &mut Member) {
    let (deadline, before) = (Instant::now() + LIMIT, reader.records.len());
    while reader.records.len() == before {
        assert!(Instant::now() < deadline);
        reader.drain();
        std::thread::yield_now();
    }
}

fn hints_wake_only_whom_they_should(bed: &Bed) {
    let (mut reader, mut caller) = quiet_pair(bed);
    let bell = reader.engine.bell().unwrap();
    let hint = |channel, serial| Hint { channel, serial };

    // Each stage's silence is checked after the next one has been heard, so no late wake-up can slip through.
    assert!(bell.reserve(hint(1, u32::MAX)) && !bell.reserve(hint(1, 0)) && bell.reserve(hint(2, 0)));
    caller.publish_hinted(1, 10, Some(hint(1, u32::MAX - 1)));
    caller.publish_hinted(2, 10, Some(hint(2, 0)));
    assert_eq!(bell.wait(2, Some(LIMIT)), Woken::Rung);
    assert!(!bell.is_rung(1), "an earlier serial woke the waiter");
    reader.engine.clear();
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(bell.wait(1, Some(LIMIT)), Woken::Rung));
        caller.publish_hinted(3, 10, Some(hint(1, 0)));
    });
    [1, 2].into_iter().for_each(|channel| bell.release(channel));
    reader.drain();
    assert_eq!(reader.records.len(), 4);

    reader.engine.set_wake(Wake::Waiters);
    assert!(bell.reserve(hint(2, 0)));
    caller.publish_hinted(4, 10, Some(hint(1, 0)));
    caller.publish_hinted(5, 10, Some(hint(2, 0)));
    assert_eq!(bell.wait(2, Some(LIMIT)), Woken::Rung);
    bell.release(2);
    reader.drain();

    reader.engine.set_wake(Wake::Never);
    assert!(bell.reserve(hint(2, 0)));
    caller.publish_hinted(6, 10, Some(hint(2, 0)));
    fetch(&mut reader);
    assert!(!reader.is_readable(), "a hinted record rang the descriptor");
    caller.publish(7, 10);
    until([&mut reader], |[reader]| reader.records.len() == 8);
    assert_eq!(bell.wait(2, Some(Duration::ZERO)), Woken::TimedOut);
    bell.ring(2);
    assert_eq!(bell.wait(2, None), Woken::Rung);

    reader.engine.set_wake(Wake::Always);
    caller.publish_hinted(8, 10, Some(hint(1, 0)));
    until([&mut reader], |[reader]| reader.records.len() == 9);

    let bell = caller.engine.bell().unwrap();
    assert!(bell.reserve(hint(9, 5)));
    reader.send(caller.id(), 0, 10, Some(hint(9, 5)));
    assert_eq!(bell.wait(9, Some(LIMIT)), Woken::Rung);
}

fn a_small_stack_is_enough(bed: &Bed) {
    let work = || {
        let [mut reader] = bed.readers();
        reader.publish(0, 300_000);
        reader.send(reader.id(), 0, 300_000, None);
        until([&mut reader], |[reader]| reader.records.len() == 1 && reader.directs.len() == 1);
    };
    std::thread::scope(|scope| {
        drop(std::thread::Builder::new().stack_size(64 * 1024).spawn_scoped(scope, work).unwrap())
    });
}
