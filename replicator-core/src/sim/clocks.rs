//! Wall clocks, of which each host and each client has its own. Steady clocks are right.

use super::checks::Violation;
use crate::ids::Now;
use std::time::Duration;

/// The true time at which a run begins.
pub const BEGINNING: u64 = 1 << 60;
const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400 * SECOND;

/// What a clock adds to the true time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Skew(i64);

impl Skew {
    /// Off by a moment, a minute or up to a month.
    pub fn of_host(random: &mut fastrand::Rng) -> Self {
        let most = [SECOND / 10, 60 * SECOND, 30 * DAY][random.usize(..3)];
        Self(random.i64(-most..most))
    }

    /// Half are years off, further than any host, so that it shows if a server is given their time.
    pub fn of_client(random: &mut fastrand::Rng) -> Self {
        match random.u8(..4) {
            0 => Self(random.i64(1000 * DAY..5000 * DAY)),
            1 => Self(-random.i64(1000 * DAY..5000 * DAY)),
            _ => Self::of_host(random),
        }
    }

    pub fn apply(self, now: Now) -> Now {
        Now { wall: now.wall.saturating_add_signed(self.0), ..now }
    }
}

/// Judges the time that a server is given for a request, after it was given `before` for the last.
pub fn check(before: u64, time: u64, hosts: &[Skew], now: Now) -> Result<(), Violation> {
    let slack = Duration::from_secs(5).as_nanos() as u64;
    let shown = |skew: &Skew| BEGINNING.saturating_add_signed(skew.0) - slack..skew.apply(now).wall + slack;
    if !hosts.iter().any(|skew| shown(skew).contains(&time)) {
        return Err(Violation::WrongTime(format!("no host's clock has shown {time}")));
    }
    if time < before && hosts.iter().all(|skew| *skew == hosts[0]) {
        return Err(Violation::WrongTime(format!("{time} comes after {before}")));
    }
    Ok(())
}
