//! One story, told of a plain server and of a replicated one. The first shows that the test asks for the right thing.

use crate::wire::{Dialect, LOCATE_REPLY};
use crate::{Process, Service, wait_until};
use std::io::Write;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One process, without MEAD.
    Plain,
    /// Under `mead up`.
    Replicated,
}

/// A running service. What only replicas can go through is left out for a plain server.
pub struct Trial<'a> {
    service: &'a Service<'a>,
    mode: Mode,
    process: Process,
}

impl Service<'_> {
    /// Starts the service, and waits until its object can be called.
    #[track_caller]
    pub fn start(&self, mode: Mode) -> Trial<'_> {
        let process = if mode == Mode::Plain { self.start_plain() } else { self.lab.spawn_mead(&["up", &self.name]) };
        if mode == Mode::Plain {
            wait_until("the plain server's object", || self.has_object());
        } else {
            self.await_strength();
            self.await_port();
        }
        Trial { service: self, mode, process }
    }

    fn has_object(&self) -> bool {
        const OBJECT_HERE: u32 = 1;
        let mut wire = self.wire();
        let sent = wire.stream.write_all(&Dialect::USUAL.locate(1, self.object_key.as_bytes()));
        sent.and_then(|()| wire.try_receive()).is_ok_and(|it| (it.kind, it.status) == (LOCATE_REPLY, OBJECT_HERE))
    }
}

impl Trial<'_> {
    /// Has every replica replaced in turn, so that the state is then one that a replay has made.
    #[track_caller]
    pub fn replace_all(&self) {
        if self.mode == Mode::Replicated {
            self.service.replace_all(|| ());
        }
    }

    /// Sends SIGKILL to the server or to `mead up`, and waits for its end.
    pub fn kill(self) {
        self.process.kill();
    }

    /// Sends SIGTERM to the server or to `mead up`, and waits for its end.
    #[track_caller]
    pub fn stop(self) {
        self.process.stop();
    }
}
