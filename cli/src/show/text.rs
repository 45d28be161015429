//! The status as `mead status` prints it.

use replicator_core::report::{Report, State};

use super::{Health, contract_reason, hosts, load, remarks, replica_rows, setting, storage, word};
use crate::output::{BAD, BOLD, DOUBTFUL, GOOD, escape, paint, table};

const DECISIONS: usize = 5;

fn coloured(value: impl Into<Health> + serde::Serialize + Copy) -> String {
    let style = match value.into() {
        Health::Good => GOOD,
        Health::Doubtful => DOUBTFUL,
        Health::Bad => BAD,
    };
    paint(style, word(value))
}

pub fn render(report: &Report, now: f64) -> String {
    let mut facts = vec![("contract", coloured(report.contract) + &contract_reason(report))];
    if report.state != State::Down {
        facts.extend([("load", load(report)), ("state", storage(report))]);
    }
    facts.extend(hosts(report).map(|hosts| ("hosts", hosts)));
    facts.extend(remarks(report));
    let recent = &report.decisions[report.decisions.len().saturating_sub(DECISIONS)..];
    facts.extend(recent.iter().map(|it| ("decision", escape(&format!("{}  {}: {}", it.time, it.change, it.reason)))));

    let mut lines =
        vec![format!("{}: {}, {}", paint(BOLD, escape(&report.name)), coloured(report.state), setting(report))];
    lines.extend(facts.iter().map(|(label, text)| format!("  {label:9}  {text}")));
    if !report.replicas.is_empty() {
        lines.push(String::new());
        lines.extend(table(&replica_rows(report, now)).iter().map(|row| format!("  {row}")));
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use replicator_core::report::Role;

    use super::*;
    use crate::fixtures::report;

    #[test]
    fn names_from_the_network_cannot_steer_the_terminal() {
        let text = render(&Report { set_aside: vec!["\x1b]0;x\x07\nforged".into()], ..report("a") }, 0.0);
        assert!(text.contains(r"\u{1b}]0;x\u{7}\nforged"), "{text}");
    }

    #[test]
    fn a_joining_replica_shows_how_far_it_has_come() {
        let mut report = Report { requests: 200, ..report("ab") };
        (report.replicas[1].role, report.replicas[1].applied) = (Role::Joining, 50);
        assert!(render(&report, 0.0).contains("50 of 200 (25%)"));
    }
}
