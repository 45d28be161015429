//! A short run of what `scripts/soak` does for as long as one likes.

use system_tests::soak::soak;

#[test]
fn the_history_is_right_after_random_kills_stops_switches_and_restarts() {
    let outcome = soak(fastrand::u64(..), |faults| faults < 15);
    assert!(outcome.deposits > 0);
}
