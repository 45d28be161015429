//! Damaged input is refused or read, and never causes a panic.

use std::sync::LazyLock;

use giop::{Completion, Digest, Framer, FtRequest, Ior, Message, Types};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::support::{RECORDINGS, Style, calls, parse_files, recording, seeded, specimen_types};

static TYPES: LazyLock<Types> = LazyLock::new(specimen_types);

/// Sound messages, each with its operation.
static SOUND: LazyLock<Vec<(Vec<u8>, Message)>> = LazyLock::new(|| {
    let recorded = RECORDINGS.into_iter().flat_map(calls).flat_map(|(request, reply)| {
        let operation = request.operation().to_vec();
        [(operation.clone(), request), (operation, reply)]
    });
    let fragmented = Style::all().map(|style| style.request(1, 0, &[1; 30], "op", &[(1, &[2; 30])]).octets(&[3; 30]));
    let all = recorded.chain(fragmented.map(|wire| (Vec::new(), wire.finish())));
    all.filter(|(operation, _)| operation != b"scribble").collect()
});

fn damage() -> impl Strategy<Value = Vec<(Index, u8)>> {
    prop::collection::vec((any::<Index>(), prop_oneof![0..32_u8, Just(0xFF), any::<u8>()]), 1..4)
}

fn damaged(bytes: &[u8], damage: &[(Index, u8)]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for (at, byte) in damage {
        *at.get_mut(&mut bytes) = *byte;
    }
    bytes
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn a_damaged_message_that_parses_can_be_read_and_rewritten(which: Index, damage in damage()) {
        let (operation, sound) = which.get(&SOUND);
        let bytes = damaged(sound.bytes(), &damage);
        let mut framer = Framer::new(1 << 16);
        framer.push(&bytes);
        let Ok(message) = Message::parse(bytes.into()) else { return Ok(()) };
        prop_assert_eq!(framer.pop(), Ok(Some(message.clone())));

        let _ = (message.boolean(), message.is_unknown_object(), message.context(1).map(FtRequest::decode));
        let _ = Message::exception_for(&message, "MARSHAL", Completion::No);
        let rewritten = message.with_request_id(77).with_reply_expected().with_context(9, b"more");
        let rewritten = Message::parse(rewritten.into_bytes()).unwrap();
        prop_assert_eq!(rewritten.operation(), message.operation());
        prop_assert_eq!(rewritten.object_key(), message.object_key());
        prop_assert_eq!(rewritten.octets(), message.octets());
        prop_assert_eq!(Digest::of(&rewritten, operation, &TYPES), Digest::of(&message, operation, &TYPES));
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn damaged_idl_is_read_or_refused_with_a_line(damage in damage()) {
        let text = String::from_utf8_lossy(&damaged(&recording("specimen.idl"), &damage)).into_owned();
        if let Err(error) = parse_files(&[("damaged.idl", &text)]) {
            prop_assert!((1..=text.lines().count()).contains(&(error.line as usize)));
        }
    }

    #[test]
    fn odd_directives_are_read_or_refused_with_a_line(
        text in r#"(#(if|define|include|pragma ID|pragma prefix|else) ([AL0x.e'"\\/*()<é -]|defined){0,8}\n){1,3}"#,
    ) {
        if let Err(error) = parse_files(&[("odd.idl", &text)]) {
            prop_assert!((1..=3).contains(&error.line));
        }
    }

    #[test]
    fn odd_references_are_read_or_refused_with_their_text(text in r"(IOR:|corbaloc::)[0-9a\[\]:@.,/%é]{0,30}") {
        if let Err(error) = Ior::parse(&text) {
            prop_assert!(error.to_string().contains(&text));
        }
    }
}
