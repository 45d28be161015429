//! MEAD across three hosts, with real processes.
//!
//! Each test runs once for each engine that it names:
//!
//! | Engine | Hosts | Needs |
//! |---|---|---|
//! | `corosync` | network namespaces, from `scripts/hosts` | root |
//! | `spread` | the same | root, and a daemon binary in `MEAD_TEST_SPREAD` |
//! | `stand_in` | pretended, around one imitation of Spread; they cannot be cut off | nothing |

/// Makes a test for each engine out of a function that takes a `Network`.
macro_rules! test_on {
    ($name:ident: $($engine:ident),+) => {
        mod $name {
            $(#[test]
            fn $engine() {
                if let Some(network) = crate::network::Network::$engine() {
                    super::$name(network);
                }
            })+
        }
    };
}

mod clients;
mod cluster;
mod host;
mod network;

mod clocks;
mod daemons;
mod forgetting;
mod keys;
mod manual;
mod partitions;
mod placement;
mod restarts;
mod styles;
