//! Parts of GIOP that omniORB seldom uses, and the ways in which a connection ends.

use system_tests::wire::{CLOSE_CONNECTION, REPLY, Request};
use system_tests::{Lab, Mode, wait_until};

fn sync_with_server_is_answered_before_the_servant_runs_and_hides_its_exception(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("threaded_server", &[], "replicas = 2");
    let trial = server.start(mode);
    let mut wire = server.wire();
    for operation in ["no_such_operation", "pass_gate"] {
        let request = Request { is_sync_with_server: true, ..wire.request(operation, None) };
        wire.write(&request.bytes());
        let reply = wire.receive();
        assert_eq!((reply.kind, reply.id, reply.status, reply.body.len()), (REPLY, request.id, 0, 0), "{operation}");
    }
    lab.write("gate", "");
    assert_eq!(wire.get("total"), 1);
    trial.replace_all();
    assert_eq!(wire.get("total"), 1);
}
with_control!(sync_with_server_is_answered_before_the_servant_runs_and_hides_its_exception);

fn an_orb_that_never_answers_a_oneway_goes_on_serving(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("threaded_server", &[], "replicas = 2\nfault_timeout = '1s'");
    let trial = server.start(mode);
    let mut sender = server.wire();
    let oneway = Request { is_oneway: true, ..sender.request("bump", None) };
    sender.write(&oneway.bytes());
    wait_until("another client to see the oneway's effect", || server.wire().get("total") == 1);
    trial.replace_all();
    assert_eq!(sender.get("total"), 1);
}
with_control!(an_orb_that_never_answers_a_oneway_goes_on_serving);

fn an_ft_corba_retry_of_a_call_that_did_not_run_is_run(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("threaded_server", &[], "replicas = 2");
    let trial = server.start(mode);
    let attempt = || {
        let mut wire = server.wire();
        let request = Request { retry: Some(("client", 1)), ..wire.request("add_when_warm", Some(1)) };
        wire.exchange(&request)
    };
    assert_eq!([attempt(), attempt()], [Err("TRANSIENT".into()), Ok(1)]);
    trial.replace_all();
    if mode == Mode::Replicated {
        assert_eq!(attempt(), Ok(1), "now that it has run, a retry gets the same reply");
    }
    assert_eq!(server.wire().get("total"), 1);
}
with_control!(an_ft_corba_retry_of_a_call_that_did_not_run_is_run);

fn the_call_after_a_oneway_that_is_too_large_for_the_orb_does_not_both_fail_and_run(mode: Mode) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &["-ORBgiopMaxMsgSize", "8192"], "replicas = 2");
    let trial = counter.start(mode);
    let mut wire = counter.wire();
    let oneway = Request { is_oneway: true, ballast: 20_000, ..wire.request("append", Some(9)) };
    let call = wire.request("add", Some(1));
    wire.write(&[oneway.bytes(), call.bytes()].concat());
    let outcome = wire.try_receive().map_err(|error| error.to_string()).and_then(|reply| reply.result());
    let total = counter.wire().get("total");
    assert_eq!(total, outcome.clone().unwrap_or(0), "the call's outcome was {outcome:?}");
    trial.replace_all();
    assert_eq!(counter.wire().get("total"), total);
}
with_control!(the_call_after_a_oneway_that_is_too_large_for_the_orb_does_not_both_fail_and_run);

fn a_server_that_ends_a_connection_with_fclose_gives_its_client_end_of_stream(mode: Mode) {
    let lab = Lab::new();
    let server = lab.bare("threaded_server", &[], "replicas = 2");
    server.start(mode);
    let mut wire = server.wire();
    assert_eq!(wire.get("fclose"), 0);
    wire.await_close();
    assert_eq!(server.wire().call("add", 1), 1);
}
with_control!(a_server_that_ends_a_connection_with_fclose_gives_its_client_end_of_stream);

fn the_socket_is_closed_after_a_clients_close_connection(mode: Mode) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "replicas = 2");
    counter.start(mode);
    let mut wire = counter.wire();
    assert_eq!(wire.call("add", 1), 1);
    wire.write(&wire.dialect.header(CLOSE_CONNECTION, 0));
    wire.await_close();
    assert_eq!(counter.wire().call("add", 1), 2);
}
with_control!(the_socket_is_closed_after_a_clients_close_connection);

fn the_runtime_context_of_a_connections_first_request_reaches_a_replica_that_starts_from_a_checkpoint(mode: Mode) {
    const SENDING_CONTEXT_RUN_TIME: u32 = 6;
    let lab = Lab::new();
    let settings = "replicas = 2\nstate = 'checkpointable'\ncheckpoint.interval = '50ms'";
    let server = lab.bare("threaded_server", &[], settings);
    let trial = server.start(mode);
    let mut wire = server.wire();
    let contexts = vec![(SENDING_CONTEXT_RUN_TIME, b"a code base".to_vec())];
    let first = Request { contexts, ..wire.request("add", Some(1)) };
    assert_eq!(wire.exchange(&first), Ok(1));
    // A context that is restored is padded, so that the body keeps its alignment.
    assert_eq!(wire.get_text("runtime").trim_end_matches('\0'), "a code base");
    if mode == Mode::Replicated {
        let position = server.await_applied(2).position;
        server.await_status("a checkpoint after those calls", |status| {
            wire.call("add", 0);
            status.checkpoint >= position
        });
    }
    trial.replace_all();
    assert_eq!((wire.get_text("runtime").trim_end_matches('\0'), wire.get("total")), ("a code base", 1));
}
with_control!(the_runtime_context_of_a_connections_first_request_reaches_a_replica_that_starts_from_a_checkpoint);
