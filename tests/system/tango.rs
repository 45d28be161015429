//! Debian's Tango test device, with a Python client on the same host and the transports that Tango chooses.

use system_tests::paths::{source, text};
use system_tests::{Lab, Mode, Process, Service, wait_for};

/// Tango looks up the names of the host's addresses. With this, glibc asks no name server.
const NO_DNS: &str = "RES_OPTIONS=attempts:0";

fn device(lab: &Lab) -> Service<'_> {
    let sockets = format!("ORBunixTransportDirectory={}", text(lab.path("sockets")));
    let logs = format!("TANGO_LOG_PATH={}", text(lab.path("logs")));
    let server = "/usr/lib/tango/TangoTest t -nodb -dlist sys/tg_test/1 -ORBendPoint giop:tcp:127.0.0.1:{port}";
    let command = [vec!["env", NO_DNS, &sockets, &logs], server.split(' ').collect()].concat();
    Service { object_key: "sys/tg_test/1".into(), ..lab.service("device", &command, "") }
}

struct Client {
    process: Process,
    commands: usize,
}

impl Client {
    fn of(device: &Service) -> Self {
        let mut command = device.lab.command("env");
        command.args([NO_DNS, "/usr/bin/python3"]).arg(source("tests/programs/tango_client.py"));
        Self { process: device.lab.spawn(command.arg(device.port.to_string())), commands: 0 }
    }

    fn send(&mut self, command: &str) {
        self.commands += 1;
        self.process.write_input(&format!("{command}\n"));
    }

    #[track_caller]
    fn receive(&self) -> i64 {
        let label = format!("answer {}: ", self.commands);
        self.process.await_output(&label);
        wait_for("a whole line", || self.process.stdout().split_once(&label)?.1.split_once('\n')?.0.parse().ok())
    }

    #[track_caller]
    fn ask(&mut self, command: &str) -> i64 {
        self.send(command);
        self.receive()
    }
}

fn a_written_attribute_is_kept_while_every_replica_is_replaced(mode: Mode) {
    let lab = Lab::new();
    let device = device(&lab);
    let trial = device.start(mode);
    let mut client = Client::of(&device);
    for value in [41, 42] {
        assert_eq!(client.ask(&format!("write {value}")), value);
        trial.replace_all();
        assert_eq!(client.ask("read"), value);
    }
    assert_eq!(Client::of(&device).ask("read"), 42);
}
with_control!(a_written_attribute_is_kept_while_every_replica_is_replaced);

#[test]
fn a_written_attribute_is_kept_through_a_stop_under_load_and_a_new_start() {
    let lab = Lab::new();
    let device = device(&lab);
    let trial = device.start(Mode::Replicated);
    let mut client = Client::of(&device);
    client.send("load");
    client.process.await_output("under load");
    trial.stop();
    let acknowledged = client.receive();

    let trial = device.start(Mode::Replicated);
    let mut client = Client::of(&device);
    let kept = client.ask("read");
    // The write that failed may have run.
    assert!([acknowledged, acknowledged + 1].contains(&kept), "{kept} is kept, and {acknowledged} was acknowledged");
    trial.replace_all();
    assert_eq!(client.ask("read"), kept);
}
