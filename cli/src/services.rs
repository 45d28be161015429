//! From the command line to the services that it means.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use knobs::Config;
use replicator_core::report::{ReplicaReport, Report, Role, State};
use runtime::Place;

use crate::error::{Error, Result, wrong_file};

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

/// The status of a service that can take a command.
pub fn running(place: &Place) -> Result<Report> {
    // An election looks like the lack of a quorum while it lasts.
    wait(place, Duration::from_secs(2), |report| Ok(report.state != State::NoQuorum))?;
    // `mead up` is about to replace a last replica that has died.
    wait(place, Duration::from_secs(10), |report| Ok(report.state != State::Down || !place.is_supervised()))?;
    let (report, name) = (place.status()?, &place.service.name);
    match report.state {
        State::Down => Err(Error::Failed(format!("{name} is not running; start it with `mead up`"))),
        State::NoQuorum => Err(Error::Failed(format!("{name} has no quorum; see `mead recover {name}`"))),
        State::Serving | State::Recovering => Ok(report),
    }
}

/// Reads the status until `is_done`, and says whether that was within `timeout`.
pub fn wait(place: &Place, timeout: Duration, mut is_done: impl FnMut(&Report) -> Result<bool>) -> Result<bool> {
    let began = Instant::now();
    while !is_done(&place.status()?)? {
        if began.elapsed() >= timeout {
            return Ok(false);
        }
        std::thread::sleep((began.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    Ok(true)
}

pub fn is_ready(replica: &ReplicaReport) -> bool {
    replica.role != Role::Joining
}

/// Whether exactly as many replicas run as should, all up to date.
pub fn is_at_strength(report: &Report) -> bool {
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
