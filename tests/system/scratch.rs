//! Commands that try a server out on scratch replicas.

use system_tests::paths::{files_in, text};
use system_tests::{Lab, Output, Service, assert_contains};

fn check_live(service: &Service, script: &str) -> Output {
    let (client, address) = (text(&service.client), service.address());
    service.lab.mead(&["check", "--live", &service.name, "--", "sh", "-ec", script, &client, &address])
}

#[test]
fn check_live_passes_a_server_that_can_be_replicated() {
    let lab = Lab::new();
    let inventory = lab.inventory("state = 'checkpointable'");
    check_live(&inventory, r#""$0" "$1" load bolts --calls 50"#).success();
    assert_eq!(lab.pids(), [0; 0]);
    assert!(files_in(&lab.path("data")).is_empty(), "the service's own data is not touched");
}

#[test]
fn check_live_reports_replies_that_differ() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    check_live(&counter, r#""$0" "$1" add 1; "$0" "$1" real_process_id; "$0" "$1" add 1"#)
        .fails(1, &["real_process_id"]);
}

#[test]
fn check_live_reports_shared_files_and_sockets_that_are_not_giop() {
    let lab = Lab::new();
    let counter = lab.counter("counter", &[], "");
    let listener = lab.listener();
    let port = listener.local_addr().unwrap().port();
    let output = check_live(&counter, &format!(r#""$0" "$1" misbehave {port}"#));
    let all = output.stdout + &output.stderr;
    assert_contains(&all, "shared-journal.txt");
    assert_contains(&all, &format!("127.0.0.1:{port}"));
}

fn profile(bank: &Service) {
    let options = "profile bank --clients 1,2 --styles active,warm-passive --replicas 2 --duration 300ms --";
    let client = [&text(&bank.client), &bank.address(), "load", "account{client}", "--calls", "1000000"];
    bank.lab.mead(&options.split(' ').chain(client).collect::<Vec<_>>()).success();
}

#[test]
fn profile_writes_a_file_from_which_plan_chooses() {
    let lab = Lab::new();
    let bank = lab.bank("");
    profile(&bank);
    let csv = lab.read("bank.csv");
    assert!(csv.lines().any(|line| line == "clients,style,replicas,latency_us,bandwidth_mb_s"), "{csv}");
    for row in ["1,active,2,", "2,active,2,", "1,warm-passive,2,", "2,warm-passive,2,"] {
        let figures = csv.lines().find_map(|line| line.strip_prefix(row)).unwrap_or_else(|| panic!("{row} in {csv}"));
        assert!(figures.split(',').all(|figure| figure.parse::<f64>().unwrap() > 0.0), "{csv}");
    }

    bank.configure("knobs.scalability = { max_latency = '10s', max_bandwidth = '10GB/s', profile = 'bank.csv' }");
    let plan = lab.mead(&["plan", "bank", "--json", "--svg", "plan.svg"]).success();
    let rows: Vec<serde_json::Value> = serde_json::from_str(&plan).unwrap();
    assert!(rows.len() == 2 && rows.iter().all(|row| row["feasible"] == true), "{plan}");
    assert_contains(&lab.read("plan.svg"), "<svg");

    let from_a_spreadsheet =
        format!("\u{feff}Bank\r\n\r\n{}", csv.replace(',', ";").replace('.', ",").replace('\n', "\r\n"));
    lab.write("bank.csv", from_a_spreadsheet.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(lab.mead(&["plan", "bank", "--json"]).success(), plan);
    lab.write("bank.csv", "clients,style,replicas,latency_us,bandwidth_mb_s\n1,active,2,,3\n");
    lab.mead(&["plan", "bank"]).fails(2, &["bank.csv", "line 2", "column"]);
}

#[test]
fn profile_never_touches_the_live_service() {
    if !system_tests::is_root() {
        return;
    }
    let lab = Lab::new();
    let bank = lab.bank("replicas = 2");
    lab.up();
    let replicas = bank.await_ready(2).ready();
    bank.call(&["deposit", "shared", "5"]);
    profile(&bank);
    assert_eq!(bank.call(&["balance", "shared"]), "5");
    assert_eq!(bank.status().ready(), replicas);
}

#[test]
fn init_writes_a_file_with_which_the_server_is_replicated() {
    let lab = Lab::new();
    let bank = lab.bank("");
    std::fs::remove_file(lab.path("mead.toml")).unwrap();
    lab.mead(
        &["init", "--service", "bank", "--"]
            .into_iter()
            .chain(bank.command.iter().map(String::as_str))
            .collect::<Vec<_>>(),
    )
    .success();
    lab.write("mead.toml", format!("run_dir = 'run'\n{}", lab.read("mead.toml")));
    lab.up();
    bank.await_strength();
    assert_eq!(bank.call(&["deposit", "savings", "5"]), "5");
}
