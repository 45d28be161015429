//! CDR by type: each reply of a stream is read as the result of each operation.

#![no_main]

use giop::{Digest, Framer, Types};
use std::sync::LazyLock;

const IDL: &str = include_str!("../../giop/tests/recordings/specimen.idl");

static TYPES: LazyLock<Types> =
    LazyLock::new(|| Types::parse(&["specimen.idl"], &mut |name, _| Ok((name.into(), IDL.into()))).unwrap());
static OPERATIONS: LazyLock<Vec<&str>> =
    LazyLock::new(|| IDL.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|it| TYPES.knows(it)).collect());

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let mut framer = Framer::new(1 << 20);
    framer.push(stream);
    while let Ok(Some(reply)) = framer.pop() {
        let renumbered = reply.with_request_id(77);
        for operation in OPERATIONS.iter().map(|name| name.as_bytes()) {
            assert_eq!(Digest::of(&reply, operation, &TYPES), Digest::of(&renumbered, operation, &TYPES));
        }
    }
});
