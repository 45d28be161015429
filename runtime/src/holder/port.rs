//! A replica's turn at the TCP port: while no gateway runs, one replica holds it, and another takes over.

use crate::gateway::{Door, Doors, Gateway, is_taken, outwait_leavers};
use crate::lock::Locks;
use crate::{Error, Place};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const LOOK_AGAIN: Duration = Duration::from_millis(500);
/// A dying process lets go of the port some time after its death is known.
const HURRIED: Duration = Duration::from_millis(2);
const HURRIED_LOOKS: u32 = 100;

struct State {
    locks: Locks,
    doors: Vec<Door>,
    gateway: Option<Gateway>,
    hurried_looks: u32,
    is_closed: bool,
}

/// Has a thread of its own, so that binding never holds up the replica.
#[derive(Clone)]
pub struct Port(Arc<(Arc<Place>, Mutex<State>, Condvar)>);

impl Port {
    pub fn new(place: &Arc<Place>) -> Result<Self, Error> {
        let state =
            State { locks: place.locks()?, doors: Vec::new(), gateway: None, hurried_looks: 0, is_closed: false };
        Ok(Self(Arc::new((place.clone(), Mutex::new(state), Condvar::new()))))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.1.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add(&self, door: Door) -> Result<(), Error> {
        let mut state = self.state();
        if state.doors.is_empty() {
            let port = self.clone();
            group::thread::spawn("port", 256 << 10, move || port.watch())?;
        }
        state.doors.push(door);
        outwait_leavers(|| match &state.gateway {
            Some(gateway) => gateway.open(Some(door)),
            None => self.take_if_free(&mut state),
        })
    }

    pub fn hurry(&self) {
        // If the thread has the lock, it is looking already.
        if let Ok(mut state) = self.0.1.try_lock() {
            state.hurried_looks = HURRIED_LOOKS;
            self.0.2.notify_one();
        }
    }

    pub fn close(&self) {
        self.state().is_closed = true;
        self.0.2.notify_one();
    }

    fn take_if_free(&self, state: &mut State) -> Result<(), Error> {
        if is_taken(&state.locks) {
            return Ok(());
        }
        let place = &self.0.0;
        match &state.gateway {
            Some(gateway) => gateway.open(None),
            None => {
                Gateway::with(place, Doors::new(place, state.doors.clone(), true)?).map(|it| state.gateway = Some(it))
            }
        }
    }

    fn watch(&self) {
        let (mut state, mut last_error) = (self.state(), String::new());
        while !state.is_closed {
            let wait = if state.hurried_looks > 0 { HURRIED } else { LOOK_AGAIN };
            state.hurried_looks = state.hurried_looks.saturating_sub(1);
            if let Err(error) = self.take_if_free(&mut state).map_err(|error| error.to_string())
                && state.hurried_looks == 0
                && error != last_error
            {
                log::warn!("{}: {error}", self.0.0.service.name);
                last_error = error;
            }
            state = self.0.2.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
        state.gateway = None;
    }
}
