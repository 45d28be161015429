//! Units, overrides, globs and histograms.

use std::time::Duration;

use knobs::{Histogram, Overrides, Patterns, Setting, Style, parse_bandwidth, parse_duration, parse_size};
use knobs::{show_duration, show_size};
use proptest::prelude::*;

#[test]
fn a_time_may_be_spelled_in_many_ways() {
    for text in
        ["7ms", "7 ms", "7\u{a0}MS", "7000us", "7000\u{b5}s", "7000\u{3bc}s", "0.007s", ".007 s", "7 milliseconds"]
    {
        assert_eq!(parse_duration(text), Ok(Duration::from_millis(7)), "{text}");
    }
    assert_eq!(parse_duration("1h 30min"), Ok(Duration::from_secs(5400)));
    for text in ["7", "", "-1s", "1,5s", "7 000us", "7 parsecs", "999years", "infs"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn sizes_and_bandwidths_tell_decimal_from_binary_and_bits_from_bytes() {
    assert_eq!(["1.5 GB", "256mib", "10 bytes"].map(parse_size), [Ok(1_500_000_000), Ok(256 << 20), Ok(10)]);
    assert_eq!([256 << 20, 1_500_000, 10].map(show_size), ["256MiB", "1.5MB", "10B"]);
    for text in ["3MB/s", "3 MB/s", "3 mb / s", "3000kB/s", "24Mbit/s", "3MBps", "3 Mbytes/s"] {
        assert_eq!(parse_bandwidth(text), Ok(3e6), "{text}");
    }
    for text in ["3", "3MB", "3Mb/s", "3Mbps", "3/s"] {
        assert!(parse_bandwidth(text).is_err(), "{text}");
    }
}

#[test]
fn overrides_are_assigned_described_and_released() {
    let mut overrides = Overrides::default();
    for assignment in ["style=WARM_PASSIVE", "checkpoint-interval = 250 ms", "checkpoint.every=off", "replicas=2"] {
        overrides.assign(assignment).unwrap();
    }
    overrides.assign("replicas=auto").unwrap();
    assert_eq!(overrides.describe(), ["style=warm-passive", "checkpoint.interval=250ms", "checkpoint.every=off"]);
    let base = Setting { checkpoint_every: Some(10), ..Setting::default() };
    assert_eq!(
        base.describe_change(&overrides.over(&base)),
        "active -> warm-passive, checkpoint.interval 1s -> 250ms, checkpoint.every 10 -> off"
    );
}

#[test]
fn a_bad_assignment_changes_nothing() {
    let mut overrides = Overrides { style: Some(Style::Voting), ..Overrides::default() };
    for (assignment, reason) in [
        ("style", "KEY=VALUE"),
        ("stlye=active", "did you mean \"style\""),
        ("style=fast", "use one of"),
        ("fault_timeout=5", "no unit"),
        ("monitor_interval=0s", "too short"),
    ] {
        assert!(overrides.assign(assignment).unwrap_err().contains(reason), "{assignment}");
    }
    assert_eq!(overrides.describe(), ["style=voting"]);
}

fn matches_by_definition(glob: &[u8], name: &[u8]) -> bool {
    match glob {
        [] => name.is_empty(),
        [b'*', rest @ ..] => (0..=name.len()).any(|skip| matches_by_definition(rest, &name[skip..])),
        [c, rest @ ..] => name.first().is_some_and(|n| n == c || *c == b'?') && matches_by_definition(rest, &name[1..]),
    }
}

proptest! {
    #![proptest_config(crate::common::seeded(256))]

    #[test]
    fn globs_match_as_defined(
        glob in prop::collection::vec(prop::sample::select(&b"ab*?"[..]), 0..7),
        name in prop::collection::vec(prop::sample::select(&b"ab*"[..]), 0..8),
    ) {
        let patterns = Patterns::from_iter([String::from_utf8(glob.clone()).unwrap()]);
        prop_assert_eq!(patterns.matches(&name), matches_by_definition(&glob, &name));
    }

    #[test]
    fn a_shown_time_reads_back_to_within_a_thousandth(micros in 1..10_000_000_000_000_u64, shift in 0..40_u32) {
        let time = Duration::from_micros((micros >> shift).max(1));
        prop_assert!(parse_duration(&show_duration(time)).unwrap().abs_diff(time) <= time / 1000);
    }

    #[test]
    fn merged_histograms_give_percentiles_within_a_thirty_second(
        samples in prop::collection::vec((any::<u64>(), 8..64_u32), 1..200),
        percent in 1..=100_usize,
    ) {
        let mut times: Vec<_> = samples.iter().map(|(bits, shift)| Duration::from_nanos(bits >> shift)).collect();
        let mut halves = [Histogram::default(), Histogram::default()];
        for (index, time) in times.iter().enumerate() {
            halves[index % 2].record(*time);
        }
        let [mut all, other] = halves;
        all.merge(&other);
        times.sort();
        let exact = times[(percent * times.len()).div_ceil(100) - 1];
        prop_assert!(all.percentile(percent as f64).unwrap().abs_diff(exact) <= exact / 32);
        prop_assert_eq!(all.count(), times.len() as u64);
        prop_assert_eq!(all.mean(), Some(times.iter().sum::<Duration>() / times.len() as u32));
    }
}
