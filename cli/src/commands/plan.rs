//! `mead plan`.

use std::path::Path;

use knobs::{Config, PlanRow};

use crate::error::{Error, Result};
use crate::output::{self, BOLD, escape, paint, table};
use crate::show;

pub fn plan(config: &Config, name: &str, json: bool, svg: Option<&Path>) -> Result {
    let policy = &config.service(name).map_err(Error::Usage)?.policy;
    let rows = knobs::plan(policy);
    if let Some(path) = svg {
        let knob = policy.knobs.scalability.as_ref().ok_or_else(|| {
            Error::Usage(format!(
                "--svg draws the scalability knob, and {name} has none; add it to [service.{name}.knobs]"
            ))
        })?;
        output::write_file(path, show::chart::render(name, knob, &rows).as_bytes())?;
    }
    if json {
        return output::print_json(&rows);
    }
    let mut lines = vec![paint(BOLD, name)];
    lines.extend(policy.knobs.describe().iter().map(|knob| format!("  {knob}")));
    lines.extend(policy.rules.iter().map(|rule| format!("  rule: {rule}")));
    lines.push(String::new());
    lines.extend(tabulate(&["CLIENTS", "CHOICE", "LATENCY_US", "MB/S", "COST", "WHY"], rows.iter().map(choice)));
    if rows.iter().any(|row| !row.lost.is_empty()) {
        lines.push(String::new());
        lines.extend(tabulate(&["CLIENTS", "LOST", "LATENCY_US", "MB/S", "COST", "WHY"], rows.iter().flat_map(losers)));
    }
    output::print(&lines.join("\n"))
}

fn tabulate(heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Vec<String> {
    table(&std::iter::once(heading.iter().map(ToString::to_string).collect()).chain(rows).collect::<Vec<_>>())
}

fn cells(clients: u32, setting: String, [latency, bandwidth, cost]: [Option<f64>; 3], why: &str) -> Vec<String> {
    let number = |value: Option<f64>, decimals: usize| value.map_or("-".to_owned(), |it| format!("{it:.decimals$}"));
    let clients = if clients == 0 { "any".to_owned() } else { clients.to_string() };
    vec![clients, escape(&setting), number(latency, 1), number(bandwidth, 3), number(cost, 3), escape(why)]
}

fn choice(row: &PlanRow) -> Vec<String> {
    let setting = row.style.zip(row.replicas).map_or("none".to_owned(), |(style, count)| format!("{style} x{count}"));
    let under = row.fallback.as_ref().map(|name| format!(" (fallback {name})")).unwrap_or_default();
    cells(row.clients, setting + &under, [row.latency_us, row.bandwidth_mb_s, row.cost], &row.reason)
}

fn losers(row: &PlanRow) -> impl Iterator<Item = Vec<String>> {
    row.lost.iter().map(|it| {
        let numbers = [it.latency_us, it.bandwidth_mb_s, it.cost].map(Some);
        cells(row.clients, format!("{} x{}", it.style, it.replicas), numbers, &it.reason)
    })
}
