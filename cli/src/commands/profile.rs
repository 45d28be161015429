//! `mead profile`.

use std::cell::Cell;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use knobs::{Config, Policy, Profile, ProfileRow, Service, Setting, Style};
use replicator_core::report::Measurements;

use crate::args;
use crate::error::{Context, Error, Result, wrong_file};
use crate::output::{self, count};
use crate::process::show_exit;
use crate::scratch::{self, Scratch, network};
use crate::signals::Signals;
use crate::supervisor::{OutputTail, ProcessTree, diagnosis};

const MONITOR_INTERVAL: Duration = Duration::from_millis(100);
/// If this many measurements under load have no latencies, the clients are taken not to report any.
const SILENT_SAMPLES: usize = 5;

pub fn profile(file: &Path, args: &args::Profile) -> Result {
    let config = Config::load_without_profiles(file).map_err(wrong_file)?;
    let live = scratch::original(&config, &args.service)?;
    let settings = settings(&live.service.policy, args)?;
    let default = || config.path.with_file_name(format!("{}.csv", args.service));
    let path = args.output.clone().or(live.service.profile.clone()).unwrap_or_else(default);
    if path.is_dir() || !std::path::absolute(&path).is_ok_and(|path| path.parent().is_some_and(Path::is_dir)) {
        return Err(Error::Usage(format!("cannot write {}: name a file in a folder that exists", path.display())));
    }
    diagnosis::require("client", &args.client[0])?;
    let is_private = network::enter(&live, args.network)?;
    let mut bench = Bench {
        config: &config,
        args,
        signals: Signals::catch()?,
        has_library: !args.gateway,
        is_private,
        runs: Cell::new(0),
    };

    let total = settings.len() * sorted(&args.clients).len();
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {eta} left: {msg}").cannot("draw progress")?;
    let (bar, mut profile) = (ProgressBar::new(total as u64).with_style(style), Profile::default());
    for clients in sorted(&args.clients) {
        for setting in &settings {
            let label = format!("{setting}, {}", count(clients, "client"));
            bar.set_message(label.clone());
            let mut service = live.service.clone();
            service.policy.setting = setting.clone();
            let row = bench.measure(&service, clients).inspect_err(|_| bar.finish_and_clear())?;
            let (done, ProfileRow { latency_us, bandwidth_mb_s, .. }) = (profile.rows.len() + 1, row);
            bar.suspend(|| output::note(&format!("[{done}/{total}] {label}: {latency_us} us, {bandwidth_mb_s} MB/s")));
            bar.inc(1);
            profile.rows.push(row);
        }
    }
    bar.finish_and_clear();
    output::write_file(&path, profile.to_csv().as_bytes())?;
    output::print(&format!("wrote {} to {}", count(total, "row"), path.display()))
}

fn sorted<T: Ord + Copy>(items: &[T]) -> Vec<T> {
    items.iter().copied().collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

fn settings(policy: &Policy, args: &args::Profile) -> Result<Vec<Setting>> {
    let styles = sorted(if args.styles.is_empty() { Style::ALL } else { &args.styles });
    let counts =
        if args.replicas.is_empty() { (1..=policy.setting.replicas.max(3)).collect() } else { sorted(&args.replicas) };
    let (mut settings, mut refusal) = (Vec::new(), String::new());
    for style in styles {
        // Cold-passive always runs one process, so it is measured only if a count of 1 or the style itself was asked
        // for.
        let counts = match style {
            Style::ColdPassive if counts.contains(&1) || !args.styles.is_empty() => &[1][..],
            Style::ColdPassive => &[],
            _ => &counts,
        };
        for &replicas in counts {
            let setting = Setting { style, replicas, monitor_interval: MONITOR_INTERVAL, ..policy.setting.clone() };
            match policy.check(&setting) {
                Ok(()) => settings.push(setting),
                Err(why) => refusal = why,
            }
        }
    }
    if settings.is_empty() {
        Err(Error::Usage(format!("there is nothing to measure: {refusal}")))
    } else {
        Ok(settings)
    }
}

struct Bench<'a> {
    config: &'a Config,
    args: &'a args::Profile,
    signals: Signals,
    has_library: bool,
    is_private: bool,
    runs: Cell<u64>,
}

/// One copy of the user's client. Dropping it ends it.
struct Client {
    process_tree: ProcessTree,
    tail: OutputTail,
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.process_tree.exit().is_none() || self.process_tree.has_left_others() {
            self.process_tree.wait_or_kill(Instant::now());
        }
    }
}

