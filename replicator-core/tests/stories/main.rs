//! Sequences of events that are too rare for real processes or the simulator to meet.

mod joining;
mod limits;
mod stage;

use giop::{FtRequest, Message, context};
use knobs::{Policy, StateSource};
use replicator_core::CallId;
use replicator_core::replica::Exit;
use replicator_core::wire::Target;
use stage::{LINE, MAX_LINKS, Stage, exception, oneway, request};
use std::time::Duration;

const MOMENT: Duration = Duration::from_millis(150);

fn plain_server() -> Target {
    Target::Plain(([127, 0, 0, 1], 9).into())
}

fn with_concurrent_wait() -> Policy {
    Policy { concurrent: ["wait"].into_iter().collect(), ..Policy::default() }
}

fn retried(id: u32, operation: &str) -> Message {
    let name = FtRequest { client_id: b"client".to_vec(), retention_id: 1, expires: u64::MAX };
    request(id, operation).with_context(context::FT_REQUEST, &name.encode())
}

/// Replica 2 takes over from the dead replica 1, and has been told that `id` kills servers.
fn take_over_with_suspect(stage: &mut Stage, id: CallId) {
    stage.join(2);
    stage.kill(1);
    stage.actor(2).replica.suspect(id);
    stage.start(2);
}

#[test]
fn a_call_that_was_answered_is_not_set_aside_even_after_its_connection_has_closed() {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.answer(1);
    stage.close(conn);
    take_over_with_suspect(&mut stage, CallId { conn, number: 1 });
    assert_eq!(stage.working_on(2), ["deposit"]);
}

#[test]
fn a_deadly_concurrent_call_is_set_aside_although_a_later_one_was_answered() {
    let mut stage = Stage::new(with_concurrent_wait());
    let conn = stage.open();
    stage.send(conn, request(1, "wait"));
    stage.send(conn, request(2, "deposit"));
    stage.actor(1).given.pop_front();
    stage.answer(1);
    stage.pass(MOMENT);
    take_over_with_suspect(&mut stage, CallId { conn, number: 1 });
    assert_eq!(stage.working_on(2), ["deposit"]);
    stage.answer(2);
    assert_eq!(stage.delivered.iter().map(|(_, reply)| exception(reply)).collect::<Vec<_>>(), ["none", "INTERNAL"]);
}

#[test]
fn a_read_only_call_gets_its_outgoing_answer_although_its_client_has_left() {
    let mut stage = Stage::new(Policy { read_only: ["look"].into_iter().collect(), ..Policy::default() });
    let conn = stage.open();
    stage.send(conn, request(1, "look"));
    stage.call_out(1, plain_server());
    stage.close(conn);
    let (ticket, call) = stage.actor(1).dialed.remove(0);
    stage.actor(1).replica.dialed(ticket, Message::reply_to(&call, Some(b"42")).into_bytes());
    stage.settle();
    assert_eq!(stage.actor(1).returned[0].octets().unwrap(), &b"42"[..]);
}

#[test]
fn a_replica_whose_orb_drops_a_request_that_was_answered_does_not_join() {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.answer(1);
    stage.close(conn);
    stage.join(2);
    stage.start(2);
    stage.actor(2).replica.orb_closed(conn, false);
    stage.pass(MOMENT);
    assert!(matches!(&stage.actor(2).exit, Some(Exit::Refused(why)) if why.contains("request 1 ('deposit')")));
}

#[test]
fn a_retry_that_comes_while_the_original_runs_gets_its_reply_and_does_not_run() {
    let mut stage = Stage::new(with_concurrent_wait());
    let (first, second) = (stage.open(), stage.open());
    stage.send(first, retried(1, "wait"));
    stage.send(second, retried(5, "wait"));
    assert_eq!(stage.working_on(1), ["wait"]);
    stage.answer(1);
    stage.delivered.sort_by_key(|(conn, _)| *conn);
    let replies: Vec<_> = stage.delivered.iter().map(|(conn, reply)| (*conn, reply.request_id())).collect();
    assert_eq!(replies, [(first, Some(1)), (second, Some(5))]);
}

#[test]
fn a_retry_of_a_request_that_the_orb_dropped_does_not_run() {
    let mut stage = Stage::new(Policy::default());
    let (first, second) = (stage.open(), stage.open());
    stage.send(first, retried(1, "deposit"));
    stage.close(first);
    stage.actor(1).given.clear();
    stage.actor(1).replica.orb_closed(first, false);
    stage.pass(MOMENT);
    stage.send(second, retried(1, "deposit"));
    assert_eq!((stage.working_on(1).len(), exception(&stage.delivered[0].1).as_str()), (0, "COMM_FAILURE"));
}

#[test]
fn requests_are_not_given_again_when_the_orb_may_have_begun_one_of_them() {
    let mut stage = Stage::new(with_concurrent_wait());
    let conn = stage.open();
    stage.send(conn, request(1, "wait"));
    stage.send(conn, request(2, "wait"));
    stage.actor(1).replica.orb_closed(conn, true);
    stage.settle();
    assert_eq!(stage.working_on(1), ["wait", "wait"]);
}

