//! What a caller does when time passes: probe, send again, give up, report.

use super::{Action, Caller};
use crate::ids::{CallId, Now};
use crate::report::State;
use crate::wire::Control;
use giop::{Completion, Message};
use std::time::Duration;

const PROBE: Duration = Duration::from_millis(250);
const RESEND: Duration = Duration::from_secs(1);
const REPORT_SEEN: Duration = Duration::from_millis(20);
/// A replica that is on its way may take this many times `recovery_timeout`; one that keeps dying may not.
const PATIENCE_WHILE_RECOVERING: u32 = 10;

/// When the service last gave each sign of life.
#[derive(Default)]
pub struct Watch {
    serving: Duration,
    alive: Duration,
    probed: Duration,
    reported: Duration,
    ticked: Duration,
    waiting: bool,
    gave_up: bool,
}

impl Watch {
    pub fn hear(&mut self, now: Now, state: State) {
        match state {
            State::Serving => (self.serving, self.alive, self.gave_up) = (now.steady, now.steady, false),
            State::Recovering => (self.alive, self.gave_up) = (now.steady, false),
            State::NoQuorum | State::Down => {}
        }
    }
}

impl Caller {
    /// Whether the service stayed away for so long that connections were reset, and has not been heard since.
    pub fn has_given_up(&self) -> bool {
        self.watch.gave_up
    }

    /// Asks the service for a sign of life.
    pub fn probe(&mut self, now: Now) {
        self.watch.probed = now.steady;
        self.publish(Control::Probe { caller: self.token }.encode());
    }

    /// Silence counts only from the moment that an answer is expected.
    pub(super) fn expect_answer(&mut self, now: Now) {
        if !std::mem::replace(&mut self.watch.waiting, true) {
            (self.watch.serving, self.watch.alive, self.watch.ticked) = (now.steady, now.steady, now.steady);
        }
    }

    /// Returns how soon it wants to be called again, if at all before the next message from a client.
    pub fn tick(&mut self, now: Now) -> Option<Duration> {
        // This process was stopped or starved: the silence was its own.
        let pause = now.since(std::mem::replace(&mut self.watch.ticked, now.steady));
        if pause > RESEND {
            self.watch.serving += pause;
            self.watch.alive += pause;
        }
        self.watch.waiting = self.connections.values().any(|connection| connection.is_waiting());
        if self.watch.waiting || self.watch.gave_up {
            self.watch_service(now);
        }
        let soonest = self.tend_connections(now);
        self.report_latency(now);
        let busy = self.watch.waiting || self.watch.gave_up || self.latency.count() > 0;
        soonest.or(busy.then_some(PROBE))
    }

    fn watch_service(&mut self, now: Now) {
        let (silent, unserved) = (now.since(self.watch.alive), now.since(self.watch.serving));
        if (unserved >= PROBE || self.here.is_none()) && now.since(self.watch.probed) >= PROBE {
            self.probe(now);
        }
        if silent >= self.recovery_timeout || unserved >= self.recovery_timeout * PATIENCE_WHILE_RECOVERING {
            self.watch.gave_up = true;
            for conn in self.connections.keys().copied().collect::<Vec<_>>() {
                self.reset(conn, format!("no replica has answered for {} s", unserved.as_secs()));
            }
        }
    }

    fn tend_connections(&mut self, now: Now) -> Option<Duration> {
        let (mut soonest, mut undecided) = (None::<Duration>, Vec::new());
        let mut wake_in = |wait: Duration| soonest = Some(soonest.map_or(wait, |old| old.min(wait)).min(PROBE));
        for (&conn, connection) in &mut self.connections {
            let quiet = now.since(connection.active);
            if connection.is_waiting() && quiet >= RESEND * (1 << connection.resends.min(5)) {
                connection.resends += 1;
                connection.fail_unreadable_callbacks(&mut self.actions);
                connection.resend(now, &mut self.actions);
            }
            if connection.has_unreported() {
                if quiet >= REPORT_SEEN { connection.report(&mut self.actions) } else { wake_in(REPORT_SEEN) }
            }
            for call in &mut connection.calls {
                let waited = now.since(call.since);
                if call.tally.has_votes()
                    && now.since(*call.voting_since.get_or_insert(now.steady)) >= self.recovery_timeout
                {
                    undecided.push(CallId { conn, number: call.number });
                }
                match call.deadline.filter(|_| call.is_awaited()) {
                    Some(deadline) if waited >= deadline => {
                        let bytes = Message::exception_for(&call.message, "TIMEOUT", Completion::Maybe).into_bytes();
                        self.actions.push_back(Action::Deliver { conn, bytes });
                        call.timed_out = true;
                        self.deadlines_missed += 1;
                    }
                    Some(deadline) => wake_in(deadline - waited),
                    None => {}
                }
            }
        }
        for id in undecided {
            self.fail(now, id, "TIMEOUT", "too few replicas voted");
        }
        soonest
    }

    fn report_latency(&mut self, now: Now) {
        let Some(here) = &self.here else { return };
        let news = self.latency.count() > 0 || self.deadlines_missed > 0;
        if news && now.since(self.watch.reported) >= here.monitor_interval / 2 {
            self.watch.reported = now.steady;
            let (latency, deadlines_missed) = (std::mem::take(&mut self.latency), self.deadlines_missed);
            self.deadlines_missed = 0;
            self.publish(Control::Latency { latency, deadlines_missed }.encode());
        }
    }
}