impl Bench<'_> {
    fn measure(&mut self, service: &Service, clients: u32) -> Result<ProfileRow> {
        let mut means = means(&self.sample(service, clients)?);
        if means.is_none() && self.has_library {
            output::note("the client exits before it reports its latency, so it is measured through the gateway");
            self.has_library = false;
            means = self::means(&self.sample(service, clients)?);
        }
        let (latency_us, bandwidth) = means.ok_or_else(|| {
            Error::Failed(
                "no call was answered, so there is no latency; use a client that waits for replies".to_owned(),
            )
        })?;
        let Setting { style, replicas, .. } = service.policy.setting;
        let latency_us = (latency_us * 10.0).round().max(1.0) / 10.0;
        Ok(ProfileRow { clients, style, replicas, latency_us, bandwidth_mb_s: (bandwidth / 100.0).round() / 1e4 })
    }

    fn start_client(&self, scratch: &Scratch, number: u32) -> Result<Client> {
        let words: Vec<_> = self.args.client.iter().map(|word| word.replace("{client}", &number.to_string())).collect();
        let log = scratch.file(&format!("client-{number}"));
        // Each run has a mark of its own, so that ending what one left behind spares the next.
        let mark = log.with_extension(self.runs.replace(self.runs.get() + 1).to_string());
        let start = || {
            let (tail, mut command) = (OutputTail::create(&log)?, scratch.client(&words, self.has_library));
            // The pipe stays open, for clients that run until their input ends.
            command.stdin(Stdio::piped()).stdout(tail.writer()?).stderr(tail.writer()?);
            ProcessTree::spawn(&mut command, &mark).map(|process_tree| Client { process_tree, tail })
        };
        start().cannot(format_args!("run {}", words[0]))
    }

    /// What a fresh copy measures of itself under load. Each row has its own, so that none inherits a grown state.
    fn sample(&self, service: &Service, clients: u32) -> Result<Vec<Measurements>> {
        let fail = |why: String| Error::Failed(why + scratch::network_hint(self.is_private));
        let mut scratch = Scratch::new(self.config, service, false)?;
        scratch.fill(&self.signals, service.policy.setting.processes())?.map_err(fail)?;
        let mut running =
            (1..=clients).map(|number| self.start_client(&scratch, number)).collect::<Result<Vec<_>>>()?;
        let (began, mut samples) = (Instant::now(), Vec::<Measurements>::new());
        loop {
            let report = scratch.step(&self.signals)?;
            if let Some(failure) = scratch.failures.pop() {
                return Err(fail(failure));
            }
            for (client, number) in running.iter_mut().zip(1..) {
                let exit = client.process_tree.exit();
                client.tail.read(exit.is_some());
                match exit {
                    Some(status) if status.success() => *client = self.start_client(&scratch, number)?,
                    Some(_) => return Err(fail(format!("the client {}{}", show_exit(exit), client.tail.quote()))),
                    None => {}
                }
            }
            let is_new =
                samples.last().map_or(report.measurements.request_rate > 0.0, |it| it.time != report.measurements.time);
            samples.extend(is_new.then_some(report.measurements));
            let Some((first, rest)) = samples.split_first() else {
                if began.elapsed() > service.policy.recovery_timeout.min(Duration::from_secs(10)) {
                    let endpoint = &service.endpoints[0];
                    return Err(fail(format!("the client made no call to {endpoint}{}", running[0].tail.quote())));
                }
                continue;
            };
            // The first sample holds the clients' start.
            let is_long_enough =
                rest.last().is_some_and(|last| last.time - first.time >= self.args.duration.as_secs_f64());
            let is_hopeless = began.elapsed() > self.args.duration + service.policy.recovery_timeout;
            let is_silent =
                self.has_library && rest.iter().filter(|it| it.request_rate > 0.0).count() >= SILENT_SAMPLES;
            if is_hopeless || (is_long_enough && (means(rest).is_some() || is_silent)) {
                return Ok(rest.to_vec());
            }
        }
    }
}

/// The mean latency over all calls, and the mean bandwidth over time.
fn means(samples: &[Measurements]) -> Option<(f64, f64)> {
    // Weigh each interval by its request rate, but by at least 1: callers report a latency one interval after the call
    // was counted, when the rate may be zero.
    let timed = || samples.iter().filter_map(|it| Some((it.latency_mean_us?, it.request_rate.max(1.0))));
    timed().next()?;
    let latency =
        timed().map(|(mean, weight)| mean * weight).sum::<f64>() / timed().map(|(_, weight)| weight).sum::<f64>();
    Some((latency, samples.iter().map(|it| it.bandwidth).sum::<f64>() / samples.len() as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latency_is_weighted_by_calls_and_bandwidth_by_time() {
        let sample = |request_rate, latency_mean_us, bandwidth| Measurements {
            request_rate,
            latency_mean_us,
            bandwidth,
            ..Measurements::default()
        };
        let samples = [sample(300.0, Some(10.0), 5.0), sample(100.0, Some(50.0), 1.0), sample(0.0, None, 0.0)];
        assert_eq!(means(&samples), Some((20.0, 2.0)));
        assert_eq!(means(&samples[2..]), None);
    }
}
