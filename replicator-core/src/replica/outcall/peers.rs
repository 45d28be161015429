//! The peers that the server may have a connection to.
//!
//! An ORB learns of a dead peer from a `connect` that fails, so a replay must see the same ones fail. But whether an
//! ORB connects at all depends on the connections that it has cached, which differ between replicas. So a `connect` to
//! a peer in this list always succeeds, just as if the connection had been cached. When a peer leaves the list, every
//! replica loses its connections to it, and the next `connect`, which they then all make, is tried and logged.

use crate::wire::Target;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const MAX_PEERS: usize = 4096;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Peers {
    /// With the number of the latest call to each.
    called: BTreeMap<Target, u64>,
    calls: u64,
}

impl Peers {
    pub fn contains(&self, target: &Target) -> bool {
        self.called.contains_key(target)
    }

    /// Returns those that have had to make room.
    pub fn add(&mut self, target: &Target) -> Vec<Target> {
        self.calls += 1;
        self.called.insert(target.clone(), self.calls);
        if self.called.len() <= MAX_PEERS {
            return Vec::new();
        }
        let mut ages: Vec<u64> = self.called.values().copied().collect();
        let oldest_kept = *ages.select_nth_unstable(MAX_PEERS / 4).1;
        self.called.extract_if(.., |_, call| *call < oldest_kept).map(|(target, _)| target).collect()
    }

    pub fn remove(&mut self, target: &Target) {
        self.called.remove(target);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_that_were_called_longest_ago_make_room() {
        let target = |port: usize| Target::Plain(([127, 0, 0, 1], port as u16).into());
        let mut peers = Peers::default();
        assert!((0..MAX_PEERS).chain([0]).all(|port| peers.add(&target(port)).is_empty()));
        assert_eq!(peers.add(&target(MAX_PEERS)), (1..=MAX_PEERS / 4).map(target).collect::<Vec<_>>());
        assert!(peers.contains(&target(0)) && !peers.contains(&target(1)));
    }
}
