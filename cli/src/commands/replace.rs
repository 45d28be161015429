//! `mead restart`, `mead drain` and `mead undrain`: they ask, and the supervisors do the work.

use std::time::Duration;

use knobs::show_duration;
use replicator_core::report::{Report, State};
use replicator_core::wire::Command;
use runtime::Place;

use crate::error::{Error, Result};
use crate::output::{self, count, escape};
use crate::services::{self, has_all_replicas, has_supervisor};
use crate::show;
use crate::supervisor::restart_failure_file;

const TO_SHOW: Duration = Duration::from_secs(5);

fn require_supervisors(place: &Place, report: &Report) -> Result {
    let is_supervised = |name: &str| match name == place.host || !place.spans_hosts() {
        true => place.is_supervised(),
        false => report.hosts.iter().any(|host| host.name == name && host.supervised),
    };
    report.replicas.iter().find(|replica| !is_supervised(&replica.host)).map_or(Ok(()), |replica| {
        Err(Error::Failed(format!("nothing can start a new replica on {}; run `mead up` there", replica.host)))
    })
}

pub fn restart(place: &Place, timeout: Duration) -> Result {
    let name = &place.service.name;
    if place.service.command.is_none() {
        return Err(Error::Usage(format!("service {name} has no `command` to start; add one")));
    }
    let before = services::running(place)?;
    require_supervisors(place, &before)?;
    let excuse = restart_failure_file(place);
    // The file exists only if an earlier restart failed.
    let _ = std::fs::remove_file(&excuse);
    runtime::command(place, Command::Restart)?;
    // A restart that fails at once may be over before the status has shown it.
    services::wait(place, TO_SHOW, |report| Ok(report.restart_before > before.restart_before || excuse.exists()))?;

    let mut old = before.replicas;
    let is_done = |report: &Report| {
        if report.state == State::Down {
            return Err(Error::Failed(format!("{name} went down during the restart; see `mead events {name}`")));
        }
        if report.state != State::Serving {
            return Ok(false);
        }
        for gone in
            old.extract_if(.., |old| !report.replicas.iter().any(|it| (it.pid, &it.host) == (old.pid, &old.host)))
        {
            output::print(&escape(&format!(
                "{name}: replaced replica {} (pid {} on {})",
                gone.id, gone.pid, gone.host
            )))?;
        }
        if !old.is_empty() && report.restart_before == 0.0 {
            let elsewhere =
                |_| [&report.notes[..], &["the output of `mead up` says why".to_owned()]].concat().join("; ");
            let reason = std::fs::read_to_string(&excuse).unwrap_or_else(elsewhere);
            let left = count(old.len(), "old replica");
            return Err(Error::Failed(format!(
                "the restart of {name} was cancelled, leaving {left} in place: {reason}"
            )));
        }
        if !has_supervisor(place, report) {
            return Err(Error::Failed("`mead up` has stopped; the restart goes on when it runs again".to_owned()));
        }
        Ok(old.is_empty() && has_all_replicas(report))
    };
    if !services::wait(place, timeout, is_done)?.1 {
        let time = show_duration(timeout);
        return Err(Error::Failed(format!("the restart is not finished after {time}, and goes on; see `mead status`")));
    }
    output::print(&format!("{name}: restarted"))
}

/// Marks the host in every running service, or in none, and returns those services.
fn mark<'a>(places: &'a [Place], host: &str, drained: bool) -> Result<Vec<&'a Place>> {
    if let Some(place) = places.iter().find(|place| !place.hosts.iter().any(|it| it == host)) {
        return Err(Error::Usage(format!("unknown host {host:?}; use one of: {}", show::list(&place.hosts))));
    }
    let order = |place: &Place, drained| runtime::command(place, Command::Drain { host: host.to_owned(), drained });
    let mut marked = Vec::new();
    let mut changed: Vec<&Place> = Vec::new();
    for place in places {
        let report = services::settled(place)?;
        if report.state == State::Down {
            output::note(&format!("{} is not running, and is left as it is", report.name));
            continue;
        }
        let shows = |report: &Report| report.hosts.iter().any(|it| it.name == host && it.drained == drained);
        let is_news = !shows(&report);
        if let Err(refusal) = services::require_running(report).and_then(|_| order(place, drained)) {
            changed.into_iter().try_for_each(|place| order(place, !drained))?;
            return Err(refusal);
        }
        services::wait(place, TO_SHOW, |report| Ok(shows(report)))?;
        changed.extend(is_news.then_some(place));
        marked.push(place);
    }
    if marked.is_empty() { Err(Error::Failed("no service is running".to_owned())) } else { Ok(marked) }
}

pub fn drain(places: &[Place], host: &str, timeout: Duration) -> Result {
    for place in mark(places, host, true)? {
        let name = &place.service.name;
        let is_empty = |report: &Report| {
            let is_empty = report.state == State::Serving && report.replicas.iter().all(|it| it.host != host);
            if is_empty || report.hosts.iter().any(|it| it.supervised && !it.drained) || report.state != State::Serving
            {
                return Ok(is_empty);
            }
            Err(Error::Failed(format!("{host} is marked, but nothing can move {name}; run `mead up` on another host")))
        };
        if !services::wait(place, timeout, is_empty)?.1 {
            let time = show_duration(timeout);
            return Err(Error::Failed(format!(
                "{name} is still on {host} after {time}; the output of `mead up` says why"
            )));
        }
        output::print(&format!("{name}: no replica is left on {host}"))?;
    }
    Ok(())
}

pub fn undrain(places: &[Place], host: &str) -> Result {
    let marked = mark(places, host, false)?;
    marked.iter().try_for_each(|place| output::print(&format!("{}: {host} may have replicas", place.service.name)))
}
