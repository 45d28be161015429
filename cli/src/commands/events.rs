//! `mead events`.

use std::time::Duration;

use replicator_core::report::Event;
use runtime::{EventCursor, Place};
use serde::Serialize;

use crate::error::{Context, Result};
use crate::output::{self, escape};
use crate::show::word;

#[derive(Serialize)]
struct Line<'a> {
    service: &'a str,
    #[serde(flatten)]
    event: Event,
}

pub fn events(places: &[Place], follow: bool, json: bool) -> Result {
    places.iter().try_for_each(Place::check_namesake)?;
    let mut cursors: Vec<EventCursor> = places.iter().map(|_| EventCursor::default()).collect();
    let width = places.iter().map(|place| place.service.name.chars().count()).max().unwrap_or(0);
    loop {
        let mut lines = Vec::new();
        for (place, cursor) in places.iter().zip(&mut cursors) {
            lines.extend(place.events(cursor)?.into_iter().map(|event| Line { service: &place.service.name, event }));
        }
        lines.sort_by(|a, b| a.event.time.cmp(&b.event.time));
        for line @ Line { service, event } in &lines {
            output::print(&if json {
                output::escape_json(&serde_json::to_string(line).cannot("make JSON")?)
            } else {
                escape(&format!("{}  {service:width$}  {:8}  {}", event.time, word(event.kind), event.text))
            })?;
        }
        if !follow {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}
