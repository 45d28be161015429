//! Tells the operator what a service is doing.

use std::time::{Duration, Instant};

use replicator_core::report::{Report, State};
use runtime::{EventCursor, Place};

use super::console::Console;
use crate::output::count;
use crate::services::is_ready;
use crate::show::{progress, word};

const PROGRESS_EVERY: Duration = Duration::from_secs(2);

/// Picks the changes of state that are worth printing.
#[derive(Default)]
struct StateChanges {
    told: Option<State>,
    has_served: bool,
}

impl StateChanges {
    /// A service also passes through `Down` while it starts, which is not reported until it has served once.
    fn is_news(&mut self, state: State) -> bool {
        self.has_served |= state == State::Serving;
        (state != State::Down || self.has_served) && self.told.replace(state) != Some(state)
    }
}

pub struct Announcer {
    cursor: EventCursor,
    changes: StateChanges,
    /// What it last said that an election waits for.
    awaited: Option<String>,
    /// The last time at which nobody was joining, or at which progress was shown.
    quiet_since: Instant,
}

impl Announcer {
    pub fn new(place: &Place) -> Self {
        let mut cursor = EventCursor::default();
        // Only skips the past, which `mead events` has.
        let _ = place.events(&mut cursor);
        Self { cursor, changes: StateChanges::default(), awaited: None, quiet_since: Instant::now() }
    }

    pub fn tell_events(&mut self, place: &Place, console: &Console) {
        let events = place.events(&mut self.cursor).unwrap_or_default();
        events.iter().for_each(|event| console.event(&place.service.name, &event.text));
    }

    pub fn tell_state(&mut self, place: &Place, report: &Report, console: &Console) {
        let say = |text: &str| console.say(&report.name, text);
        if self.changes.is_news(report.state) {
            let (endpoint, replicas) = (&place.service.endpoints[0], count(report.setting.processes, "replica"));
            match report.state {
                State::Serving => say(&format!("serving on {endpoint}, {} with {replicas}", report.style)),
                other => say(&word(other)),
            }
        }
        // The reason is among the notes when there is more to it than a missing majority.
        let awaited = report.notes.iter().find(|note| **note == report.contract_reason);
        match awaited.filter(|_| report.state == State::NoQuorum) {
            Some(awaited) if self.awaited.replace(awaited.clone()).as_ref() != Some(awaited) => say(awaited),
            None if report.state == State::Serving => self.awaited = None,
            _ => {}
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_is_called_down_only_after_it_has_served() {
        use State::{Down, NoQuorum, Recovering, Serving};
        let mut changes = StateChanges::default();
        let states = [Down, NoQuorum, Down, NoQuorum, Down, Recovering, Serving, Serving, Down, Down, Serving];
        let told: Vec<_> = states.into_iter().filter(|state| changes.is_news(*state)).collect();
        assert_eq!(told, [NoQuorum, Recovering, Serving, Down, Serving]);
    }
}
