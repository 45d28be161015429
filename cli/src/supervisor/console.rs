//! The supervisor's output, written by a thread of its own so that a reader who stalls cannot stall supervision.

use std::collections::HashMap;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::output::{BOLD, DOUBTFUL, escape, escape_lines, paint};
use crate::repeats;

const MAX_WAITING: usize = 4096;
const REPEAT_AFTER: Duration = Duration::from_secs(30);
const LONGEST_FLUSH: Duration = Duration::from_secs(1);

enum Line {
    Output(String),
    Message(String),
    Flush(SyncSender<()>),
}

/// The default one shows nothing.
#[derive(Clone, Default)]
pub struct Console {
    lines: Option<SyncSender<Line>>,
    dropped: Arc<AtomicUsize>,
    /// When each of the recent warnings was given.
    warned: Arc<Mutex<HashMap<String, Instant>>>,
}

impl Console {
    pub fn open() -> Self {
        let (sender, lines) = mpsc::sync_channel(MAX_WAITING);
        let console = Self { lines: Some(sender), ..Self::default() };
        let dropped = Arc::clone(&console.dropped);
        std::thread::spawn(move || {
            for line in lines {
                // Supervision goes on when nobody reads.
                let _ = match line {
                    Line::Output(text) => writeln!(anstream::stdout(), "{text}"),
                    Line::Message(text) => writeln!(anstream::stderr(), "{text}"),
                    Line::Flush(done) => done.send(()).map_err(std::io::Error::other),
                };
                if let count @ 1.. = dropped.swap(0, Ordering::Relaxed) {
                    crate::output::warn(&format!("{count} lines came faster than they were read, and are not shown"));
                }
            }
        });
        console
    }

    fn send(&self, line: Line) {
        if self.lines.as_ref().is_some_and(|lines| lines.try_send(line).is_err()) {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// A line that a replica wrote.
    pub fn output(&self, label: &str, line: &str) {
        if !repeats::was_shown(line) {
            self.send(Line::Output(format!("{} {}", paint(BOLD, format_args!("{label} |")), escape(line))));
        }
    }

    pub fn event(&self, service: &str, text: &str) {
        if repeats::is_news(&format!("mead: {service}: {text}")) {
            self.say(service, text);
        }
    }

    pub fn say(&self, service: &str, text: &str) {
        self.send(Line::Message(format!("mead: {service}: {}", escape_lines(text))));
    }

    /// Says nothing if the same was just said, since what fails is tried again and again.
    pub fn warn(&self, service: &str, text: &str) {
        let text = format!("{} {service}: {}", paint(DOUBTFUL, "warning:"), escape_lines(text));
        let mut warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        warned.retain(|_, time| time.elapsed() < REPEAT_AFTER);
        if !warned.contains_key(&text) {
            warned.insert(text.clone(), Instant::now());
            self.send(Line::Message(text));
        }
    }

    /// Waits, though not for long, until everything so far is written.
    pub fn flush(&self) {
        let (Some(lines), (sender, done), began) = (&self.lines, mpsc::sync_channel(1), Instant::now()) else { return };
        while lines.try_send(Line::Flush(sender.clone())).is_err() && began.elapsed() < LONGEST_FLUSH {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = done.recv_timeout(LONGEST_FLUSH.saturating_sub(began.elapsed()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_services_that_keep_failing_warn_once_each() {
        let (sender, lines) = mpsc::sync_channel(MAX_WAITING);
        let console = Console { lines: Some(sender), ..Console::default() };
        for service in ["bank", "names"].repeat(3) {
            console.warn(service, "the disk is full");
        }
        assert_eq!(lines.try_iter().count(), 2);
    }
}
