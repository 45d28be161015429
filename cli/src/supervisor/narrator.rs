//! Tells the operator what a service is doing.

use std::time::{Duration, Instant};

use replicator_core::report::{Report, State};
use runtime::{EventCursor, Place};

use super::console::Console;
use crate::output::count;
use crate::services::is_ready;
use crate::show::{progress, word};

const PROGRESS_EVERY: Duration = Duration::from_secs(2);

pub struct Narrator {
    cursor: EventCursor,
    state: State,
    /// The last time at which nobody was joining, or at which progress was shown.
    quiet_since: Instant,
}

impl Narrator {
    pub fn new(place: &Place) -> Self {
        let mut cursor = EventCursor::default();
        // Only skips the past, which `mead events` has.
        let _ = place.events(&mut cursor);
        Self { cursor, state: State::Down, quiet_since: Instant::now() }
    }

    pub fn tell_events(&mut self, place: &Place, console: &Console) {
        let events = place.events(&mut self.cursor).unwrap_or_default();
        events.iter().for_each(|event| console.event(&place.service.name, &event.text));
    }

    pub fn tell_state(&mut self, place: &Place, report: &Report, console: &Console) {
        let say = |text: &str| console.say(&report.name, text);
        if std::mem::replace(&mut self.state, report.state) != report.state {
            let (endpoint, replicas) = (&place.service.endpoints[0], count(report.setting.processes, "replica"));
            match report.state {
                State::Serving => say(&format!("serving on {endpoint}, {} with {replicas}", report.style)),
                other => say(&word(other)),
            }
        }
        let joiners = || report.replicas.iter().filter(|replica| !is_ready(replica) && replica.host == place.host);
        if joiners().next().is_none() {
            self.quiet_since = Instant::now();
        } else if self.quiet_since.elapsed() > PROGRESS_EVERY {
            self.quiet_since = Instant::now();
            joiners().for_each(|replica| {
                say(&format!("replica {} is replaying: {}", replica.id, progress(report, replica)))
            });
        }
    }
}
