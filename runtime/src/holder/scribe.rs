//! Telling the outside what a holder knows: the status file, the events, the log and the notify command.

use crate::status::Writer;
use crate::store::DiskStore;
use crate::{Error, Place};
use replicator_core::Now;
use replicator_core::replica::{Outline, Replica};
use replicator_core::report::{Event, EventKind, Report};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

/// How often the picture is renewed while only its counts change.
const RENEW: Duration = Duration::from_millis(50);

pub struct Scribe {
    place: Arc<Place>,
    writer: Writer,
    pub ignored: u64,
    written: Duration,
    outline: Option<Outline>,
}

impl Scribe {
    pub fn new(place: &Arc<Place>) -> Result<Self, Error> {
        Ok(Self {
            place: place.clone(),
            writer: Writer::open(place)?,
            ignored: 0,
            written: Duration::ZERO,
            outline: None,
        })
    }

    /// One that is still joining the engine leaves the status to a neighbour that serves.
    fn is_scribe(&self, replica: &Replica<DiskStore>) -> bool {
        replica.is_scribe() && !(replica.is_offline() && self.writer.is_host_spoken_for())
    }

    pub fn write_if_changed(&mut self, replica: &Replica<DiskStore>, now: Now) {
        if self.is_scribe(replica) && self.outline.as_ref() != Some(&replica.outline()) {
            self.write(replica, now);
        }
    }

    pub fn write_if_due(&mut self, replica: &Replica<DiskStore>, now: Now) {
        if !self.is_scribe(replica) {
            self.outline = None;
        } else if now.since(self.written) >= RENEW {
            self.write(replica, now);
        } else {
            self.write_if_changed(replica, now);
        }
    }

    fn write(&mut self, replica: &Replica<DiskStore>, now: Now) {
        match self.writer.write(Report { ignored: self.ignored, ..replica.report(&self.place.service.name) }) {
            Ok(true) => (self.written, self.outline) = (now.steady, Some(replica.outline())),
            Ok(false) => {}
            Err(error) => log::debug!("{}: cannot write the status: {error}", self.place.service.name),
        }
    }

    pub fn event(&mut self, replica: &Replica<DiskStore>, event: &Event) {
        // One that is leaving tells of what came before, if it was the scribe then.
        let is_scribe = if replica.has_exited() { self.outline.is_some() } else { self.is_scribe(replica) };
        let name = &self.place.service.name;
        // One replica's word is enough for what all of them know.
        let is_trouble = matches!(event.kind, EventKind::Note | EventKind::Fault | EventKind::Contract);
        let level =
            if is_trouble && (is_scribe || !replica.is_serving()) { log::Level::Warn } else { log::Level::Info };
        log::log!(level, "{name}: {}", event.text);
        if is_scribe {
            self.record(event);
        }
        if event.kind == EventKind::Contract && replica.is_spokesman() {
            self.notify(replica);
        }
    }

    /// A replica that ends with nobody else on its host leaves its reason behind.
    pub fn last_words(&mut self, replica: &Replica<DiskStore>, event: &Event) {
        if self.writer.is_alone() {
            self.record(event);
            let mut report = replica.report(&self.place.service.name);
            report.notes.push(event.text.clone());
            // The reason is on standard error too.
            let _ = self.writer.write(report);
        }
    }

    fn record(&self, event: &Event) {
        if let Err(error) = self.place.record(event) {
            log::debug!("{}: cannot record an event: {error}", self.place.service.name);
        }
    }

    fn notify(&self, replica: &Replica<DiskStore>) {
        let name = self.place.service.name.clone();
        let Some((program, arguments)) = self.place.service.notify.as_deref().and_then(<[String]>::split_first) else {
            return;
        };
        let (contract, reason) = replica.contract();
        let fill = |word: &String| {
            word.replace("{service}", &name).replace("{contract}", &contract.to_string()).replace("{reason}", reason)
        };
        let program = if program.contains('/') { self.place.folder().join(program) } else { program.into() };
        let mut command = Command::new(&program);
        command.args(arguments.iter().map(fill)).current_dir(self.place.folder()).stdin(Stdio::null()).process_group(0);
        command.env_remove("LD_PRELOAD").env_remove("MEAD_SERVICE");
        let run = move || match command.spawn().map(|mut child| child.wait()) {
            Err(error) => log::warn!("{name}: cannot run notify.command {}: {error}", program.display()),
            Ok(Ok(status)) if !status.success() => log::warn!("{name}: notify.command ended with {status}"),
            // The host program may reap children itself.
            Ok(_) => {}
        };
        if let Err(error) = group::thread::spawn("notify", 256 << 10, run) {
            log::warn!("{}: cannot run notify.command: {error}", self.place.service.name);
        }
    }
}
