//! `mead check --live`: can this server be replicated?

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{ExitCode, ExitStatus};
use std::time::{Duration, Instant};

use knobs::{Config, Patterns, Service, Setting, StateSource, Style};
use replicator_core::report::EventKind;
use replicator_core::wire::Command;
use runtime::EventCursor;

use crate::args::Network;
use crate::error::{Context, Error, Result};
use crate::output::{self, BAD, GOOD, count, escape, paint};
use crate::process::show_exit;
use crate::scratch::{self, Scratch, network};
use crate::signals::Signals;
use crate::supervisor::diagnosis;

const REPLICAS: u32 = 2;
/// Replicas look once a second for writes that no hook sees.
const TO_NOTICE: Duration = Duration::from_millis(1200);
const MAX_SHOWN: usize = 20;

/// One thing that is checked: the text for a pass, the text for a failure, and the evidence of failure.
struct Criterion {
    good: String,
    bad: &'static str,
    evidence: BTreeSet<String>,
}

/// Every replica executes every call, and every call stays in the log for a late replica to repeat.
fn strictest(service: &Service) -> Service {
    let mut service = service.clone();
    service.policy.read_only = Patterns::default();
    service.policy.setting = Setting {
        style: Style::Active,
        replicas: REPLICAS,
        checkpoint_interval: Duration::from_secs(86_400),
        checkpoint_every: None,
        monitor_interval: Duration::from_millis(100),
        ..service.policy.setting
    };
    service
}

pub fn check(config: &Config, name: &str, network: Network, client: &[String]) -> Result<ExitCode> {
    let live = scratch::original(config, name)?;
    diagnosis::require("client", &client[0])?;
    let hint = scratch::network_hint(network::enter(&live, network)?);
    let (signals, mut scratch) = (Signals::catch()?, Scratch::new(config, &strictest(&live.service), true)?);
    output::note(&format!("starting {REPLICAS} scratch replicas of {name}"));
    if let Err(why) = scratch.fill(&signals, REPLICAS)? {
        // A second copy often fails on a file or a port that the first holds.
        present(&surroundings(&scratch).into_iter().filter(|it| !it.evidence.is_empty()).collect::<Vec<_>>())?;
        return Err(Error::Failed(format!("{name} cannot be replicated as it is: {why}{hint}")));
    }
    let exit = run_client(&mut scratch, &signals, client)?;
    let client_ended = Instant::now();
    let calls = settled_count(&mut scratch, &signals)?;
    if calls == 0 && scratch.failures.is_empty() {
        let (exit, endpoint) = (show_exit(Some(exit)), &live.service.endpoints[0]);
        return Err(Error::Failed(format!(
            "the client {exit} and made no call to {endpoint}, so nothing was checked{hint}"
        )));
    }
    let mut criteria = vec![replies(&mut scratch, &signals, calls)?];
    if live.service.policy.state == StateSource::Checkpointable && criteria[0].evidence.is_empty() {
        criteria.push(checkpoint(&mut scratch, &signals)?);
    }
    criteria.extend(surroundings(&scratch));
    criteria.push(effects(&mut scratch, &signals, client_ended)?);
    criteria.push(Criterion {
        good: "The client succeeded.".to_owned(),
        bad: "The client failed. If it succeeds against a plain server, replication is the cause:",
        evidence: (!exit.success()).then(|| format!("it {}", show_exit(Some(exit)))).into_iter().collect(),
    });
    present(&criteria)?;
    if criteria.iter().all(|criterion| criterion.evidence.is_empty()) {
        output::print(&format!("\n{name} can be replicated, as far as this client exercises it."))?;
        return Ok(ExitCode::SUCCESS);
    }
    output::print(&format!(
        "\n{name} is not safe to replicate until each problem above is solved or known to be harmless."
    ))?;
    Ok(ExitCode::FAILURE)
}

fn run_client(scratch: &mut Scratch, signals: &Signals, words: &[String]) -> Result<ExitStatus> {
    output::note("running the client");
    let mut child =
        scratch.client(words, true).stdout(std::io::stderr()).spawn().cannot(format_args!("run {}", words[0]))?;
    loop {
        if let Some(exit) = child.try_wait().cannot("wait for the client")? {
            return Ok(exit);
        }
        if let Err(error) = scratch.step(signals) {
            // It may have exited already.
            let _ = child.kill().and_then(|()| child.wait());
            return Err(error);
        }
    }
}

/// The number of requests, from a measurement that was taken after now.
fn settled_count(scratch: &mut Scratch, signals: &Signals) -> Result<u64> {
    let (began, now) = (Instant::now(), crate::services::now());
    loop {
        let report = scratch.step(signals)?;
        if report.measurements.time > now || began.elapsed() > Duration::from_secs(3) {
            return Ok(report.requests);
        }
    }
}

fn set(scratch: &Scratch, assignment: String) -> Result {
    runtime::command(scratch.place(), Command::Set(vec![assignment]))
}

