//! The frames of the `spread` and `corosync` engines mean exactly their bytes, and none is signed by chance.

#![no_main]

use group::MemberId;
use group::frame::{Codec, Frame, Route, route};

const SENDER: MemberId = MemberId(5);

fn check(bytes: &[u8]) {
    let (codec, route) = (Codec::new("bank", None), route(bytes));
    if let Ok(frame) = codec.decode(SENDER, bytes.to_vec().into()) {
        assert_eq!(codec.encode(SENDER, &frame), bytes);
        assert_eq!(route, Ok(frame.route));
    }
    assert!(Codec::new("bank", Some(b"key")).decode(SENDER, bytes.to_vec().into()).is_err());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);
    let empty = Frame { route: Route::Everyone, session: 1, sequence: 2, items: Vec::new() };
    check(&[&Codec::new("bank", None).encode(SENDER, &empty), bytes].concat());
});
