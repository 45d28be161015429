//! Limits of docs/limits.md that would take minutes with real processes.

use crate::plain_server;
use crate::stage::{LINE, Stage, exception, request};
use giop::Message;
use knobs::{Policy, StateSource};
use replicator_core::replica::Exit;
use replicator_core::wire::{Control, Direct, Target};
use replicator_core::{CallId, Cause, Member, View};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn the_connections_of_a_caller_that_is_cut_off_are_closed_after_ten_minutes() {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.answer(1);
    stage.pass(SECOND);
    stage.actor(1).replica.view(View { me: Member(1), members: vec![Member(1)], network: true });
    let seconds = (1..1000).find(|_| {
        stage.pass(SECOND);
        stage.actor(1).links == 0
    });
    assert!((600..=615).contains(&seconds.unwrap()), "{seconds:?}");
}

/// The seconds after which a waiting client is reset, when the only replica has died.
fn patience(has_successor: bool) -> u64 {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.answer(1);
    if has_successor {
        stage.join(2);
    }
    stage.kill(1);
    stage.send(conn, request(2, "deposit"));
    stage.resets = Some(Vec::new());
    let step = SECOND / 4;
    let steps = (1..2000).find(|_| {
        stage.pass(step);
        stage.resets != Some(Vec::new())
    });
    steps.unwrap() / 4
}

#[test]
fn a_call_waits_30_seconds_for_no_replica_and_300_for_one_that_recovers() {
    assert_eq!((patience(false), patience(true)), (30, 300));
}

#[test]
fn the_status_has_the_last_16_notes() {
    let mut stage = Stage::new(Policy::default());
    (1..=17).for_each(|number| stage.actor(1).replica.note(format!("trouble {number}.")));
    let notes = stage.actor(1).replica.report("bank").notes;
    let has = |number| notes.iter().any(|note| note.contains(&format!("trouble {number}.")));
    assert_eq!(Vec::from_iter((1..=17).filter(|number| has(*number))), Vec::from_iter(2..=17));
}

/// What a new replica is first given, after this many requests have been set aside.
fn replayed_after_setting_aside(count: u64) -> Vec<String> {
    let mut stage = Stage::new(Policy::default());
    let conns: Vec<_> = (0..count).map(|_| stage.open()).collect();
    conns.iter().for_each(|conn| stage.send(*conn, request(1, "crash")));
    stage.join(2);
    stage.kill(1);
    conns.iter().for_each(|conn| stage.actor(2).replica.suspect(CallId { conn: *conn, number: 1 }));
    stage.start(2);
    (0..20).for_each(|_| stage.pass(SECOND / 10));
    assert_eq!((stage.delivered.len() as u64, stage.working_on(2).len()), (count, 0));
    stage.join(3);
    stage.start(3);
    stage.working_on(3)
}

#[test]
fn no_request_that_was_set_aside_is_replayed_however_many_there_are() {
    assert_eq!(replayed_after_setting_aside(1025), [""; 0]);
}

#[test]
fn a_checkpoint_keeps_4096_calls_of_the_start_up() {
    let mut stage = Stage::empty(Policy { state: StateSource::None, ..Policy::default() });
    let start_up = |stage: &mut Stage, number| {
        stage.join(number);
        let mut dialed = 0;
        for id in 0..4097 {
            stage.actor(number).replica.outgoing(LINE, plain_server(), Some(Cause::StartUp), request(id, "bind"));
            stage.settle();
            if let Some((ticket, call)) = stage.actor(number).dialed.pop() {
                dialed += 1;
                stage.actor(number).replica.dialed(ticket, Message::reply_to(&call, None).into_bytes());
                stage.settle();
            }
        }
        (0..310).for_each(|_| stage.pass(SECOND / 10));
        stage.start(number);
        let outcomes: Vec<_> = stage.actor(number).returned.iter().map(crate::exception).collect();
        (dialed, outcomes.iter().filter(|it| *it == "none").count(), outcomes.last().unwrap().clone())
    };
    assert_eq!(start_up(&mut stage, 1), (4097, 4097, "none".into()));
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.answer(1);
    (0..50).for_each(|_| stage.pass(SECOND / 10));
    assert!(stage.actor(1).replica.report("bank").checkpoint > 0);
    assert_eq!(start_up(&mut stage, 2), (0, 4096, "TRANSIENT".into()));
}

#[test]
fn a_replica_whose_set_state_takes_ten_minutes_is_refused() {
    let mut stage = Stage::empty(Policy { state: StateSource::Checkpointable, ..Policy::default() });
    let start = |stage: &mut Stage, number| {
        stage.join(number);
        stage.start(number);
    };
    let pass = |stage: &mut Stage| {
        stage.pass(SECOND / 4);
        while !stage.working_on(1).is_empty() {
            stage.answer(1);
        }
    };
    start(&mut stage, 1);
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    (0..20).for_each(|_| pass(&mut stage));
    start(&mut stage, 2);
    let steps = (1..4000).find(|_| {
        pass(&mut stage);
        stage.actor(2).exit.is_some()
    });
    assert!(matches!(&stage.actor(2).exit, Some(Exit::Refused(why)) if why.contains("set_state")));
    assert_eq!(steps.unwrap() / 4, 600);
}

#[test]
fn a_read_only_request_beyond_65536_that_wait_is_answered_once_it_is_sent_again() {
    let mut stage = Stage::new(Policy { read_only: ["look"].into_iter().collect(), ..Policy::default() });
    let conn = stage.open();
    // The first does not wait.
    (0..65_538).for_each(|id| stage.send(conn, request(id, "look")));
    while !stage.working_on(1).is_empty() {
        stage.answer(1);
    }
    assert_eq!(stage.delivered.len(), 65_537);
    stage.pass(SECOND);
    stage.answer(1);
    assert_eq!(stage.delivered.len(), 65_538);
}

#[test]
fn a_joiner_starts_again_once_512_mebibytes_of_records_wait_for_it() {
    let mut stage = Stage::new(Policy::default());
    stage.loses = |letter| matches!(letter, Direct::Welcome { .. });
    stage.join(2);
    let (joiner, record) = (&mut stage.actor(2).replica, Control::Note(" ".repeat(1 << 20)).encode().into_bytes());
    let count = (1..1000).find(|_| {
        joiner.record(Member(1), record.clone());
        joiner.poll().is_some()
    });
    assert_eq!(count, Some(512));
}

#[test]
fn a_full_connection_is_read_on_for_the_reply_to_a_callback_and_then_the_callback_fails() {
    let mut stage = Stage::new(Policy::default());
    let (conn, mut sent) = (stage.open(), 0);
    let mut fill = |stage: &mut Stage| {
        while !stage.caller.is_full(conn) {
            sent += 1;
            stage.send(conn, request(2 * sent, "deposit"));
        }
        sent
    };
    assert_eq!(fill(&mut stage), 256);
    stage.call_out(1, Target::Client(conn));
    stage.pass(SECOND);
    assert_eq!((fill(&mut stage), stage.actor(1).returned.len()), (4096, 0));
    stage.pass(2 * SECOND);
    assert_eq!(stage.actor(1).returned.iter().map(exception).collect::<Vec<_>>(), ["COMM_FAILURE"]);
    assert!(stage.actor(1).replica.report("bank").notes.iter().any(|note| note.contains("too many requests")));
}
