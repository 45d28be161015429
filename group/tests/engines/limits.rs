//! The engines' limits in docs/limits.md. They are large, so they are ignored unless asked for.

use crate::bed::Bed;
use crate::lab::Lab;
use crate::member::{Member, until};
use group::{Error, MemberKind, Options};

#[test]
#[ignore = "needs about 17,000 descriptors"]
fn the_local_engine_admits_4064_callers() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
    }
    let bed = Bed::local();
    let options = Options { member_kind: MemberKind::Caller, ..bed.options.clone() };
    let _callers: Vec<_> = (0..4064).map(|n| group::open(&options).unwrap_or_else(|e| panic!("{n}: {e}"))).collect();
    let error = group::open(&options).err().unwrap();
    assert!(matches!(error, Error::Full { slots: 4064, .. }), "{error}");
}

#[test]
#[ignore = "takes long to join 120 members"]
fn corosync_admits_120_members() {
    let Some(lab) = Lab::shared("corosync") else { return };
    let bed = Bed::hosts(lab);
    let _members: Vec<Member> = (0..120).map(|_| bed.join(MemberKind::Caller)).collect();
    let mut last = bed.open(MemberKind::Caller);
    until([&mut last], |[last]| last.losses().iter().any(|why| why.contains("120 members")));
}

#[test]
#[ignore = "needs more than a gibibyte"]
fn a_member_that_leaves_a_gibibyte_unread_leaves_and_joins_again() {
    let bed = Bed::stand_in();
    let [mut sender, mut idle] = bed.readers();
    sender.engine.set_patience(crate::member::LIMIT);
    let first = idle.id();
    let mut sent = 0;
    while sender.members().contains(&first) {
        sent += 1;
        assert!(sent < 1100);
        sender.publish(sent, 1 << 20);
        until([&mut sender], |[sender]| sender.records.len() as u64 == sent);
    }
    assert!(sent >= 1024, "{sent}");
    until([&mut idle], |[idle]| idle.view.is_some() && idle.losses().iter().any(|why| why.contains("unread")));
}
