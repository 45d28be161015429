//! Processes that are killed or stopped at any instruction inside the `local` engine.

use crate::bed::Bed;
use crate::child::Child;
use crate::member::{LIMIT, Member, assert_one_stream, until};
use group::{Event, MemberId, MemberKind};
use std::collections::BTreeMap;
use std::time::Duration;

/// Each membership's records are 0, 1, 2 and so on, and lie between its join and its leave.
fn assert_no_gap_or_double(reader: &Member) {
    let (mut next, mut members) = (BTreeMap::<MemberId, u64>::new(), &Vec::new());
    let mut numbers = reader.records.iter();
    for event in &reader.events {
        match event {
            Event::View(view) => members = &view.members,
            Event::Record { from, .. } => {
                let expected = next.entry(*from).or_default();
                assert!(members.contains(from));
                assert_eq!(numbers.next(), Some(&(*from, *expected)));
                *expected += 1;
            }
            Event::Direct { .. } => {}
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn kills_and_stops_under_load_lose_double_and_tear_nothing() {
    let bed = Bed::local();
    let [mut a, mut b] = bed.readers();
    a.engine.set_patience(Duration::from_millis(50));
    let mut random = 0x2545_f491_4f6c_dd1d_u64;
    let mut below = |bound: u64| {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        ((random >> 33) % bound) as usize
    };
    let mut children = [MemberKind::Caller, MemberKind::Caller].map(|member_kind| bed.spawn("flood", member_kind));
    let mut advance = |count: usize| {
        let goal = a.records.len() + count;
        // The flood never lets a reader run dry, so they are served in turn rather than until they are empty.
        let deadline = std::time::Instant::now() + LIMIT;
        while a.records.len() < goal {
            assert!(std::time::Instant::now() < deadline, "the stream stalled");
            a.drain();
            b.drain();
        }
    };
    for round in 0..60 {
        advance(1 + below(40));
        let victim = below(2);
        if round % 3 == 0 {
            children[victim].stop();
            advance(20);
            children[victim].signal(libc::SIGCONT);
        } else {
            children[victim] = bed.spawn("flood", MemberKind::Caller);
        }
        if round % 10 == 0 {
            let reader = bed.spawn("flood", MemberKind::Reader);
            advance(1 + below(200));
            drop(reader);
        }
    }
    drop(children);
    until([&mut a, &mut b], |[a, b]| a.members().len() == 2 && a.stream().last() == b.stream().last());
    assert_one_stream(&[&a, &b]);
    assert_no_gap_or_double(&a);
}

/// Lets a child run up to `limit` instructions of its traced work, and says how many it ran.
fn step(child: &Child, limit: usize) -> usize {
    let stop_signal = || {
        let mut status = 0;
        // SAFETY: the pointer is valid for the call.
        assert_eq!(unsafe { libc::waitpid(child.pid(), &mut status, libc::__WALL) }, child.pid());
        libc::WSTOPSIG(status)
    };
    assert_eq!(stop_signal(), libc::SIGUSR1);
    let one_more = |_: &usize| {
        // SAFETY: the request takes no pointer.
        assert_eq!(unsafe { libc::ptrace(libc::PTRACE_SINGLESTEP, child.pid(), 0, 0) }, 0);
        stop_signal() == libc::SIGTRAP
    };
    (0..limit).take_while(one_more).count()
}

/// Halts a child at points spread over its work, then kills it. Gives the number of its records that arrived each time.
fn halt_at_each_point(role: &str, points: usize) -> Vec<usize> {
    let bed = Bed::local();
    let [mut a, mut b] = bed.readers();
    let mut own = 0;
    let mut halt = |limit| {
        let before = a.records.len() - own as usize;
        let child = bed.spawn(role, MemberKind::Reader);
        let steps = step(&child, limit);
        for is_alive in [true, false] {
            if !is_alive {
                child.signal(libc::SIGKILL);
            }
            a.publish(own, 100);
            own += 1;
            let (last, id) = (own - 1, a.id());
            until([&mut a, &mut b], |readers| readers.iter().all(|reader| reader.records.last() == Some(&(id, last))));
        }
        drop(child);
        let newcomer = bed.join(MemberKind::Caller);
        assert_eq!(newcomer.members(), [a.id(), b.id(), newcomer.id()]);
        let id = newcomer.id();
        until([&mut a, &mut b], |readers| {
            readers.iter().all(|reader| reader.members().len() == 3 && reader.members().contains(&id))
        });
        (steps, a.records.len() - own as usize - before)
    };
    let (total, arrived) = halt(usize::MAX);
    // Another run tries other instructions.
    let offset = std::process::id() as usize % (total / points).max(1);
    println!("{total} instructions, offset {offset}");
    let arrivals = (0..points).map(|point| halt(point * total / points + offset).1).chain([arrived]).collect();
    assert_one_stream(&[&a, &b]);
    assert_no_gap_or_double(&a);
    arrivals
}

#[test]
fn a_halt_inside_publish_leaves_the_record_whole_or_absent() {
    let arrivals = halt_at_each_point("step through publish", 24);
    assert!(arrivals.is_sorted() && arrivals[0] == 1 && arrivals.ends_with(&[2]), "{arrivals:?}");
}

#[test]
fn a_halt_inside_join_leaves_exact_views() {
    assert!(halt_at_each_point("step through join", 6).iter().all(|&records| records == 0));
}
