//! The commands, as far as they need no running service.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use knobs::{Config, Policy};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use replicator_core::report::Report;
use serde_json::Value;
use tempfile::TempDir;

const BANK: &str = "run_dir = 'run'\n[service.bank]\nendpoint = '127.0.0.1:7001'\n";

struct Folder(TempDir);

struct Outcome {
    code: i32,
    out: String,
    err: String,
}

impl Folder {
    fn with(file: &str) -> Self {
        let folder = Self(tempfile::Builder::new().prefix("mead é ").tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        fs::write(folder.path("mead.toml"), file).unwrap();
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, mut command: Command) -> Outcome {
        command.current_dir(self.0.path()).env_remove("MEAD_CONFIG").env_remove("CLICOLOR_FORCE").stdin(Stdio::null());
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    /// A `mead` in this folder, with a file beside it in the place of the library.
    fn installed(&self, cache: &TempDir) -> Command {
        fs::hard_link(env!("CARGO_BIN_EXE_mead"), self.path("mead")).unwrap();
        fs::write(self.path("libmead.so"), "beside").unwrap();
        let mut command = Command::new(self.path("mead"));
        command.env("XDG_CACHE_HOME", cache.path());
        command
    }

    fn call(&self, words: &[&str]) -> Outcome {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mead"));
        command.args(words);
        self.run(command)
    }

    fn mead(&self, line: &str) -> Outcome {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    #[track_caller]
    fn fails(&self, line: &str, code: i32, message: &str) {
        let outcome = self.mead(line);
        assert!(
            outcome.code == code && outcome.err.contains(message),
            "mead {line}: {}, {}",
            outcome.code,
            outcome.err
        );
    }
}

/// A process that ends with the test.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

#[test]
fn a_wrong_call_or_file_exits_with_2_and_names_the_cause() {
    let folder = Folder::with(BANK);
    folder.fails("status bnak", 2, "did you mean \"bank\"");
    folder.fails("status --config absent.toml", 2, "absent.toml");
    folder.fails("run --service bnak -- true", 2, "did you mean \"bank\"");
    folder.fails("set bank style=activ", 2, "did you mean \"active\"");
    folder.fails("set bank style=voting replicas=2", 2, "3 or more");
    folder.fails("up", 2, "no `command`");
    folder.fails("restart bank", 2, "no `command`");
    folder.fails("profile bank -- true", 2, "no `command`");
    folder.fails("check --live bank", 2, "CLIENT");
    folder.fails("plan bank --svg plan.svg", 2, "scalability");
    folder.fails("drain no/such/host", 2, "unknown host");
    folder.fails("recover bank --force", 2, "one host");
    folder.fails("top", 2, "needs a terminal");
    Folder::with(&format!("{BANK}replcas = 2")).fails("apply", 2, "line 4, column 1");
}

#[test]
fn a_service_that_is_down_says_so_in_every_form_and_takes_no_command() {
    let folder = Folder::with(BANK);
    let [text, json, metrics] = ["status", "status --json", "status --prometheus"].map(|line| folder.mead(line));
    assert_eq!([text.code, json.code, metrics.code], [1; 3]);
    assert!(text.out.starts_with("bank: down"), "{}", text.out);
    assert_eq!(serde_json::from_str::<Value>(&json.out).unwrap()["services"][0]["state"], "down");
    assert!(metrics.out.contains("mead_up{service=\"bank\"} 0"));
    folder.fails("set bank replicas=2", 1, "not running");
    folder.fails("apply", 1, "not running");
}

#[test]
fn check_explains_the_file_and_warns_of_a_missing_program() {
    let outcome = Folder::with(&format!("{BANK}command = './absent'\nstyle = 'WARM_PASSIVE'")).mead("check");
    assert_eq!(outcome.code, 0);
    assert!(outcome.out.contains("warm-passive with 3 replicas"), "{}", outcome.out);
    assert!(outcome.err.contains("absent is not found"), "{}", outcome.err);
}

#[test]
fn idl_that_does_not_parse_is_refused_with_file_and_line() {
    let folder = Folder::with(&format!("{BANK}idl = 'bank.idl'"));
    fs::write(folder.path("bank.idl"), "interface Bank {\n  long balance(;\n};\n").unwrap();
    folder.fails("check", 2, "bank.idl:2");
}

#[test]
fn plan_gives_the_choices_as_a_table_as_json_and_as_a_picture() {
    let knob = "scalability = { max_latency = '7ms', max_bandwidth = '3MB/s', profile = 'bank.csv' }";
    let folder = Folder::with(&format!("{BANK}[service.bank.knobs]\n{knob}"));
    let rows = "1,active,3,1245.8,1.074\n1,active,4,1300,3.5\n9,active,3,9000,1\n";
    fs::write(folder.path("bank.csv"), format!("clients,style,replicas,latency_us,bandwidth_mb_s\n{rows}")).unwrap();
    let plan: Value = serde_json::from_str(&folder.mead("plan bank --json --svg plan.svg").out).unwrap();
    assert_eq!((&plan[0]["replicas"], &plan[1]["feasible"]), (&3.into(), &false.into()));
    assert!(fs::read_to_string(folder.path("plan.svg")).unwrap().contains("<title>active x4, 1 client</title>"));
    let table = folder.mead("plan bank").out;
    assert!(table.contains("0.268") && table.contains("active x4"), "{table}");
}

#[test]
fn reset_deletes_only_when_it_is_confirmed() {
    let folder = Folder::with(BANK);
    fs::create_dir_all(folder.path("mead-data/bank/replicas")).unwrap();
    folder.fails("reset bank", 2, "--yes");
    assert!(folder.path("mead-data/bank").exists());
    assert_eq!(folder.mead("reset bank --yes").code, 0);
    assert!(!folder.path("mead-data/bank").exists());
}

#[test]
fn init_finds_the_port_of_a_server_behind_a_wrapper_and_stops_it() {
    let folder = Folder::with(BANK);
    let server = "import os, socket, time\n\
                  listener = socket.create_server(('127.0.0.1', 0))\n\
                  open('seen', 'w').write(f'{os.getpid()} {listener.getsockname()[1]}')\n\
                  time.sleep(600)";
    fs::write(folder.path("server.py"), server).unwrap();
    folder.fails("init -- true", 2, "--force");
    let outcome = folder.call(&["init", "--force", "--timeout", "5min", "--", "sh", "-c", "python3 server.py; true"]);
    assert_eq!(outcome.code, 0, "{}", outcome.err);
    let seen = fs::read_to_string(folder.path("seen")).unwrap();
    let (pid, port) = seen.split_once(' ').unwrap();
    let service = Config::load(&folder.path("mead.toml")).unwrap().services.remove(0);
    assert_eq!(service.endpoints[0].to_string(), format!("127.0.0.1:{port}"));
    assert!(fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty());
}

#[test]
fn init_shows_the_output_of_a_server_that_exits_and_writes_nothing() {
    let folder = Folder::with(BANK);
    let outcome = folder.call(&["init", "--config", "new.toml", "--", "sh", "-c", "echo no licence; exit 3"]);
    assert_eq!(outcome.code, 1);
    assert!(outcome.err.contains("status 3") && outcome.err.contains("no licence"), "{}", outcome.err);
    assert!(!folder.path("new.toml").exists());
}

#[test]
fn a_port_that_something_else_holds_is_named_and_left_alone() {
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = holder.local_addr().unwrap().to_string();
    let folder = Folder::with(&format!("{}command = 'true'", BANK.replace("127.0.0.1:7001", &address)));
    folder.fails("gateway", 1, &address);
    folder.fails("profile bank --network host -- true", 1, "its port is taken");
}

#[test]
fn a_library_in_a_folder_with_spaces_gets_a_path_that_the_loader_can_read() {
    let (folder, cache) = (Folder::with(BANK), tempfile::tempdir().unwrap());
    let mut command = folder.installed(&cache);
    command.arg("lib-path");
    let path = folder.run(command).out;
    assert!(!path.contains(' '), "{path}");
    assert_eq!(fs::read_to_string(path.trim_end()).unwrap(), "beside");
}

#[test]
fn up_says_why_it_stops_what_an_earlier_supervisor_left_behind() {
    // All of 127/8 is loopback, so this run can have an address of its own.
    let [_, b, c, d] = std::process::id().to_be_bytes();
    let address = format!("127.{}.{c}.{d}:29001", 128 + b);
    let folder = Folder::with(&format!("{}command = 'true'\nreplicas = 1", BANK.replace("127.0.0.1:7001", &address)));
    let (home, cache) = (folder.path("mead-data/bank/replicas/a-1"), tempfile::tempdir().unwrap());
    fs::create_dir_all(&home).unwrap();
    let mut remains = Command::new("sh");
    remains.args(["-c", "echo; read -r _"]).env("MEAD_REPLICA_DIR", home).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut remains = Running(remains.spawn().unwrap());
    BufReader::new(remains.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();

    let mut command = folder.installed(&cache);
    command.args(["up", "--config"]).arg(folder.path("mead.toml")).env("MEAD_HOST", "a");
    let mut up = Running(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(up.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let told: Vec<_> = lines.filter(|line| line.contains("replica 1")).take(2).collect();
    assert_eq!(told[0], "mead: bank: adopted replica 1");
    assert!(told[1].starts_with("mead: bank: replica 1 was stopped: it was left by an earlier"), "{told:?}");
}

#[test]
fn the_manuals_reader_agrees_with_the_runtime_and_takes_the_current_slot() {
    let page = fs::read_to_string(in_repository("docs/status-file.md")).unwrap();
    let reader = page.split_once("```python\n").unwrap().1.split_once("```").unwrap().0;
    let report = Report { requests: 1042, ..Report::down("bank", &Policy::default()) };
    let (json, slot) = (serde_json::to_vec(&report).unwrap(), 4096_u32);
    let mut file =
        [&b"MEADSTAT"[..], &1_u32.to_le_bytes(), &slot.to_le_bytes(), &7_u64.to_le_bytes(), &[0; 40]].concat();
    // The other slot is as a killed writer would leave it.
    file.resize(64 + slot as usize, 0xff);
    file.extend([&(json.len() as u32).to_le_bytes()[..], &crc32fast::hash(&json).to_le_bytes(), &json].concat());

    let folder = Folder::with(BANK);
    folder.mead("status");
    fs::write(folder.path("run/bank.status"), file).unwrap();
    let mut python = Command::new("python3");
    python.args(["-c", reader, "run/bank.status"]);
    let read: Value = serde_json::from_str(&folder.run(python).out).unwrap();
    assert_eq!(read["requests"], 1042);
    assert_eq!(read, serde_json::from_str::<Value>(&folder.mead("status --json").out).unwrap()["services"][0]);
    for field in
        [&read, &read["setting"], &read["measurements"]].into_iter().flat_map(|it| it.as_object().unwrap().keys())
    {
        assert!(page.contains(&format!("`{field}`")), "the manual does not describe {field}");
    }
}

#[test]
fn the_manual_pages_and_the_operating_page_cover_every_command() {
    let (folder, page) = (Folder::with(BANK), fs::read_to_string(in_repository("docs/operating.md")).unwrap());
    assert_eq!(folder.mead("manual man").code, 0);
    let names: Vec<_> = fs::read_dir(folder.path("man")).unwrap().map(|it| it.unwrap().file_name()).collect();
    assert!(names.contains(&"mead-up.1".into()));
    for command in names.iter().filter_map(|name| name.to_str()?.strip_prefix("mead-")?.strip_suffix(".1")) {
        assert!(page.contains(&format!("`mead {command}")), "{command}");
    }
}

#[test]
fn the_packaged_example_is_valid() {
    assert_eq!(Config::load(&in_repository("packaging/mead.toml")).unwrap().warnings(), [""; 0]);
}
