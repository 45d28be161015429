//! Servers that end politely: by a signal, or some time after a client's `shutdown`.

use super::server::Op;
use super::world::World;
use knobs::Durability;
use std::time::Duration;

/// A server's way out. It goes on for a few requests, turns the rest away, and exits when its time has come.
pub struct Shutdown {
    pub serves: u64,
    pub exits_at: Duration,
}

impl Shutdown {
    /// The same in every replica and every replay of the request `op`, but for a little chance.
    pub fn after(op: Op, now: Duration, random: &mut fastrand::Rng) -> Self {
        Self { serves: op.0 % 3, exits_at: now + Duration::from_millis(op.0 * 37 % 200 + random.u64(..10)) }
    }
}

impl World {
    /// Every replica exits at a `shutdown`, which a history that lives in memory does not survive.
    pub fn may_shut_down(&self) -> bool {
        self.policy.durability != Durability::Memory && !self.has_liars
    }

    pub fn terminate(&mut self, victim: usize) {
        let (now, holder) = (self.now.steady, &mut self.holders[victim]);
        if let Some(server) = holder.server.as_mut().filter(|_| holder.stopped_until <= now) {
            server.shutdown = Some(Shutdown { serves: 0, exits_at: now + Duration::from_millis(100) });
            holder.replica.leave("it has had SIGTERM".into());
            self.tell(format_args!("pid {} gets SIGTERM", self.holders[victim].pid));
        }
    }
}
