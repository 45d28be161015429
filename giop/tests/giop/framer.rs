use giop::{Error, Framer, Message, Protocol, Version};
use proptest::prelude::*;

use crate::support::{RECORDINGS, Style, drain, recording, seeded, split};

fn fragments(version: Version, id: u32) -> Vec<Vec<u8>> {
    Style { version, fragment: 64, ..Style::PLAIN }.request(id, 3, b"k", "op", &[]).octets(&[id as u8; 200]).parts()
}

fn refusal(limit: usize, stream: &[u8]) -> Error {
    let mut framer = Framer::new(limit);
    framer.push(stream);
    framer.pop().unwrap_err()
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn how_the_stream_is_cut_makes_no_difference(
        name in prop::sample::select(&RECORDINGS[..]),
        cuts in prop::collection::vec(prop_oneof![1..20_usize, 1..9000_usize], 1..20),
    ) {
        let stream = recording(&format!("{name}.server"));
        let (mut framer, mut out, mut pushed) = (Framer::new(1 << 20), Vec::new(), 0);
        for cut in cuts.iter().cycle() {
            let end = stream.len().min(pushed + cut);
            framer.push(&stream[pushed..end]);
            pushed = end;
            drain(&mut framer).iter().for_each(|message| out.extend_from_slice(message.bytes()));
            prop_assert_eq!(framer.buffered(), pushed - out.len());
            if pushed == stream.len() {
                break;
            }
        }
        prop_assert!(out == stream);
    }
}

#[test]
fn interleaved_fragments_are_gathered_by_request_id() {
    let (first, second) = (fragments(Version::V1_2, 1), fragments(Version::V1_2, 2));
    let between = Message::locate_request(Version::V1_2, 3, "k");
    let mut stream: Vec<&[u8]> = first.iter().zip(&second).flat_map(|(a, b)| [&b[..], a]).collect();
    stream.insert(3, between.bytes());
    let messages: Vec<_> = split(&stream.concat()).into_iter().map(Message::into_bytes).collect();
    assert_eq!(messages, [between.bytes().to_vec(), second.concat(), first.concat()]);
}

#[test]
fn a_cancellation_drops_its_own_unfinished_request_only() {
    for version in [Version::V1_1, Version::V1_2] {
        let parts = fragments(version, 1);
        let cancel = |id| Message::cancel_request(version, id);
        assert_eq!(split(&[&parts[0][..], &parts[1], cancel(1).bytes()].concat()), [cancel(1)]);
        let spared = split(&[&parts[0][..], cancel(2).bytes(), &parts[1..].concat()].concat());
        assert_eq!(spared[1].bytes(), &parts.concat());
    }
}

#[test]
fn other_protocols_are_named_at_their_first_wrong_byte() {
    let cases: [(&[u8], _); 5] = [
        (b"\x16", Protocol::Tls),
        (b"GE", Protocol::Http),
        (b"P", Protocol::Http),
        (b"Z", Protocol::Ziop),
        (b"GIO!", Protocol::Unknown(b'!')),
    ];
    for (start, protocol) in cases {
        assert_eq!(refusal(100, start), Error::NotGiop(protocol));
    }
    assert!(refusal(100, b"\x16\x03\x01").to_string().contains("TLS"));
    assert_eq!(refusal(100, b"GIOP\x01\x03"), Error::Version { part: "minor", value: 3 });
    assert_eq!(refusal(100, b"GIOP\x01\x02\x01\x08"), Error::Invalid { what: "message type", value: 8 });
}

#[test]
fn an_impossible_length_is_refused_with_the_header() {
    let error = refusal(1000, b"GIOP\x01\x02\x03\x00\xff\xff\xff\xff");
    assert_eq!(error, Error::TooLarge { size: (1 << 32) + 11, limit: 1000 });
}

#[test]
fn the_limit_covers_all_unfinished_messages_together_and_no_finished_one() {
    let whole = fragments(Version::V1_2, 1).concat();
    let mut framer = Framer::new(whole.len());
    framer.push(&whole.repeat(3));
    assert_eq!(drain(&mut framer).len(), 3);
    assert!(matches!(refusal(whole.len() - 1, &whole), Error::TooLarge { .. }));

    let beginnings: Vec<u8> = (0..5000).flat_map(|id| fragments(Version::V1_2, id).swap_remove(0)).collect();
    assert!(matches!(refusal(whole.len(), &beginnings), Error::TooLarge { .. }));
    assert!(refusal(usize::MAX, &beginnings).to_string().contains("interleaved"));
}

#[test]
fn fragments_out_of_place_are_refused() {
    for version in [Version::V1_1, Version::V1_2] {
        let parts = fragments(version, 1);
        assert!(matches!(refusal(1000, &parts[1]), Error::Malformed(_)));
        assert!(matches!(refusal(1000, &parts[0].repeat(2)), Error::Malformed(_)));
    }
}

#[test]
fn an_error_comes_after_the_good_messages_and_stays() {
    let good = Message::message_error(Version::V1_0);
    let mut framer = Framer::new(100);
    framer.push(&[&good.bytes()[..], b"junk"].concat());
    framer.push(good.bytes());
    assert_eq!(framer.pop(), Ok(Some(good)));
    assert!(framer.pop().is_err() && framer.pop().is_err());
    assert_eq!(framer.buffered(), 0);
}
