//! Replicas die, and clients notice nothing.

use system_tests::wire::{REQUEST, Wire};
use system_tests::{Crowd, Lab, Load, Route, Service, assert_contains, paths, wait_until};

#[test]
fn the_books_balance_while_mead_up_replaces_every_replica() {
    let lab = Lab::new();
    let bank = lab.bank("");
    lab.up();
    bank.await_ready(3);
    let account = bank.call(&["open", "savings"]);
    let before = bank.call(&["describe", &account]);
    assert_contains(&before, "savings ÅΩ€銀");

    let crowd = Crowd::of(&bank, 4, &["--wide", "--rate", "500"]);
    bank.replace_all(|| crowd.advance());
    let total = crowd.finish();

    assert_eq!(bank.call(&["balance", "shared"]), total.to_string());
    assert_eq!(bank.call(&["describe", &account]), before, "the reference, timestamp and wide string have lasted");
}

#[test]
fn the_books_balance_while_replicas_are_replaced_by_hand() {
    let lab = Lab::new();
    let bank = lab.bank("");
    let replicas = bank.start_replicas(3);
    let crowd = Crowd::by(&bank, &[Route::Library; 3], &["--wide", "--rate", "500"]);
    for replica in replicas {
        replica.kill();
        crowd.advance();
        bank.start_replicas(1);
    }
    let total = crowd.finish();
    assert_eq!(bank.try_call(Route::Library, &["balance", "shared"]).success(), total.to_string());
}

#[test]
fn a_successor_takes_the_port_of_a_replica_that_dies() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    counter.start_replicas(3);
    for total in 1..=2 {
        counter.await_port();
        assert_eq!(counter.wire().call("add", 1), total);
        let [holder] = counter.port_holders()[..] else { panic!("not exactly one replica holds the port") };
        system_tests::kill(holder);
    }
    counter.await_port();
    assert_eq!(counter.wire().get("total"), 2);
}

fn kill_whoever_answers_three_times(service: &Service, go_on: impl Fn()) {
    for _ in 0..3 {
        service.replace(service.await_strength().answering().pid);
        go_on();
    }
}

fn survives_three_kills(style: &str, state: &str) {
    let lab = Lab::new();
    let bank = lab.bank(&format!("style = '{style}'\nstate = '{state}'\ncheckpoint.interval = '100ms'"));
    lab.up();
    bank.await_strength();
    // At full speed, each replay would be several times as long as the last.
    let crowd = Crowd::of(&bank, 3, if state == "replay" { &["--wide", "--rate", "500"] } else { &["--wide"] });
    kill_whoever_answers_three_times(&bank, || crowd.advance());
    let total = crowd.finish();
    assert_eq!(bank.call(&["balance", "shared"]), total.to_string());
    assert_eq!(bank.status().style, style);
}

fn a_replayed_service_survives_three_kills(style: &str) {
    survives_three_kills(style, "replay");
}
in_every_style!(a_replayed_service_survives_three_kills);

fn a_checkpointed_service_survives_three_kills(style: &str) {
    survives_three_kills(style, "checkpointable");
}
in_every_style!(a_checkpointed_service_survives_three_kills);

fn a_stateless_service_survives_three_kills(style: &str) {
    let lab = Lab::new();
    let bank = lab.bank(&format!("style = '{style}'\nstate = 'none'"));
    lab.up();
    bank.await_strength();
    let start = |route| Load::start(&bank, &mut bank.client(route, &["load", "nobody", "--stateless"]));
    let loads = [Route::Library, Route::Port, Route::Port].map(start);
    kill_whoever_answers_three_times(&bank, || loads.iter().for_each(Load::advance));
    loads.iter().for_each(|load| _ = load.finish());
    assert_eq!(paths::files_in(&lab.path("data/bank")).iter().find(|file| is_log(file)), None);
}
in_every_style!(a_stateless_service_survives_three_kills);

fn is_log(file: &std::path::Path) -> bool {
    file.file_name().unwrap().to_string_lossy().starts_with("log-")
}

fn a_request_that_crashes_the_server_is_set_aside(style: &str, state: &str) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], &format!("style = '{style}'\nstate = '{state}'"));
    lab.up();
    counter.await_strength();
    let crowd = Crowd::of(&counter, 2, &["--rate", "200"]);

    let mut wire = counter.wire();
    let exception = wire.try_call("crash", None).unwrap_err();
    assert!(exception.chars().all(|it| it.is_ascii_uppercase() || it == '_'), "no system exception: {exception}");
    counter.await_status("the request to be shown", |status| status.set_aside == ["crash"]);
    counter.await_strength();
    crowd.advance();
    // A replica that replays the log passes over the request.
    counter.replace_all(|| ());
    let total = crowd.finish();
    assert_eq!(wire.get("total"), total as i64);
}
for_each!(a_request_that_crashes_the_server_is_set_aside:
    active("active", "replay"), semi_active("semi-active", "checkpointable"), voting("voting", "replay"),
    warm_passive("warm-passive", "checkpointable"), cold_passive("cold-passive", "replay"));

