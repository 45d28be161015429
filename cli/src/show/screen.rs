//! The screen of `mead top`.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Padding, Paragraph, Sparkline};
use replicator_core::report::{Report, State};

use super::{Health, contract_reason, hosts, load, micros, remarks, replica_rows, setting, word};
use crate::output::{escape, table};

/// More columns than any terminal gives one chart.
const MAX_SAMPLES: usize = 512;
const MAX_REMARKS: usize = 4;

struct Sample {
    time: f64,
    rate: u64,
    latency_us: u64,
}

/// One sample for each measurement, and one a second while the service does not serve.
#[derive(Default)]
pub struct Samples(VecDeque<Sample>);

impl Samples {
    pub fn record(&mut self, report: &Report, now: f64) {
        let it = &report.measurements;
        let sample = match report.state {
            State::Serving => Sample {
                time: it.time,
                rate: it.request_rate.round() as u64,
                latency_us: it.latency_p99_us.unwrap_or(0.0) as u64,
            },
            _ => Sample { time: now.floor(), rate: 0, latency_us: 0 },
        };
        if self.0.front().is_none_or(|last| last.time != sample.time) {
            self.0.push_front(sample);
            self.0.truncate(MAX_SAMPLES);
        }
    }

    /// Exactly `width` values, the newest last.
    fn series(&self, width: u16, read: fn(&Sample) -> u64) -> Vec<u64> {
        (0..usize::from(width)).rev().map(|age| self.0.get(age).map_or(0, read)).collect()
    }
}

pub struct Screen<'a> {
    pub reports: &'a [Report],
    pub shown: usize,
    pub history: &'a Samples,
    pub now: f64,
    pub has_colour: bool,
}

fn panel<'a>(title: impl Into<Line<'a>>) -> Block<'a> {
    Block::bordered().title(title).padding(Padding::horizontal(1))
}

impl Screen<'_> {
    pub fn draw(&self, frame: &mut Frame) {
        let report = &self.reports[self.shown];
        let (summary, replicas) = (self.summary(report), table(&replica_rows(report, self.now)));
        let framed = |lines: usize| Constraint::Length(lines as u16 + 2);
        let heights = [framed(summary.len()), Constraint::Fill(1), framed(replicas.len()), Constraint::Fill(1)];
        let [top, charts, middle, bottom] = Layout::vertical(heights).areas(frame.area());
        let keys = if self.reports.len() > 1 { " Tab: next service, q: quit " } else { " q: quit " };
        frame.render_widget(
            Paragraph::new(summary).block(panel(self.tabs()).title(Line::from(keys).right_aligned())),
            top,
        );

        let [left, right] = Layout::horizontal([Constraint::Fill(1); 2]).areas(charts);
        self.chart(frame, left, "requests a second", |sample| sample.rate, |value| value.to_string());
        self.chart(frame, right, "latency, p99", |sample| sample.latency_us, |value| micros(value as f64));

        let mut replicas: Vec<Line> = replicas.into_iter().map(Line::from).collect();
        replicas[0].style = Style::new().bold();
        frame.render_widget(Paragraph::new(replicas).block(panel(" replicas ")), middle);
        let decisions = report.decisions.iter().rev().map(|it| {
            Line::from(escape(&format!(
                "{}  {}: {}",
                it.time.rsplit('T').next().unwrap_or_default(),
                it.change,
                it.reason
            )))
        });
        frame.render_widget(Paragraph::new(decisions.collect::<Vec<_>>()).block(panel(" decisions ")), bottom);
    }

    fn colour(&self, colour: Color) -> Style {
        if self.has_colour { Style::new().fg(colour) } else { Style::new() }
    }

    fn health(&self, health: impl Into<Health>) -> Style {
        self.colour(match health.into() {
            Health::Good => Color::Green,
            Health::Doubtful => Color::Yellow,
            Health::Bad => Color::Red,
        })
    }

    fn tabs(&self) -> Line<'static> {
        let tab = |(index, report): (usize, &Report)| {
            let span = Span::styled(format!(" {} ", escape(&report.name)), self.health(report.state));
            if index == self.shown { span.bold().reversed() } else { span }
        };
        self.reports.iter().enumerate().map(tab).collect()
    }

    fn summary(&self, report: &Report) -> Vec<Line<'static>> {
        let state = Span::styled(word(report.state), self.health(report.state));
        let contract = Span::styled(word(report.contract), self.health(report.contract));
        let mut lines = vec![
            state + Span::from(format!(", {}", setting(report))),
            Span::from("contract ") + contract + Span::from(contract_reason(report)),
            Line::from(load(report)),
        ];
        lines.extend(hosts(report).map(|hosts| Line::from(format!("hosts {hosts}"))));
        let remark = |(label, text)| Line::styled(format!("{label}: {text}"), self.colour(Color::Yellow));
        lines.extend(remarks(report).into_iter().take(MAX_REMARKS).map(remark));
        lines
    }

    fn chart(&self, frame: &mut Frame, area: Rect, title: &str, read: fn(&Sample) -> u64, show: fn(u64) -> String) {
        let values = self.history.series(panel("").inner(area).width, read);
        let (last, most) = (values.last().copied().unwrap_or(0), values.iter().copied().max().unwrap_or(0));
        let block = panel(format!(" {title}: {}, peak {} ", show(last), show(most)));
        let bars = Sparkline::default().data(&values).style(self.colour(Color::Cyan));
        frame.render_widget(bars, block.inner(area));
        frame.render_widget(block, area);
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use replicator_core::report::Decision;

    use super::*;
    use crate::fixtures::report;

    fn draw(report: Report, history: &Samples, (width, height): (u16, u16)) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let screen = Screen { reports: &[report], shown: 0, history, now: 0.0, has_colour: true };
        terminal.draw(|frame| screen.draw(frame)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn the_screen_shows_replicas_charts_and_decisions() {
        let (mut report, mut history) = (report("abc"), Samples::default());
        report.decisions.push(Decision { time: String::new(), change: "cold -> hot".into(), reason: "\x1b[2J".into() });
        for (time, rate) in [(1.0, 900.0), (2.0, 450.0), (2.0, 450.0)] {
            (report.measurements.time, report.measurements.request_rate) = (time, rate);
            history.record(&report, time);
        }
        assert_eq!(history.series(3, |sample| sample.rate), [0, 900, 450]);
        let screen = draw(report, &history, (80, 24));
        for part in ["serving", "103", "450, peak 900", "██", r"cold -> hot: \u{1b}[2J"] {
            assert!(screen.contains(part), "{part} is not in\n{screen}");
        }
    }

    #[test]
    fn a_tiny_terminal_still_gets_a_picture() {
        assert_eq!(draw(report("abc"), &Samples::default(), (3, 2)).lines().count(), 2);
    }
}
