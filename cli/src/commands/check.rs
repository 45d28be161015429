//! `mead check`: validates the file, and says what it will do.

use knobs::{Config, Durability, EngineKind, Policy, Service, StateSource, Style, show_duration, show_size};
use runtime::Place;

use crate::error::{Error, Result};
use crate::output::{self, BOLD, count, escape, paint, table};
use crate::supervisor::diagnosis;
use crate::{services, show};

pub fn check(config: &Config) -> Result {
    let places = services::places(config, &[])?;
    places.iter().try_for_each(|place| place.load_types().map(drop))?;
    if let Some(key) = &config.engine.key_file {
        let unreadable = |error| Error::Usage(format!("cannot read key_file {}: {error}", key.display()));
        std::fs::File::open(key).map_err(unreadable)?;
    }
    output::print(&format!("{} is valid. {}", escape(&config.path.to_string_lossy()), engine(config)))?;
    for place in &places {
        let rows: Vec<_> =
            explain(place).into_iter().map(|(key, text)| vec![format!("  {key}"), escape(&text)]).collect();
        output::print(&format!("\n{}\n{}", paint(BOLD, &place.service.name), table(&rows).join("\n")))?;
    }
    let warnings = config.warnings().into_iter().chain(config.services.iter().filter_map(doubt));
    warnings.for_each(|warning| output::warn(&warning));
    Ok(())
}

fn engine(config: &Config) -> String {
    let hosts = &config.engine.hosts;
    match config.engine.kind {
        EngineKind::Local => "Replicas run on this host, and share memory.".to_owned(),
        kind => format!(
            "Replicas talk through {kind}, and serve while {} of {} are up.",
            hosts.len() / 2 + 1,
            show::list(hosts)
        ),
    }
}

/// The file may be meant for another host, so a program that cannot run here is only a warning.
fn doubt(service: &Service) -> Option<String> {
    let program = service.command.as_ref()?.first().filter(|program| !program.contains('{'))?;
    let fault = match diagnosis::locate(program) {
        Some(_) => diagnosis::of_program(program)?,
        None => format!("{program} is not found, or is not executable; correct `command`"),
    };
    Some(format!("service {}: {fault}", service.name))
}

fn explain(place: &Place) -> Vec<(&'static str, String)> {
    let (service, policy) = (&place.service, &place.service.policy);
    let command = service.command.as_ref().map(|words| words.join(" "));
    let mut rows = vec![
        ("endpoint", show::list(&service.endpoints)),
        ("command", command.unwrap_or_else(|| "none: start each replica by hand, with `mead run`".to_owned())),
        ("style", style(policy)),
        ("state", state(policy)),
        ("durability", durability(place)),
        ("faults", format!("a replica that is silent for {} is removed", show_duration(policy.setting.fault_timeout))),
    ];
    let lists =
        [("read_only", &policy.read_only), ("concurrent", &policy.concurrent), ("unchecked", &policy.unchecked)];
    rows.extend(lists.iter().filter(|(_, it)| !it.is_empty()).map(|(key, it)| (*key, show::list(it.iter()))));
    rows.extend(service.idl.iter().map(|file| ("idl", file.display().to_string())));
    rows.extend(policy.deadlines.iter().map(|(name, time)| ("deadline", format!("{name}: {}", show_duration(time)))));
    rows.extend(
        policy.max_memory.map(|most| ("max_memory", format!("a replica above {} is replaced", show_size(most)))),
    );
    rows.extend(policy.max_age.map(|most| ("max_age", format!("a replica is replaced after {}", show_duration(most)))));
    rows.extend(policy.knobs.describe().into_iter().map(|knob| ("knob", knob)));
    rows.extend(
        policy.fallbacks.iter().map(|it| ("fallback", format!("{}: {}", it.name, it.knobs.describe().join("; ")))),
    );
    rows.extend(policy.rules.iter().map(|rule| ("rule", rule.to_string())));
    rows.extend(service.notify.iter().map(|words| ("notify", words.join(" "))));
    rows
}

fn style(policy: &Policy) -> String {
    let how = match policy.setting.style {
        Style::Active => "all execute and reply, and the first reply wins",
        Style::SemiActive => "all execute, and the leader replies",
        Style::Voting => "all execute and reply, and a majority must agree",
        Style::WarmPassive => "the primary executes, and a backup takes over after a crash",
        Style::ColdPassive => "after a crash, a new process starts from the stored state",
    };
    let until = if policy.knobs.is_empty() { "" } else { " (until the knobs choose; see `mead plan`)" };
    format!("{} with {}{until}: {how}", policy.setting.style, count(policy.setting.processes(), "replica"))
}

fn state(policy: &Policy) -> String {
    let how = match policy.state {
        StateSource::Replay => "a new replica executes the whole log again".to_owned(),
        StateSource::None => "a new replica starts at once, and nothing is logged".to_owned(),
        StateSource::Checkpointable => {
            let every = policy.setting.checkpoint_every.map(|n| format!(" or {}", count(n, "request")));
            let interval = show_duration(policy.setting.checkpoint_interval) + &every.unwrap_or_default();
            format!("a new replica loads the last checkpoint, taken every {interval}, and replays the rest")
        }
    };
    format!("{}: {how}", policy.state)
}

fn durability(place: &Place) -> String {
    let folder = place.data_dir.display();
    match place.service.policy.durability {
        Durability::Memory => "memory: the state is lost with the last replica".to_owned(),
        Durability::Disk => format!("disk: calls survive the loss of every process, in {folder}"),
        Durability::Fsync => format!("fsync: calls survive a loss of power, in {folder}"),
    }
}
