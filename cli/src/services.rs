//! From the command line to the services that it means.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use knobs::Config;
use replicator_core::report::{ReplicaReport, Report, Role, State};
use runtime::Place;

use crate::error::{Error, Result, wrong_file};

/// How long to wait before believing `no-quorum`, which a service also reports during an election.
const ELECTION: Duration = Duration::from_secs(2);
/// The time for `mead up` to replace a last replica that has died.
const REPLACEMENT: Duration = Duration::from_secs(10);

pub fn find(explicit: Option<&Path>) -> Result<PathBuf> {
    runtime::find_config(explicit).ok_or_else(|| {
        Error::Usage(
            "there is no ./mead.toml or /etc/mead/mead.toml; name a file with --config or MEAD_CONFIG, \
             or write one with `mead init -- SERVER...`"
                .to_owned(),
        )
    })
}

pub fn load(explicit: Option<&Path>) -> Result<Config> {
    Config::load(&find(explicit)?).map_err(wrong_file)
}

pub fn place(config: &Config, name: &str) -> Result<Place> {
    Place::new(config, config.service(name).map_err(Error::Usage)?)
}

/// The named services in the order of the file, or all if none is named.
pub fn places(config: &Config, names: &[String]) -> Result<Vec<Place>> {
    names.iter().try_for_each(|name| config.service(name).map(drop)).map_err(Error::Usage)?;
    let chosen = config.services.iter().filter(|service| names.is_empty() || names.contains(&service.name));
    chosen.map(|service| Place::new(config, service)).collect()
}

/// The status, once troubles that pass by themselves have had time to.
pub fn settled(place: &Place) -> Result<Report> {
    settle(|| place.status(), |report| report.state, || place.is_supervised())
}

/// Returns the report that it checked, not a fresh one, since the last replica may die between two readings.
fn settle<T>(read: impl FnMut() -> Result<T>, state: fn(&T) -> State, is_supervised: impl Fn() -> bool) -> Result<T> {
    let mut since = (State::Serving, Instant::now());
    let is_settled = |report: &T| {
        if state(report) != since.0 {
            since = (state(report), Instant::now());
        }
        Ok(match since.0 {
            State::NoQuorum => since.1.elapsed() >= ELECTION,
            State::Down => !is_supervised(),
            State::Serving | State::Recovering => true,
        })
    };
    Ok(read_until(read, REPLACEMENT, is_settled)?.0)
}

/// The status of a service that can take a command.
pub fn running(place: &Place) -> Result<Report> {
    require_running(settled(place)?)
}

pub fn require_running(report: Report) -> Result<Report> {
    let name = &report.name;
    match report.state {
        State::Down => Err(Error::Failed(format!("{name} is not running; start it with `mead up`"))),
        State::NoQuorum => Err(Error::Failed(format!("{name} has no quorum; see `mead recover {name}`"))),
        State::Serving | State::Recovering => Ok(report),
    }
}

/// Reads the status until `is_done`. Returns the last reading, and whether that was within `timeout`.
pub fn wait(place: &Place, timeout: Duration, is_done: impl FnMut(&Report) -> Result<bool>) -> Result<(Report, bool)> {
    read_until(|| place.status(), timeout, is_done)
}

fn read_until<T>(
    mut read: impl FnMut() -> Result<T>,
    timeout: Duration,
    mut is_done: impl FnMut(&T) -> Result<bool>,
) -> Result<(T, bool)> {
    let began = Instant::now();
    loop {
        let report = read()?;
        let is_done = is_done(&report)?;
        if is_done || began.elapsed() >= timeout {
            return Ok((report, is_done));
        }
        std::thread::sleep((began.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

pub fn is_ready(replica: &ReplicaReport) -> bool {
    replica.role != Role::Joining
}

/// Whether exactly as many replicas run as should, all up to date.
pub fn has_all_replicas(report: &Report) -> bool {
    report.state == State::Serving
        && report.replicas.len() == report.setting.processes as usize
        && report.replicas.iter().all(is_ready)
}

/// Whether `mead up` runs on any host of the service.
pub fn has_supervisor(place: &Place, report: &Report) -> bool {
    place.is_supervised() || (place.spans_hosts() && report.hosts.iter().any(|host| host.supervised))
}

/// Seconds since the Unix epoch, as the status gives times.
pub fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;
    use State::{Down, NoQuorum, Recovering, Serving};

    fn verdict(states: &[State], is_supervised: bool) -> State {
        let mut states = states.iter();
        settle(|| Ok(*states.next().unwrap()), |state| *state, || is_supervised).unwrap()
    }

    #[test]
    fn a_service_is_judged_by_one_reading_whatever_comes_before_or_after() {
        assert_eq!(verdict(&[Serving, Down], true), Serving);
        assert_eq!(verdict(&[Down, NoQuorum, Down, Recovering, Down], true), Recovering);
        assert_eq!(verdict(&[NoQuorum, Down, Serving], false), Down);
    }
}