#[test]
fn an_outgoing_call_that_the_orb_gives_up_holds_nothing_up_and_times_out_in_a_replay_too() {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, request(1, "relay"));
    stage.call_out(1, plain_server());
    stage.actor(1).replica.line_closed(LINE);
    stage.answer(1);
    assert_eq!(stage.delivered.len(), 1);
    stage.join(2);
    stage.start(2);
    stage.call_out(2, plain_server());
    assert!(stage.actor(2).returned.is_empty(), "its ORB gets the time to give up by itself");
    stage.pass(Duration::from_secs(1));
    assert_eq!((exception(&stage.actor(2).returned[0]).as_str(), stage.actor(2).dialed.len()), ("TIMEOUT", 0));
}

#[test]
fn a_call_back_to_a_client_that_has_left_fails() {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, oneway(1, "subscribe"));
    stage.close(conn);
    stage.call_out(1, Target::Client(conn));
    assert_eq!(exception(&stage.actor(1).returned[0]), "COMM_FAILURE");
}

#[test]
fn the_orb_is_given_no_more_connections_than_it_has_room_for() {
    let mut stage = Stage::new(Policy::default());
    for _ in 0..10 {
        let conn = stage.open();
        stage.send(conn, request(1, "deposit"));
        stage.answer(1);
    }
    assert_eq!((stage.delivered.len(), stage.actor(1).links), (10, MAX_LINKS));
}

#[test]
fn a_deadline_holds_on_a_connection_that_the_service_has_not_confirmed() {
    let deadlines = [("*".to_owned(), Duration::from_millis(100))].into_iter().collect();
    let mut stage = Stage::empty(Policy { deadlines, ..Policy::default() });
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.pass(MOMENT);
    assert_eq!(exception(&stage.delivered[0].1), "TIMEOUT");
}

/// Two active replicas have been given a request.
fn with_two_at_work() -> Stage {
    let mut stage = Stage::new(Policy::default());
    stage.join(2);
    stage.start(2);
    let conn = stage.open();
    stage.send(conn, request(1, "fetch"));
    stage
}

#[test]
fn a_small_reply_comes_from_whichever_replica_is_first() {
    let mut stage = with_two_at_work();
    stage.answer(2);
    assert_eq!(stage.delivered.len(), 1);
}

#[test]
fn a_large_reply_comes_from_a_follower_once_the_leader_is_late_or_dead() {
    let troubles: [fn(&mut Stage); 2] = [|stage| stage.pass(MOMENT), |stage| stage.kill(1)];
    for trouble in troubles {
        let mut stage = with_two_at_work();
        stage.answer_with(2, &[7; 100_000]);
        assert_eq!(stage.delivered.len(), 0);
        trouble(&mut stage);
        assert_eq!(stage.delivered.iter().map(|(_, it)| it.octets().unwrap().len()).collect::<Vec<_>>(), [100_000]);
    }
}

#[test]
fn a_backup_executes_no_request_that_a_checkpoint_has_replaced() {
    let mut stage = Stage::new(Policy { state: StateSource::Checkpointable, ..Policy::default() });
    stage.join(2);
    stage.start(2);
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.send(conn, request(2, "relay"));
    stage.set("style=cold-passive");
    stage.answer(1);
    stage.answer(1);
    stage.pass(Duration::from_secs(1));
    assert_eq!(stage.working_on(1), ["get_state"]);
    stage.answer(1);
    stage.answer(2);
    assert!(stage.actor(2).replica.report("bank").checkpoint > 0);
    assert_eq!(stage.working_on(2), [""; 0]);
}

#[test]
fn a_call_back_fails_whether_its_client_falls_silent_before_or_after() {
    let mut stage = Stage::new(Policy::default());
    let conn = stage.open();
    stage.send(conn, oneway(1, "subscribe"));
    stage.call_out(1, Target::Client(conn));
    stage.caller.fell_silent(conn);
    stage.settle();
    stage.call_out(1, Target::Client(conn));
    assert_eq!(stage.actor(1).returned.iter().map(exception).collect::<Vec<_>>(), ["COMM_FAILURE"; 2]);
}

#[test]
fn a_replica_that_comes_back_gets_the_checkpoint_that_it_missed_although_its_log_is_whole() {
    let mut stage = Stage::new(Policy { state: StateSource::Checkpointable, ..Policy::default() });
    stage.join(2);
    stage.start(2);
    let conn = stage.open();
    stage.send(conn, request(1, "deposit"));
    stage.answer(1);
    stage.answer(2);
    stage.pass(MOMENT);
    stage.pass(Duration::from_secs(1));
    stage.actor(2).replica.lost();
    stage.answer(1);
    let [leader, absent] = [1, 2].map(|number| stage.actor(number).replica.report("bank"));
    assert_eq!((absent.position, absent.checkpoint), (leader.position, 0));
    stage.show_view();
    assert!(leader.checkpoint > 0 && stage.actor(2).replica.report("bank").checkpoint == leader.checkpoint);
}
