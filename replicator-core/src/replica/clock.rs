//! The service's clock, which is the only one that its server sees while it serves.
//!
//! It is the wall clock of the chair's host. Beats carry it to the other holders and `Here` carries it to callers,
//! which all go on from there by their own steady clocks. A new chair whose wall clock is far from it does the same, so
//! a host with a wrong clock changes nothing.
//!
//! A thread that serves requests reads the clock between them too, and must not then be given a request with an
//! earlier time. So each reading in the stream is a promise: a request that comes later with an earlier stamp is
//! logged with the time of that reading. Between requests, such a thread sees the *horizon*, which is the latest time
//! that no request still to be read can precede.

use super::{Action, Replica};
use crate::ids::{Member, Now};
use crate::report::EventKind;
use crate::store::Store;
use crate::wire::{Control, Entry, REVISION, Request};
use knobs::show_duration;
use std::time::Duration;

/// Wall clocks that differ by less count as the same. If the chair's is set back by less, the service's stands still.
const TOLERANCE: u64 = 2_000_000_000;
/// Readings that were held up on their way disagree for a while, although the clocks do not.
const TRUST_LASTS: Duration = Duration::from_secs(30);
/// No request is stamped later than this after the last reading, whatever its caller says.
const MAX_LEAD: u64 = 1_000_000_000;
/// After this time, a request that the ORB has been given counts as read.
const READ_WITHIN: Duration = Duration::from_secs(1);
const BETWEEN_READINGS: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Horizon {
    pub time: u64,
    /// Whether `read_clock` would move it. If not, a request is waiting.
    pub is_free: bool,
    /// How often the executor has met a clock that was set back.
    pub setbacks: u32,
}

#[derive(Default)]
pub struct Clock {
    /// The last reading of another holder that was the chair, and when it came.
    reading: Option<(u64, Duration)>,
    /// When one last agreed with this host's wall clock.
    agreed: Option<Duration>,
    /// What to add to the service's time for this host's, in whole seconds.
    offset: i64,
    published: Duration,
}

impl Clock {
    fn hear(&mut self, now: Now, time: u64, is_same_host: bool) {
        self.reading = Some((time, now.steady));
        if is_same_host || time.abs_diff(now.wall) <= TOLERANCE {
            self.agreed = Some(now.steady);
        }
    }

    fn trusts_wall(&self) -> bool {
        self.reading.is_none_or(|(_, heard)| self.agreed.is_some_and(|agreed| heard - agreed < TRUST_LASTS))
    }

    fn estimate(&self, now: Now) -> u64 {
        self.reading.map_or(now.wall, |(time, heard)| time.saturating_add(now.since(heard).as_nanos() as u64))
    }

    /// The time to go on with, for a holder that is or becomes the chair.
    pub fn own(&self, now: Now) -> u64 {
        if self.trusts_wall() { now.wall } else { self.estimate(now) }
    }

    /// A time of the service's by this host's clock, for those who compare it with that.
    pub fn local(&self, time: u64) -> u64 {
        if time == 0 { 0 } else { time.saturating_add_signed(self.offset.saturating_mul(1_000_000_000)) }
    }

    fn compare(&mut self, now: Now) {
        if self.estimate(now).abs_diff(now.wall) <= TOLERANCE {
            self.agreed = self.reading.map(|(_, heard)| heard);
        }
        // It stays as it is for small changes, so that one time is shown alike in every report.
        let lead = (i128::from(now.wall) - i128::from(self.own(now))) as f64 / 1e9;
        if (lead - self.offset as f64).abs() >= 1.0 || lead == 0.0 {
            self.offset = lead.round() as i64;
        }
    }
}

impl<S: Store> Replica<S> {
    pub fn service_time(&self) -> u64 {
        if self.is_chair() { self.clock.own(self.now) } else { self.clock.estimate(self.now) }
    }

    /// Called at the start of an epoch, with the time of the holder that has won it.
    pub(super) fn start_clock(&mut self, time: u64, from: Member) {
        if !self.history.ledger.is_revised() {
            self.log(Entry::Revision(REVISION));
        }
        if self.is_set_back(time) {
            self.log(Entry::ClockSetBack(time));
            self.set_clock_back(time);
        }
        self.take_reading(from, time, true);
        self.date_seats();
    }

    fn is_set_back(&self, time: u64) -> bool {
        self.roster.outlook.clock.max(self.history.ledger.clock) > time.saturating_add(TOLERANCE)
    }