fn a_crashing_call_costs_the_next_one_nothing(settings: &str, is_oneway: bool) {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], settings);
    lab.up();
    counter.await_strength();
    let mut wire = counter.wire();
    let mut crash = wire.request("crash", None);
    crash.is_oneway = is_oneway;
    wire.write(&crash.bytes());
    assert!(is_oneway || wire.receive().status == 2, "no system exception");
    assert_eq!(wire.call("add", 1), 1);
    counter.await_strength();
}
for_each!(a_crashing_call_costs_the_next_one_nothing:
    if_it_is_oneway("", true),
    if_it_is_read_only("read_only = ['crash']", false),
    if_it_is_concurrent("concurrent = ['crash']", false),
    if_there_is_no_state("state = 'none'\nstyle = 'semi-active'", false));

#[test]
fn clients_that_are_killed_in_mid_call_leave_the_channel_usable() {
    let lab = Lab::new();
    let bank = lab.bank("state = 'checkpointable'");
    lab.up();
    let replicas = bank.await_ready(3).ready();
    let crowd = Crowd::of(&bank, 2, &["--rate", "500"]);
    for _ in 0..15 {
        Load::start(&bank, &mut bank.client(Route::Library, &["load", "victim", "--stateless"])).process.kill();
    }
    crowd.advance();
    crowd.finish();
    assert_eq!(bank.status().ready(), replicas);
}

/// Calls an operation of the name service's iterator that takes nothing.
fn next_binding(wire: &mut Wire, iterator: &[u8]) -> String {
    let mut request = wire.request("next_one", None);
    request.key = iterator.to_vec();
    wire.write(&request.bytes());
    let reply = wire.receive();
    assert_eq!((reply.status, reply.body[0]), (0, 1), "the iterator has no next binding: {reply:?}");
    // After the result, the count of the name's components and the length of the first.
    String::from_utf8_lossy(reply.body[12..].split(|byte| *byte == 0).next().unwrap()).into_owned()
}

/// Has the root context put all its bindings into an iterator, and returns that object's key.
fn open_iterator(wire: &mut Wire) -> Vec<u8> {
    // The argument is an `unsigned long`, so half of the `long long` goes.
    let request = wire.request("list", Some(0)).bytes();
    let body = &request[12..request.len() - 4];
    wire.write(&[&wire.dialect.header(REQUEST, body.len() as u32), body].concat());
    let body = wire.receive().body;
    let host = b"127.0.0.1\0";
    let at = body.windows(host.len()).position(|window| window == host).unwrap() + host.len() + 2;
    let length = u32::from_le_bytes(body[at..at + 4].try_into().unwrap()) as usize;
    body[at + 4..][..length].to_vec()
}

#[test]
fn omninames_keeps_contexts_and_iterators_while_every_replica_is_replaced() {
    let lab = Lab::new();
    let names = lab.names("");
    lab.up();
    names.await_ready(3);
    for context in ["east", "north", "south", "west", "east/harbour"] {
        names.nameclt(&["bind_new_context", context]);
    }
    let harbour = names.nameclt(&["resolve", "east/harbour"]);
    let mut wire = names.wire();
    let iterator = open_iterator(&mut wire);

    let mut seen = vec![next_binding(&mut wire, &iterator)];
    names.replace_all(|| {
        seen.push(next_binding(&mut wire, &iterator));
        names.nameclt(&["bind_new_context", &format!("east/harbour/pier{}", seen.len())]);
    });

    assert_eq!(seen, ["east", "north", "south", "west"]);
    assert_eq!(names.nameclt(&["resolve", "east/harbour"]), harbour);
    assert_eq!(names.nameclt(&["-ior", &harbour, "list"]), "pier2/\npier3/\npier4/");
}

#[test]
fn an_sqlite_table_stays_equal_in_all_replicas_through_crashes() {
    let lab = Lab::new();
    let inventory = lab.inventory("state = 'checkpointable'\ncheckpoint.interval = '200ms'");
    lab.up();
    inventory.await_ready(3);
    let crowd = Crowd::of(&inventory, 3, &[]);
    inventory.replace_all(|| crowd.advance());
    let total = crowd.finish();
    let table = inventory.call(&["dump"]);
    assert_contains(&table, &format!("shared {total} "));

    let read = "import sqlite3, sys\n\
        for row in sqlite3.connect(sys.argv[1]).execute('SELECT * FROM stock ORDER BY item'): print(*row)";
    let status = inventory.await_ready(3);
    wait_until("every replica to apply every call", || {
        let status = inventory.status();
        status.replicas.iter().all(|replica| replica.applied == status.requests)
    });
    for pid in status.ready() {
        let open = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
        let database = open.filter_map(|fd| fd.path().read_link().ok()).find(|path| path.ends_with("inventory.db"));
        assert_eq!(lab.run(lab.command("python3").args(["-c", read]).arg(database.unwrap())).success(), table);
    }
}
