//! The frames of the `spread` and `corosync` engines.

use group::frame::{Codec, DecodeError, Frame, Item, Route};
use group::{Hint, MemberId};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const SENDER: MemberId = MemberId(5);

fn sample() -> Frame {
    let hint = Some(Hint { channel: 3, serial: 4 });
    let items = vec![
        Item::Whole { hint, bytes: "whole".into() },
        Item::Begin,
        Item::Part("part".into()),
        Item::End { hint: None, length: 4 },
        Item::Hello { is_reader: true, challenge: 6 },
        Item::Echo(7),
        Item::Vouch { member: MemberId(8), session: 9 },
        Item::Probe(10),
        Item::Ack { direct: true, frames: 11 },
    ];
    Frame { route: Route::Direct(MemberId(12)), session: 1, sequence: 2, items }
}

#[test]
fn every_item_survives_encoding() {
    for codec in [Codec::new("bank", None), Codec::new("bank", Some(b"key"))] {
        assert_eq!(codec.decode(SENDER, codec.encode(SENDER, &sample()).into()), Ok(sample()));
    }
}

#[test]
fn a_signature_covers_group_sender_and_every_byte() {
    let codec = Codec::new("bank", Some(b"key"));
    let frame = codec.encode(SENDER, &sample());
    assert_eq!(Codec::new("shop", Some(b"key")).decode(SENDER, frame.clone().into()), Err(DecodeError::KeysDiffer));
    assert_eq!(codec.decode(MemberId(6), frame.clone().into()), Err(DecodeError::KeysDiffer));
    for at in 0..frame.len() {
        let mut changed = frame.clone();
        changed[at] ^= 1;
        assert!(codec.decode(SENDER, changed.into()).is_err(), "byte {at}");
        assert!(codec.decode(SENDER, frame[..at].to_vec().into()).is_err(), "length {at}");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damaged_bytes_are_refused_or_mean_exactly_themselves(damage: [(usize, u8); 2], length in 0..200usize) {
        let codec = Codec::new("bank", None);
        let mut bytes = codec.encode(SENDER, &sample());
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        bytes.truncate(length);
        if let Ok(frame) = codec.decode(SENDER, bytes.clone().into()) {
            prop_assert_eq!(codec.encode(SENDER, &frame), bytes);
        }
    }
}