    pub(super) fn set_clock_back(&mut self, time: u64) {
        let outlook = &mut self.roster.outlook;
        let step = std::mem::replace(&mut outlook.clock, time).saturating_sub(time);
        outlook.restart_before = outlook.restart_before.saturating_sub(step);
        self.roster.seats.iter_mut().for_each(|seat| seat.started = seat.started.saturating_sub(step));
        self.take_seat();
        self.clock.reading = self.clock.reading.map(|_| (time, self.now.steady));
        self.event(EventKind::Note, "the clock has been set back, and the server sees that".into());
        self.greet_callers();
    }

    pub(super) fn hear_clock(&mut self, from: Member, time: u64) {
        self.take_reading(from, time, self.roster.chair().is_some_and(|chair| chair.member == from));
    }

    fn take_reading(&mut self, from: Member, time: u64, is_chair: bool) {
        if is_chair && from != self.view.me {
            let is_same_host = self.roster.seat(from).is_some_and(|seat| seat.host == self.seat.host);
            self.clock.hear(self.now, time, is_same_host);
        }
        let clock = &mut self.roster.outlook.clock;
        // The others' may date from before the clock was set back.
        if is_chair || time <= clock.saturating_add(TOLERANCE) {
            *clock = time.max(*clock);
        }
    }

    /// Gives each new seat its time of start. One that has only just started is no part of a restart.
    pub(super) fn date_seats(&mut self) {
        let outlook = &self.roster.outlook;
        for seat in &mut self.roster.seats {
            if let Some(age) = seat.age.take() {
                let started = outlook.clock.saturating_sub(age.as_nanos() as u64);
                let is_new = started.saturating_add(MAX_LEAD) >= outlook.restart_before;
                seat.started = if is_new { started.max(outlook.restart_before) } else { started };
            }
        }
    }

    /// Called at each beat.
    pub(super) fn mind_clock(&mut self) {
        self.clock.compare(self.now);
        let time = self.service_time();
        if self.is_chair() && self.is_set_back(time) {
            self.act(Action::Publish(Entry::ClockSetBack(time).encode()));
        }
        if self.clock.offset != 0 && self.is_scribe() {
            let (host, offset) = (&self.options.hosts[usize::from(self.seat.host)], self.clock.offset);
            let (by, way) = (
                show_duration(Duration::from_secs(offset.unsigned_abs())),
                if offset < 0 { "behind" } else { "ahead of" },
            );
            self.announce(format!("the clock of {host} is {by} {way} the service's; correct whichever is wrong"));
        }
    }

    /// Keeps the request's time between the last reading and a little after. True if that has changed it.
    pub(super) fn bound_time(&self, request: &mut Request) -> bool {
        let clock = self.roster.outlook.clock;
        let time = request.time.clamp(clock, clock.saturating_add(MAX_LEAD));
        std::mem::replace(&mut request.time, time) != time
    }

    pub fn horizon(&self) -> Horizon {
        let executor = &self.executor;
        let unread = executor.runs.iter().filter(|run| self.now.since(run.since) < READ_WITHIN);
        let unread = unread.map(|run| run.moment.time).min();
        let is_free = unread.is_none() && self.is_serving() && executor.has_begun_all(self.history.tip.index);
        let promised = if is_free { self.roster.outlook.clock } else { 0 };
        Horizon { time: unread.unwrap_or(executor.clock().max(promised)), is_free, setbacks: executor.setbacks }
    }

    /// Puts a reading into the stream, so that the horizon moves.
    pub fn read_clock(&mut self) {
        if self.horizon().is_free && self.now.since(self.clock.published) >= BETWEEN_READINGS {
            self.clock.published = self.now.steady;
            self.publish(Control::Clock(self.service_time()));
        }
    }

    /// A request has waited, and seen its clock reach `time`. The next must not begin any earlier.
    pub fn clock_reached(&mut self, time: u64) {
        self.executor.latest_time = self.executor.latest_time.max(time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn at(steady: u64, wall: u64) -> Now {
        Now { steady: Duration::from_secs(steady), wall: wall * SECOND }
    }

    #[test]
    fn a_host_with_a_wrong_clock_goes_on_from_the_last_reading_until_it_is_corrected() {
        let mut clock = Clock::default();
        clock.hear(at(1, 880), 1000 * SECOND, false);
        clock.compare(at(6, 885));
        assert_eq!((clock.own(at(6, 885)), clock.local(1000 * SECOND)), (1005 * SECOND, 880 * SECOND));
        clock.compare(at(7, 1007));
        assert_eq!((clock.own(at(8, 1008)), clock.local(1000 * SECOND)), (1008 * SECOND, 1000 * SECOND));
    }

    #[test]
    fn a_reading_that_was_held_up_does_not_discredit_a_right_clock() {
        let mut clock = Clock::default();
        clock.hear(at(1, 1000), 1000 * SECOND, false);
        clock.hear(at(9, 1008), 1001 * SECOND, false);
        assert_eq!(clock.own(at(10, 1009)), 1009 * SECOND);
    }
}
