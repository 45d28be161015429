//! What travels in the stream: it survives encoding, and gives every replica the same decisions.

use std::time::Duration;

use knobs::{Chooser, Measurement, Overrides, Policy, plan};
use proptest::prelude::*;

use crate::common::{PROFILE, SCALABILITY, SERVICE, latency_of, load_with, policy};

const KNOBS: &str = "
    read_only = ['balance', '_get_*']
    deadline = { '*' = '5s' }
    max_age = '1d'
    knobs.availability.target = '99.999%'
    knobs.real_time = { deadline = '8ms', max_outage = '200ms' }
    knobs.faults.crash = 2
    fallback = [{ name = 'minimal', faults.crash = 1 }]
    rule = [{ metric = 'request_rate', above = 500, set.style = 'active' }]";

#[test]
fn a_policy_survives_both_forms_of_messagepack() {
    let policy = policy(&format!("{SCALABILITY}{KNOBS}"));
    for bytes in [rmp_serde::to_vec(&policy), rmp_serde::to_vec_named(&policy)] {
        assert_eq!(rmp_serde::from_slice::<Policy>(&bytes.unwrap()).unwrap(), policy);
    }
}

#[test]
fn a_record_that_lacks_later_fields_gets_their_defaults() {
    let policy = policy("replicas = 5");
    let short = rmp_serde::to_vec(&(&policy.setting, policy.state)).unwrap();
    assert_eq!(rmp_serde::from_slice::<Policy>(&short).unwrap(), policy);
}

fn figure() -> impl Strategy<Value = f64> {
    prop_oneof![8 => 0.0..2000.0, 1 => prop::sample::select(&[-1.0, f64::MAX, f64::INFINITY, f64::NAN][..])]
}

prop_compose! {
    fn measurement()(
        (request_rate, replay_rate) in (figure(), prop::option::of(figure())),
        (clients, ready, crashes) in (0..8_u32, 0..5_u32, 0..5_u32),
        (micros, millis) in (0..12_000_u64, prop::option::of(0..2000_u64)),
        supervised in prop::bool::weighted(0.9),
    ) -> Measurement {
        let time = millis.map(Duration::from_millis);
        Measurement {
            request_rate, replay_rate, clients, ready, crashes, supervised,
            latency: latency_of(micros),
            observed: time.unwrap_or_default() * 1000,
            recovery_time: time,
            checkpoint_time: time,
            ..Measurement::default()
        }
    }
}

proptest! {
    #![proptest_config(crate::common::seeded(64))]

    #[test]
    fn a_chooser_rebuilt_from_a_checkpoint_decides_alike(
        steps in prop::collection::vec((measurement(), 0..60_u64), 1..30),
        profiled in any::<bool>(),
        replicas in prop::option::of(1..5_u32),
    ) {
        let policy = policy(&format!("{}{KNOBS}", if profiled { SCALABILITY } else { "" }));
        let overrides = Overrides { replicas, ..Overrides::default() };
        let (mut chooser, mut setting) = (Chooser::default(), policy.setting.clone());
        for (m, seconds) in steps {
            let m = Measurement { time: Duration::from_secs(seconds), ..m };
            let mut rebuilt: Chooser = rmp_serde::from_slice(&rmp_serde::to_vec(&chooser).unwrap()).unwrap();
            let verdict = chooser.step(&policy, &overrides, &setting, &m);
            prop_assert_eq!(&rebuilt.step(&policy, &overrides, &setting, &m), &verdict);
            prop_assert_eq!(&rebuilt, &chooser);
            prop_assert!(!verdict.reason.is_empty());
            setting = verdict.change.map_or(setting, |(next, _)| next);
            prop_assert_eq!(policy.check(&setting), Ok(()));
            prop_assert_eq!(&overrides.over(&setting), &setting);
        }
    }

    #[test]
    fn a_damaged_file_is_refused_or_gives_a_usable_policy(
        edits in prop::collection::vec((any::<bool>(), any::<prop::sample::Index>(), any::<u8>()), 1..3),
    ) {
        let mut files = [format!("{SERVICE}{SCALABILITY}{KNOBS}").into_bytes(), PROFILE.into()];
        for (file, at, byte) in edits {
            *at.get_mut(&mut files[usize::from(file)]) = byte;
        }
        match load_with(&files[0], &files[1]) {
            Ok(config) => prop_assert!(!plan(&config.services[0].policy).is_empty()),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control), "{error}"),
        }
    }
}
