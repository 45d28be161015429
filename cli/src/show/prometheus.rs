//! The status in the Prometheus text format.

use knobs::{Contract, Style};
use replicator_core::report::{HostReport, ReplicaReport, Report, State};

use super::word;
use crate::output::escape;
use crate::services::is_ready;

/// A name without its prefix, its help, and how to read it.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn flag(is_set: bool) -> Option<f64> {
    Some(u8::from(is_set).into())
}

#[rustfmt::skip]
const OF_SERVICE: &[Metric<Report>] = &[
    ("up", "Whether the service is serving.", |it| flag(it.state == State::Serving)),
    ("requests_total", "Requests that the service has taken.", |it| Some(it.requests as f64)),
    ("replicas", "Replicas that are up to date.", |it| Some(it.replicas.iter().filter(|it| is_ready(it)).count() as f64)),
    ("replicas_wanted", "Processes that should run.", |it| Some(it.setting.processes.into())),
    ("manual_overrides", "Keys that mead set holds.", |it| Some(it.overrides.len() as f64)),
    ("request_rate", "Requests a second.", |it| Some(it.measurements.request_rate)),
    ("clients", "Client connections.", |it| Some(it.measurements.clients.into())),
    ("latency_mean_seconds", "Mean round trip at the callers.", |it| Some(it.measurements.latency_mean_us? / 1e6)),
    ("latency_p50_seconds", "Median round trip at the callers.", |it| Some(it.measurements.latency_p50_us? / 1e6)),
    ("latency_p99_seconds", "99th percentile of the round trip.", |it| Some(it.measurements.latency_p99_us? / 1e6)),
    ("bandwidth_bytes_per_second", "Bytes a second through the engine.", |it| Some(it.measurements.bandwidth)),
    ("state_bytes", "Size of the last checkpoint.", |it| Some(it.measurements.state_size as f64)),
    ("log_bytes", "Size of the log.", |it| Some(it.log_bytes as f64)),
    ("crashes_total", "Replicas that have crashed.", |it| Some(it.measurements.crashes.into())),
    ("deadlines_missed", "Deadlines missed in the last interval.", |it| Some(it.measurements.deadlines_missed.into())),
    ("failover_seconds", "Length of the last failover.", |it| it.measurements.failover_s),
    ("recovery_seconds", "Time that the last new replica took to join.", |it| it.measurements.recovery_s),
    ("set_aside", "Recent requests that crashed the server.", |it| Some(it.set_aside.len() as f64)),
    ("ignored_messages_total", "Messages with no valid signature or form.", |it| Some(it.ignored as f64)),
];

const OF_REPLICA: &[Metric<ReplicaReport>] = &[
    ("replica_applied", "Requests that the replica's state reflects.", |it| Some(it.applied as f64)),
    ("replica_cpu_ratio", "The replica's share of one core.", |it| Some(it.cpu)),
    ("replica_memory_bytes", "The replica's memory.", |it| Some(it.memory as f64)),
    ("replica_start_time_seconds", "When the replica started, since the Unix epoch.", |it| Some(it.started)),
];

const OF_HOST: &[Metric<HostReport>] = &[
    ("host_present", "Whether the host holds the log.", |it| flag(it.present)),
    ("host_supervised", "Whether mead up runs on the host.", |it| flag(it.supervised)),
    ("host_drained", "Whether the host is drained.", |it| flag(it.drained)),
    ("host_load", "The host's load.", |it| Some(it.load)),
];

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", escape(value).replace('\\', r"\\").replace('"', "\\\""))
}

struct Page<'a> {
    reports: &'a [Report],
    lines: Vec<String>,
}

impl Page<'_> {
    /// Adds one metric. `samples` gives each value of a service with its further labels.
    fn add(&mut self, name: &str, help: &str, samples: impl Fn(&Report) -> Vec<(Vec<String>, Option<f64>)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.lines.push(format!("# HELP mead_{name} {help}\n# TYPE mead_{name} {kind}"));
        for report in self.reports {
            for (labels, value) in samples(report) {
                let labels = [vec![label("service", &report.name)], labels].concat().join(",");
                self.lines.extend(value.map(|value| format!("mead_{name}{{{labels}}} {value}")));
            }
        }
    }

    /// Adds a metric that is 1 for the present value and 0 for the others.
    fn add_choice<T: serde::Serialize + PartialEq>(&mut self, name: &str, all: &[T], present: fn(&Report) -> T) {
        self.add(name, &format!("1 for the present {name}."), |report| {
            all.iter().map(|it| (vec![label(name, &word(it))], flag(*it == present(report)))).collect()
        });
    }
}

pub fn render(reports: &[Report]) -> String {
    let mut page = Page { reports, lines: Vec::new() };
    for (name, help, read) in OF_SERVICE {
        page.add(name, help, |report| vec![(Vec::new(), read(report))]);
    }
    page.add_choice("state", &[State::Serving, State::Recovering, State::NoQuorum, State::Down], |it| it.state);
    page.add_choice("style", Style::ALL, |it| it.style);
    page.add_choice("contract", Contract::ALL, |it| it.contract);
    let labels = |it: &ReplicaReport| vec![label("replica", &it.id.to_string()), label("host", &it.host)];
    page.add("replica_role", "1 for the replica's role.", |report| {
        let with_role = |it| ([labels(it), vec![label("role", &word(it.role))]].concat(), Some(1.0));
        report.replicas.iter().map(with_role).collect()
    });
    for (name, help, read) in OF_REPLICA {
        page.add(name, help, |report| report.replicas.iter().map(|it| (labels(it), read(it))).collect());
    }
    for (name, help, read) in OF_HOST {
        page.add(name, help, |report| {
            report.hosts.iter().map(|it| (vec![label("host", &it.name)], read(it))).collect()
        });
    }
    page.lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::report;

    #[test]
    fn a_label_cannot_end_its_line_or_its_quotes() {
        let mut report = report("a");
        report.replicas[0].host = "x\"} 1\nforged \\".into();
        let text = render(&[report]);
        assert!(
            text.contains(r#"mead_replica_applied{service="bank",replica="1",host="x\"} 1\\nforged \\"} 0"#),
            "{text}"
        );
    }

    #[test]
    fn services_share_one_heading_for_each_metric() {
        let text = render(&[report("a"), Report { name: "names".into(), state: State::Down, ..report("") }]);
        assert!(text.contains("# TYPE mead_up gauge\nmead_up{service=\"bank\"} 1\nmead_up{service=\"names\"} 0\n"));
    }
}
