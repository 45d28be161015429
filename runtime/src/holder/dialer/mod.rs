//! Making a replica's outgoing calls for real, on a thread for each connection that the ORB has opened.

mod connection;
mod wire;

use super::Holder;
use giop::{Completion, Message};
use group::descriptor::Kept;
use nix::sys::eventfd::{EfdFlags, EventFd};
use replicator_core::replica::Line;
use replicator_core::wire::{Contexts, Target};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;
use wire::{Call, Wire};

/// Its thread ends when this is dropped and the oneways at hand are sent.
pub struct Dialer {
    calls: Option<Sender<Call>>,
    bell: Arc<Kept<OwnedFd>>,
}

impl Dialer {
    fn send(&self, call: Call) -> bool {
        let is_sent = self.calls.as_ref().is_some_and(|calls| calls.send(call).is_ok());
        self.ring();
        is_sent
    }

    fn ring(&self) {
        // It can fail only when it is rung already.
        let _ = nix::unistd::write(&**self.bell, &1u64.to_ne_bytes());
    }
}

impl Drop for Dialer {
    fn drop(&mut self) {
        self.calls = None;
        self.ring();
    }
}

impl Holder {
    pub(super) fn dial(&mut self, line: Line, ticket: u64, target: Target, request: Message, contexts: Contexts) {
        let is_repeatable =
            matches!(target, Target::Service(_)) && request.context(giop::context::FT_REQUEST).is_some();
        let patience = if is_repeatable { self.place.service.policy.recovery_timeout } else { Duration::ZERO };
        let dialer = self.dialers.remove(&line.0).map_or_else(|| self.start_dialer(target), Ok);
        let unmade = Message::exception_for(&request, "NO_RESOURCES", Completion::No).into_bytes();
        match dialer.ok().filter(|dialer| dialer.send(Call::new(ticket, request, contexts, patience))) {
            Some(dialer) if line == Line::OWN || self.purposes.contains_key(&crate::hub::Key(line.0)) => {
                drop(self.dialers.insert(line.0, dialer))
            }
            Some(_) => {}
            None => self.replica.dialed(ticket, unmade),
        }
    }

    fn start_dialer(&self, target: Target) -> std::io::Result<Dialer> {
        let bell =
            Arc::new(Kept::new(OwnedFd::from(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)));
        let (sender, calls) = channel();
        let (wire, rung) = (Wire::new(self.hub.clone(), self.place.clone(), target), bell.clone());
        group::thread::spawn("dial", 512 << 10, move || wire.run(&calls, &rung))?;
        Ok(Dialer { calls: Some(sender), bell })
    }
}
