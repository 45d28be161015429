//! Random faults against a bank under load, and then the check of everything that its clients saw.

use crate::{Crowd, Lab, STYLES, Service, Signal, is_alive, kill, signal, wait_until};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::Duration;

const SETTINGS: &str = "state = 'checkpointable'\ncheckpoint.interval = '200ms'\nfault_timeout = '1s'";

type Fault = fn(&Service, &mut Rng, Vec<u32>);
const FAULTS: [(&str, Fault); 8] = [
    ("kill one replica", |_, _, replicas| kill(replicas[0])),
    ("kill every replica", |_, _, replicas| replicas.into_iter().for_each(kill)),
    ("kill a replica that joins", kill_a_joiner),
    ("stop briefly", stop_briefly),
    ("stop until removed", stop_until_removed),
    ("switch", |bank, rng, _| bank.set(&any_style(rng))),
    ("switch and kill", switch_and_kill),
    ("restart", |bank, _, _| drop(bank.lab.mead(&["restart", "bank"]).success())),
];

fn any_style(rng: &mut Rng) -> String {
    format!("style={}", STYLES[rng.usize(..STYLES.len())])
}

/// Varies the moment of a fault.
fn dawdle(rng: &mut Rng, most_ms: u64) {
    std::thread::sleep(Duration::from_micros(rng.u64(..most_ms * 1000)));
}

fn kill_a_joiner(bank: &Service, rng: &mut Rng, replicas: Vec<u32>) {
    kill(replicas[0]);
    let newcomer = |status: &crate::Status| status.replicas.iter().map(|it| it.pid).find(|pid| !replicas.contains(pid));
    let status = bank.await_status("a new replica", |status| newcomer(status).is_some());
    dawdle(rng, 10);
    newcomer(&status).into_iter().for_each(kill);
}

fn stop_briefly(_: &Service, rng: &mut Rng, replicas: Vec<u32>) {
    signal(replicas[0], Signal::SIGSTOP);
    dawdle(rng, 1200);
    signal(replicas[0], Signal::SIGCONT);
}

fn stop_until_removed(bank: &Service, _: &mut Rng, replicas: Vec<u32>) {
    signal(replicas[0], Signal::SIGSTOP);
    bank.await_status("a stopped replica's removal", |status| !status.has(replicas[0]));
    signal(replicas[0], Signal::SIGCONT);
    // One that the engine expelled for holding up writers has missed only records, and may catch up instead.
    wait_until("a removed replica to end or to join again", || {
        !is_alive(replicas[0]) || bank.status().ready().contains(&replicas[0])
    });
}

fn switch_and_kill(bank: &Service, rng: &mut Rng, replicas: Vec<u32>) {
    let set = bank.lab.spawn_mead(&["set", "bank", &any_style(rng)]);
    dawdle(rng, 15);
    kill(replicas[0]);
    set.wait().success();
}

#[derive(Debug)]
pub struct Outcome {
    /// Into the shared account; each is one round of a client's calls.
    pub deposits: u64,
    pub faults: BTreeMap<&'static str, u32>,
}

/// Injects faults while `goes_on`, given how many there have been, says so. Panics if a promise is broken.
///
/// The seed fixes the faults and their order, though not how they fall among the calls.
pub fn soak(seed: u64, goes_on: impl Fn(u32) -> bool) -> Outcome {
    println!("seed {seed}");
    let (lab, mut rng) = (Lab::new(), Rng::with_seed(seed));
    let bank = lab.bank(SETTINGS);
    lab.up();
    bank.await_strength();
    let account = bank.call(&["open", "savings"]);
    let description = bank.call(&["describe", &account]);
    let crowd = Crowd::of(&bank, 4, &["--wide", "--statements"]);

    let mut faults = BTreeMap::new();
    for count in (0..).take_while(|count| goes_on(*count)) {
        let ((name, fault), mut own) = (FAULTS[rng.usize(..FAULTS.len())], rng.fork());
        let status = bank.await_strength();
        let mut replicas = status.ready();
        own.shuffle(&mut replicas);
        println!("{:5} {:13} {name} (first {})", count + 1, status.style, replicas[0]);
        fault(&bank, &mut own, replicas);
        *faults.entry(name).or_default() += 1;
        crowd.advance();
    }
    let deposits = crowd.finish();

    lab.kill_everything();
    lab.up();
    bank.await_strength();
    assert_eq!(bank.call(&["balance", "shared"]), deposits.to_string(), "the files hold every deposit");
    assert_eq!(bank.call(&["describe", &account]), description);
    Outcome { deposits, faults }
}
