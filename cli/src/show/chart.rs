//! The plan as an SVG picture: latency against bandwidth, with the feasible region.

use std::collections::BTreeMap;

use knobs::{PlanRow, ProfileRow, Scalability, Style};

use crate::output::{count, escape};

const LEFT: f64 = 70.0;
const RIGHT: f64 = 620.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 450.0;
const WIDTH: f64 = 860.0;
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"];

fn xml(text: &str) -> String {
    escape(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn text((x, y): (f64, f64), anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#, xml(words))
}

fn line(points: &[(f64, f64)], colour: &str) -> String {
    let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" stroke="{colour}"/>"#, points.join(" "))
}

fn dot((x, y): (f64, f64), colour: &str, title: &str) -> String {
    format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}"><title>{}</title></circle>"#, xml(title))
}

fn ring((x, y): (f64, f64)) -> String {
    format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="8" fill="none" stroke="black" stroke-width="1.5"/>"#)
}

/// From zero to a round number above the largest value.
struct Axis {
    step: f64,
    steps: u32,
}

impl Axis {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let most = values.fold(1e-9, f64::max) * 1.05;
        let power = 10_f64.powf((most / 8.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0].map(|it| it * power).into_iter().find(|step| most / step <= 8.0).unwrap_or(10.0 * power);
        Self { step, steps: (most / step).ceil().min(10.0) as u32 }
    }

    fn share(&self, value: f64) -> f64 {
        value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        (0..=self.steps).map(|step| f64::from(step) * self.step).map(move |it| (it, format!("{it:.decimals$}")))
    }
}

pub fn render(name: &str, knob: &Scalability, plan: &[PlanRow]) -> String {
    let rows = &knob.profile.rows;
    let (max_bandwidth, max_latency) = (knob.max_bandwidth / 1e6, knob.max_latency.as_secs_f64() * 1e6);
    let across = Axis::covering(rows.iter().map(|row| row.bandwidth_mb_s).chain([max_bandwidth]));
    let up = Axis::covering(rows.iter().map(|row| row.latency_us).chain([max_latency]));
    let at = |bandwidth, latency| {
        (LEFT + across.share(bandwidth) * (RIGHT - LEFT), BOTTOM - up.share(latency) * (BOTTOM - TOP))
    };
    let mut series: BTreeMap<(Style, u32), Vec<&ProfileRow>> = BTreeMap::new();
    rows.iter().for_each(|row| series.entry((row.style, row.replicas)).or_default().push(row));

    let height = f64::max(BOTTOM + 50.0, TOP + 20.0 * (series.len() + 2) as f64);
    let (x, y) = at(max_bandwidth, max_latency);
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        format!(
            r##"<rect x="{LEFT}" y="{y:.1}" width="{:.1}" height="{:.1}" fill="#e3f4e3" stroke="#2e7d32"/>"##,
            x - LEFT,
            BOTTOM - y
        ),
        text((LEFT + 6.0, y + 16.0), "start", "feasible region"),
        text((LEFT, 22.0), "start", &format!("{name}: {knob}")),
        text((LEFT - 60.0, TOP - 10.0), "start", "latency (µs)"),
        text(((LEFT + RIGHT) / 2.0, BOTTOM + 40.0), "middle", "bandwidth (MB/s)"),
        line(&[(LEFT, TOP), (LEFT, BOTTOM), (RIGHT, BOTTOM)], "black"),
    ];
    for (x, label) in across.ticks().map(|(value, label)| (at(value, 0.0).0, label)) {
        parts.extend([line(&[(x, BOTTOM), (x, BOTTOM + 5.0)], "black"), text((x, BOTTOM + 19.0), "middle", &label)]);
    }
    for (y, label) in up.ticks().map(|(value, label)| (at(0.0, value).1, label)) {
        parts.extend([line(&[(LEFT - 5.0, y), (LEFT, y)], "black"), text((LEFT - 8.0, y + 4.0), "end", &label)]);
    }
    let legend = |index: usize, indent: f64| (RIGHT + 30.0 + indent, TOP + 20.0 * index as f64 + indent / 4.0);
    for (index, ((style, replicas), rows)) in series.iter_mut().enumerate() {
        let (colour, setting) = (COLOURS[index % COLOURS.len()], format!("{style} x{replicas}"));
        rows.sort_by_key(|row| row.clients);
        let points: Vec<_> = rows.iter().map(|row| at(row.bandwidth_mb_s, row.latency_us)).collect();
        parts.push(line(&points, colour));
        let title = |row: &ProfileRow| format!("{setting}, {}", count(row.clients, "client"));
        parts.extend(points.iter().zip(rows.iter()).map(|(point, row)| dot(*point, colour, &title(row))));
        parts.extend([dot(legend(index, 0.0), colour, &setting), text(legend(index, 16.0), "start", &setting)]);
    }
    for row in plan {
        if let Some((x, y)) = row.bandwidth_mb_s.zip(row.latency_us).map(|(bandwidth, latency)| at(bandwidth, latency))
        {
            parts.extend([ring((x, y)), text((x + 10.0, y - 8.0), "start", &row.clients.to_string())]);
        }
    }
    let last = series.len() + 1;
    parts.extend([
        ring(legend(last, 0.0)),
        text(legend(last, 16.0), "start", "chosen for N clients"),
        "</svg>\n".into(),
    ]);
    parts.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_become_markup() {
        assert_eq!(xml("<a href=\"x\">&\x01"), r"&lt;a href=&quot;x&quot;&gt;&amp;\u{1}");
    }

    #[test]
    fn an_axis_ends_on_a_round_number_beyond_its_values() {
        let labels = |most: f64| Axis::covering([most].into_iter()).ticks().map(|(_, it)| it).collect::<Vec<_>>();
        assert_eq!(labels(7000.0).last().unwrap(), "8000");
        assert_eq!(labels(0.9), ["0.0", "0.2", "0.4", "0.6", "0.8", "1.0"]);
    }
}