fn add_replica(scratch: &mut Scratch, signals: &Signals, replicas: u32) -> Result<Option<String>> {
    set(scratch, format!("replicas={replicas}"))?;
    Ok(scratch.fill(signals, replicas)?.err())
}

fn replies(scratch: &mut Scratch, signals: &Signals, calls: u64) -> Result<Criterion> {
    if scratch.failures.is_empty() {
        output::note("starting one more replica, which repeats the calls");
        let refusal = add_replica(scratch, signals, REPLICAS + 1)?;
        scratch.failures.extend(refusal);
    }
    let events = scratch.place().events(&mut EventCursor::default())?;
    let trouble = events.into_iter().filter(|event| matches!(event.kind, EventKind::Fault | EventKind::Note));
    // Each later replica fails in the same way.
    let failure = scratch.failures.drain(..).next();
    Ok(Criterion {
        good: match scratch.place().service.policy.state {
            StateSource::None => {
                format!("{} answered; with state = \"none\", replies are not compared.", count(calls, "call"))
            }
            _ if scratch.place().service.idl.is_empty() => format!(
                "Replicas agreed on {}. Without `idl`, values that differ can pass for padding; add it to be sure.",
                count(calls, "call")
            ),
            _ => format!("Replicas agreed on {}, and so did one that started later.", count(calls, "call")),
        },
        bad: "Replies differ between replicas, or a replica failed. A reply must depend only on the calls before it:",
        evidence: trouble.map(|event| event.text).chain(failure).collect(),
    })
}

fn checkpoint(scratch: &mut Scratch, signals: &Signals) -> Result<Criterion> {
    output::note("taking a checkpoint, and starting a replica from it");
    let (before, began) = (scratch.place().status()?, Instant::now());
    set(scratch, "checkpoint.interval=50ms".to_owned())?;
    let trouble = loop {
        let report = scratch.step(signals)?;
        if report.checkpoint >= before.position || report.checkpoint > before.checkpoint {
            break add_replica(scratch, signals, REPLICAS + 2)?;
        } else if let Some(note) = report.notes.into_iter().chain(scratch.failures.pop()).next() {
            break Some(note);
        } else if began.elapsed() > scratch.place().service.policy.recovery_timeout {
            break Some("get_state did not answer".to_owned());
        }
    };
    Ok(Criterion {
        good: "A replica started from a checkpoint.".to_owned(),
        bad: "The state could not be handed over. Check the checkpoint object, or use state = \"replay\":",
        evidence: trouble.into_iter().collect(),
    })
}

/// What would break the contract of the running service.
fn effects(scratch: &mut Scratch, signals: &Signals, client_ended: Instant) -> Result<Criterion> {
    let mut evidence = BTreeSet::from_iter(scratch.step(signals)?.effects);
    while client_ended.elapsed() < TO_NOTICE {
        evidence.extend(scratch.step(signals)?.effects);
    }
    Ok(Criterion {
        good: "Nothing else was seen that replicas would repeat.".to_owned(),
        bad: "The status would say that the contract is broken:",
        evidence,
    })
}

/// What the replicas did beyond MEAD's reach.
fn surroundings(scratch: &Scratch) -> [Criterion; 2] {
    let trace = scratch.trace();
    let entries =
        |kind: &'static str| trace.lines().filter_map(move |line| line.strip_prefix(kind)?.strip_prefix('\t'));
    let is_unlisted = |name: &&str| !scratch.place().service.policy.repeatable.matches_path(name);
    let is_shared = |path: &&str| {
        let is_device = (path.starts_with("/dev/") && !path.starts_with("/dev/shm/")) || path.starts_with("/proc/");
        !is_device && !path.contains("/hsperfdata_") && !scratch.holds(Path::new(path))
    };
    [
        Criterion {
            good: "No file was written outside {replica_dir}.".to_owned(),
            bad: "Files were written outside {replica_dir}. All replicas share them, and write again at each replay; \
                  move them there, or list them under 'repeatable':",
            evidence: entries("write").filter(is_shared).filter(is_unlisted).map(str::to_owned).collect(),
        },
        Criterion {
            good: "No socket other than GIOP was used.".to_owned(),
            bad: "Sockets that are not GIOP were used. Each replica uses them by itself, and again at each replay; \
                  list them under 'repeatable' if that does no harm:",
            evidence: entries("socket").filter(is_unlisted).map(str::to_owned).collect(),
        },
    ]
}

fn present(criteria: &[Criterion]) -> Result {
    for Criterion { good, bad, evidence } in criteria {
        if evidence.is_empty() {
            output::print(&format!("{}       {good}", paint(GOOD, "ok")))?;
            continue;
        }
        output::print(&format!("{}  {bad}", paint(BAD, "problem")))?;
        let more = (evidence.len() > MAX_SHOWN).then(|| format!("and {} more", evidence.len() - MAX_SHOWN));
        for line in evidence.iter().take(MAX_SHOWN).chain(&more).flat_map(|item| item.lines()) {
            output::print(&format!("           {}", escape(line)))?;
        }
    }
    Ok(())
}
