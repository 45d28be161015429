//! A new replica catches up with a service whose clients give it no rest.

use system_tests::{Crowd, Lab, wait_until};

/// The server is the bottleneck, and the joiner takes twice as long for a call as the others.
fn a_replica_joins_a_service_that_is_never_idle(settings: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("replicas = 2\ncheckpoint.interval = '100ms'\n{settings}"));
    counter.inject(None, "slow");
    counter.inject(None, "set_state_is_slow");
    lab.up();
    counter.await_strength();
    let crowd = Crowd::of(&counter, 4, &[]);
    wait_until("a log that takes a while to execute", || crowd.rounds() >= 600);
    counter.inject(None, "slower");
    counter.set("replicas=3");
    counter.await_ready(3);
    crowd.advance();
    let total = crowd.finish();
    assert_eq!(counter.wire().get("total"), total as i64);
}
for_each!(a_replica_joins_a_service_that_is_never_idle:
    from_the_log("state = 'replay'"),
    from_a_checkpoint_that_takes_many_intervals_to_load("state = 'checkpointable'"),
    as_a_backup("state = 'checkpointable'\nstyle = 'warm-passive'"));
