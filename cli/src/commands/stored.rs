//! `mead reset` and `mead recover`, the two commands that can lose state.

use std::io::{self, IsTerminal};
use std::time::Duration;

use replicator_core::report::State;
use replicator_core::wire::Command;
use runtime::Place;

use crate::error::{Context, Error, Result};
use crate::{output, services, show};

pub fn reset(place: &Place, yes: bool) -> Result {
    let (name, folder) = (&place.service.name, place.data_dir.display());
    place.check_namesake()?;
    if place.is_supervised() || place.status().is_ok_and(|report| !report.replicas.is_empty()) {
        return Err(Error::Failed(format!("{name} is running; stop `mead up` and every replica first")));
    }
    if !yes {
        if !io::stdin().is_terminal() {
            return Err(Error::Usage(format!(
                "this deletes all that {name} has stored in {folder}; confirm with --yes"
            )));
        }
        eprint!("Delete all that {name} has stored in {folder}? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer).cannot("read the answer")?;
        if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            return Err(Error::Failed("nothing was deleted".to_owned()));
        }
    }
    place.reset()?;
    if place.spans_hosts() {
        output::note(
            "the other hosts still hold the state, and would hand it back; reset it on each. Until this host has \
             caught up, it counts toward no majority",
        );
    }
    output::print(&format!("{name}: the stored state is forgotten"))
}

pub fn recover(place: &Place, force: bool) -> Result {
    let (name, report) = (&place.service.name, place.status()?);
    if !place.spans_hosts() {
        return Err(Error::Usage(format!("{name} runs on one host and needs no majority; `mead up` recovers it")));
    }
    match report.state {
        State::Serving => return Err(Error::Failed(format!("{name} is serving; there is nothing to force"))),
        State::Down if !place.is_supervised() => {
            return Err(Error::Failed(format!("nothing of {name} runs on this host; start `mead up` first")));
        }
        _ => {}
    }
    let others: Vec<&String> = place.hosts.iter().filter(|host| **host != place.host).collect();
    output::warn(&format!(
        "{name} would go on from the newest history within reach; this host's ends at position {}.\n\
         Answered calls that only the hosts out of reach hold (the others are {}) will be lost.\n\
         If those hosts are still serving, there will be two histories, and one is discarded when they meet.\n\
         Make sure that they are down.",
        report.position,
        show::list(&others)
    ));
    if !force {
        return Err(Error::Usage(format!("nothing was changed; to accept this, run `mead recover {name} --force`")));
    }
    runtime::command(place, Command::Force)?;
    let wait = place.service.policy.recovery_timeout;
    if !services::wait(place, wait, |report| Ok(report.state != State::NoQuorum))?.1 {
        return Err(Error::Failed(format!("{name} still has no quorum; see `mead status {name}`")));
    }
    // A long replay is no failure, so the state is only reported.
    let (report, _) = services::wait(place, Duration::from_secs(10), |report| Ok(report.state == State::Serving))?;
    let present = report.hosts.iter().filter(|host| host.present).count();
    let how = if 2 * present > place.hosts.len() { "by force" } else { "without a majority of the hosts" };
    output::print(&format!("{name}: {}, {how}", show::word(report.state)))
}
