//! `mead set` and `mead apply`.

use std::time::Duration;

use knobs::{Overrides, Setting, show_duration};
use replicator_core::report::{Report, State};
use replicator_core::wire::Command;
use runtime::Place;

use crate::error::{Error, Result};
use crate::output::{self, count};
use crate::services::{self, has_all_replicas, has_supervisor};
use crate::show;

/// How long to wait for the status file to show a command that the service has already accepted.
const TO_SHOW: Duration = Duration::from_secs(2);

fn assign(mut overrides: Overrides, assignments: &[String]) -> Result<Overrides> {
    assignments.iter().try_for_each(|assignment| overrides.assign(assignment)).map_err(Error::Usage)?;
    Ok(overrides)
}

pub fn set(place: &Place, assignments: Vec<String>, timeout: Duration) -> Result {
    let (name, policy) = (&place.service.name, &place.service.policy);
    let (asked, before) = (assign(Overrides::default(), &assignments)?, place.status()?);
    let held = assign(assign(Overrides::default(), &before.overrides)?, &assignments)?;
    // Refuse an impossible setting here, as a usage error. That cannot be checked if a key is released with `auto`,
    // since only the service knows the value that it goes back to.
    if asked.describe().len() == assignments.len() {
        let present = Setting { style: before.style, replicas: before.setting.replicas, ..policy.setting.clone() };
        policy.check(&held.over(&present)).map_err(Error::Usage)?;
    }
    services::running(place)?;
    runtime::command(place, Command::Set(assignments))?;
    let (after, _) = services::wait(place, TO_SHOW, |report| Ok(report.overrides == held.describe()))?;
    if asked.replicas.is_some() || after.setting.processes != before.setting.processes {
        await_all_replicas(place, &after, timeout)?;
    }
    output::print(&format!("{name}: {}", show::setting(&after)))
}

fn await_all_replicas(place: &Place, report: &Report, timeout: Duration) -> Result {
    let (name, wanted) = (&place.service.name, report.setting.processes);
    let tally = |report: &Report| {
        let ready = report.replicas.iter().filter(|replica| services::is_ready(replica)).count();
        format!("{name} should have {} and has {ready}", count(wanted, "replica"))
    };
    let is_over = |report: &Report| {
        Ok(has_all_replicas(report) || report.setting.processes != wanted || !has_supervisor(place, report))
    };
    let (report, is_over) = services::wait(place, timeout, is_over)?;
    if !is_over {
        let (tally, time) = (tally(&report), show_duration(timeout));
        return Err(Error::Failed(format!("{tally} after {time}; the output of `mead up` says why")));
    }
    if !has_all_replicas(&report) && !has_supervisor(place, &report) {
        output::warn(&format!("{}; start or stop them by hand, or run `mead up`", tally(&report)));
    }
    Ok(())
}

/// Tries every service, so that one refusal does not keep the others' policies back.
pub fn apply(places: &[Place]) -> Result {
    // A file with IDL that does not parse is a broken file, and nothing of it is applied.
    places.iter().try_for_each(|place| place.load_types().map(drop))?;
    let (mut applied, mut refusals) = (0, Vec::new());
    for place in places {
        let (name, report) = (&place.service.name, services::settled(place)?);
        if report.state == State::Down {
            output::note(&format!("{name} is not running; it reads the file when it starts"));
            continue;
        }
        match services::require_running(report).and_then(|_| apply_one(place)) {
            Ok(()) => applied += 1,
            Err(error) => refusals.push(format!("{name} keeps its old policy: {error}")),
        }
    }
    match applied {
        _ if !refusals.is_empty() => Err(Error::Failed(refusals.join("\n"))),
        0 => Err(Error::Failed("no service is running; start them with `mead up`".to_owned())),
        _ => Ok(()),
    }
}

fn apply_one(place: &Place) -> Result {
    runtime::command(place, Command::Apply(Box::new(place.service.policy.clone())))?;
    let (own, report) = (&place.service.policy.setting, place.status()?);
    let due = assign(Overrides::default(), &report.overrides)?.over(own);
    let shows =
        |it: &Report| it.setting.source == "policy" || (it.style, it.setting.replicas) == (due.style, due.replicas);
    let (report, _) = services::wait(place, TO_SHOW, |report| Ok(shows(report)))?;
    output::print(&format!("{}: the file's policy is in force; {}", report.name, show::setting(&report)))
}
