//! The program behind `scripts/soak`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

fn parse(args: &[String]) -> Option<(Duration, u64)> {
    let (minutes, seed) = match args {
        [minutes] => (minutes, fastrand::u64(..)),
        [minutes, seed] => (minutes, seed.parse().ok()?),
        _ => return None,
    };
    Some((Duration::try_from_secs_f64(minutes.parse::<f64>().ok()? * 60.0).ok()?, seed))
}

fn main() -> ExitCode {
    let Some((time, seed)) = parse(&std::env::args().skip(1).collect::<Vec<_>>()) else {
        eprintln!("usage: scripts/soak MINUTES [SEED]");
        return ExitCode::from(2);
    };
    let start = Instant::now();
    let outcome = system_tests::soak::soak(seed, |_| start.elapsed() < time);
    println!("\nseed {seed}, {} s", start.elapsed().as_secs());
    outcome.faults.iter().for_each(|(fault, count)| println!("{count:5} {fault}"));
    println!("{} shared deposits: no error, each exactly once, all in one order", outcome.deposits);
    ExitCode::SUCCESS
}
