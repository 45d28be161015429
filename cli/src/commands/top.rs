//! `mead top`: reads the status and the keys. [`crate::show::screen`] draws.

use std::io::{self, IsTerminal};
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use runtime::Place;

use crate::error::{Context, Error, Result};
use crate::services;
use crate::show::screen::{Samples, Screen};
use crate::signals::Signals;

const REFRESH: Duration = Duration::from_millis(250);

pub fn top(places: &[Place]) -> Result {
    if !io::stdout().is_terminal() {
        return Err(Error::Usage(
            "`mead top` needs a terminal; for a pipe, use `mead status` or `mead events`".to_owned(),
        ));
    }
    let signals = Signals::catch()?;
    let outcome = ratatui::try_init().cannot("use the terminal").and_then(|mut it| watch(&mut it, places, &signals));
    ratatui::restore();
    outcome
}

fn watch(terminal: &mut DefaultTerminal, places: &[Place], signals: &Signals) -> Result {
    let mut histories: Vec<Samples> = places.iter().map(|_| Samples::default()).collect();
    let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let mut shown = 0;
    while !signals.should_stop() {
        let (reports, now) = (places.iter().map(Place::status).collect::<Result<Vec<_>>>()?, services::now());
        histories.iter_mut().zip(&reports).for_each(|(history, report)| history.record(report, now));
        let screen = Screen { reports: &reports, shown, history: &histories[shown], now, has_colour };
        terminal.draw(|frame| screen.draw(frame)).cannot("draw")?;
        let event = event::poll(REFRESH).and_then(|is_there| is_there.then(event::read).transpose());
        let Some(Event::Key(key)) = event.cannot("read the keyboard")? else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => break,
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
            KeyCode::Tab | KeyCode::Right => shown = (shown + 1) % places.len(),
            KeyCode::BackTab | KeyCode::Left => shown = (shown + places.len() - 1) % places.len(),
            _ => {}
        }
    }
    Ok(())
}
