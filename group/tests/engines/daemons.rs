//! Cut networks and lost daemons, on real ones.

use crate::bed::Bed;
use crate::lab::Lab;
use crate::member::{Member, until};
use group::{MemberKind, Options, ViewCause};

fn sees(member: &Member, count: usize) -> bool {
    member.members().len() == count
}

/// All three publish, and all three get it.
fn exchange(members: &mut [Member; 3], number: u64) {
    until(members.each_mut(), |members| members.iter().all(|member| sees(member, 3)));
    members.iter_mut().for_each(|member| member.publish(number, 200_000));
    let has_all = |member: &&Member| member.records.iter().filter(|(_, got)| *got == number).count() == 3;
    until(members.each_mut(), |members| members.iter().all(has_all));
}

fn survives_faults(daemon: &'static str, name: &str) {
    let Some(lab) = Lab::up(daemon, 500) else { return };
    let bed = Bed::hosts(lab.clone()).signed();
    let mut members: [Member; 3] = bed.readers();
    let cause = |member: &Member| member.view.as_ref().unwrap().cause;
    exchange(&mut members, 0);

    lab.apply("cut", 3);
    until(members.each_mut(), |[a, b, c]| sees(a, 2) && sees(b, 2) && sees(c, 1));
    assert!(members.iter().all(|member| cause(member) == ViewCause::Network));
    members[0].publish(1, 10);
    members[2].publish(2, 10);
    until(members.each_mut(), |members| members.iter().all(|member| member.records.len() == 4));
    assert_eq!(members.each_ref().map(|member| member.records[3].1), [1, 1, 2]);
    lab.apply("heal", 3);
    exchange(&mut members, 3);
    assert!(members.iter().all(|member| cause(member) == ViewCause::Network));

    lab.apply("pause", 2);
    until(members.each_mut(), |[a, _, c]| sees(a, 2) && sees(c, 2));
    lab.apply("resume", 2);
    exchange(&mut members, 4);
    assert!(members.iter().all(|member| member.losses().is_empty()));

    lab.apply("kill", 1);
    until(members.each_mut(), |[a, b, c]| a.view.is_none() && sees(b, 2) && sees(c, 2));
    assert!(members[0].losses()[0].contains(name));
    assert_eq!(cause(&members[1]), ViewCause::Network);
    lab.apply("restart", 1);
    exchange(&mut members, 5);
}

#[test]
fn corosync_reports_a_cut_a_pause_and_a_kill_and_recovers() {
    survives_faults("corosync", "Corosync daemon");
}

#[test]
fn spread_reports_a_cut_a_pause_and_a_kill_and_recovers() {
    survives_faults("spread", "Spread daemon at 4803@127.0.0.1");
}

#[test]
fn one_process_holds_several_corosync_memberships_and_keeps_its_random_numbers() {
    unsafe extern "C" {
        safe fn srandom(seed: u32);
        safe fn random() -> std::ffi::c_long;
    }
    let Some(lab) = Lab::shared("corosync") else { return };
    srandom(7);
    let expected = [random(), random()];
    srandom(7);
    let first = random();

    let [bank, shop] = [(); 2].map(|()| Bed::hosts(lab.clone()).options);
    let caller = Options { member_kind: MemberKind::Caller, ..bank.clone() };
    let mut members = [bank, caller, shop].map(|options| lab.on(1, || Member::open(&options)));
    until(members.each_mut(), |[bank, caller, shop]| sees(bank, 2) && caller.view.is_some() && sees(shop, 1));
    members[1].publish(1, 10);
    members[2].publish(2, 10);
    until(members.each_mut(), |[bank, _, shop]| !bank.records.is_empty() && !shop.records.is_empty());
    assert_eq!(members[0].records, [(members[1].id(), 1)]);
    assert_eq!(members[2].records, [(members[2].id(), 2)]);
    assert_eq!([first, random()], expected);
}
