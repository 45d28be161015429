use giop::{Completion, Digest, Message, Types, Version};
use proptest::prelude::*;

use crate::support::{Style, Wire, calls, seeded, specimen_types, types};

const IDL: &str = "
    struct Item { octet flag; double weight; string label; sequence<short> counts; };
    struct Node { sequence<Node> next; };
    exception Empty {};
    exception Other {};
    interface Store { sequence<Item> items(); Node chain(); any boxed(); Object friend(); sequence<octet> blob(); };";

type Item = (u8, u64, String, Vec<u16>);

fn items(wire: Wire, items: &[Item]) -> Message {
    let item = |wire: Wire, (flag, weight, label, counts): &Item| {
        counts.iter().copied().fold(wire.u8(*flag).u64(*weight).string(label).u32(counts.len() as u32), Wire::u16)
    };
    items.iter().fold(wire.u32(items.len() as u32), item).finish()
}

fn any_items() -> impl Strategy<Value = Vec<Item>> {
    prop::collection::vec((any::<u8>(), any::<u64>(), "[a-z]{0,9}", prop::collection::vec(any::<u16>(), 1..90)), 1..9)
}

fn values(digest: Digest) -> u32 {
    digest.to_bits() as u32
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn typed_values_do_not_depend_on_version_byte_order_padding_or_fragments(list in any_items()) {
        let types = types(IDL);
        let plain = Digest::of(&items(Style::PLAIN.result(), &list), b"items", &types);
        for style in Style::all() {
            let digest = Digest::of(&items(style.reply(8, 0, &[(5, b"context")]), &list), b"items", &types);
            prop_assert!(digest.is_typed());
            prop_assert_eq!(values(digest), values(plain));
            prop_assert!(style.version != Version::V1_2 || digest == plain);
        }
    }

    #[test]
    fn one_wrong_bit_is_seen_with_idl(list in any_items(), which: prop::sample::Index, bit in 0..64_u32) {
        let mut wrong = list.clone();
        which.get_mut(&mut wrong).1 ^= 1_u64 << bit;
        let digest = |list| Digest::of(&items(Style::PLAIN.result(), list), b"items", &types(IDL));
        prop_assert!(!digest(&list).agrees(digest(&wrong)));
    }

    #[test]
    fn samples_never_include_padding(list in any_items()) {
        for style in Style::all() {
            let digest = |id, padding| {
                Digest::of(&items(Style { padding, ..style }.reply(id, 0, &[]), &list), b"items", &Types::default())
            };
            prop_assert_eq!(digest(1, 0), digest(2, 0xFF));
        }
    }
}

#[test]
fn samples_cover_every_eighth_byte_of_every_fragment() {
    let digest = |blob: &[u8]| {
        Digest::of(&Style { fragment: 1000, ..Style::PLAIN }.result().raw(blob).finish(), b"", &Types::default())
    };
    let right = digest(&[0; 5001]);
    for at in [0, 7, 8, 976, 977, 4096, 4999, 5000] {
        let mut blob = [0; 5001];
        blob[at] = 1;
        assert!(right.agrees(digest(&blob)));
        assert_eq!(right.agrees_strictly(digest(&blob)), at % 8 != 0, "{at}");
    }
}

#[test]
fn a_typed_and_an_untyped_digest_are_compared_by_shape() {
    let reply = |blob| Style::PLAIN.result().octets(blob).finish();
    let typed = Digest::of(&reply(b"12345"), b"blob", &types(IDL));
    let untyped = |blob| Digest::of(&reply(blob), b"blob", &Types::default());
    assert!(typed.is_typed() && !untyped(b"54321").is_typed());
    assert!(typed.agrees_strictly(untyped(b"54321")));
    assert!(!typed.agrees(untyped(b"123456")));
}

#[test]
fn status_exception_id_and_completion_count_without_idl() {
    let raise = |status, id| Style::PLAIN.reply(1, status, &[]).string(id).finish();
    let (request, locate) =
        (Message::request(Version::V1_2, 1, "k", "o", None), Message::locate_request(Version::V1_2, 1, "k"));
    let replies = [
        raise(0, "IDL:Empty:1.0"),
        raise(1, "IDL:Empty:1.0"),
        raise(1, "IDL:Other:1.0"),
        Message::exception_for(&request, "TIMEOUT", Completion::No),
        Message::exception_for(&request, "TIMEOUT", Completion::Yes),
        Message::object_here(&locate),
        Message::exception_for(&locate, "OBJECT_NOT_EXIST", Completion::No),
        Message::reply_to(&request, None),
    ];
    let digests = replies.map(|reply| Digest::of(&reply, b"o", &Types::default()));
    for (index, digest) in digests.iter().enumerate() {
        assert!(digests[..index].iter().all(|earlier| !earlier.agrees(*digest)), "{index}");
    }
}

#[test]
fn a_body_that_does_not_fit_its_type_exactly_is_untyped() {
    let result = || Style::PLAIN.result();
    for reply in [result().octets(b"ab").u8(0), result().u32(3).raw(b"ab"), result()].map(Wire::finish) {
        assert_eq!(Digest::of(&reply, b"blob", &types(IDL)), Digest::of(&reply, b"blob", &Types::default()));
    }
}

#[test]
fn values_that_nest_without_end_are_untyped() {
    let is_typed = |operation: &[u8], link, depth, end| {
        let reply = (0..depth).fold(Style::PLAIN.result(), |wire, _| wire.u32(link)).u32(end).finish();
        Digest::of(&reply, operation, &types(IDL)).is_typed()
    };
    assert!(is_typed(b"chain", 1, 50, 0) && !is_typed(b"chain", 1, 50_000, 0));
    // Kind 11 is `any`.
    assert!(is_typed(b"boxed", 11, 50, 0) && !is_typed(b"boxed", 11, 50_000, 0));

    // An alias of itself.
    let alias = Style::PLAIN.encapsulation().string("").string("").u32(u32::MAX).u32((-32_i32).cast_unsigned());
    assert!(!Digest::of(&Style::PLAIN.result().u32(21).nest(alias).finish(), b"boxed", &types(IDL)).is_typed());
}

#[test]
fn padding_inside_a_reference_is_ignored_and_its_key_is_not() {
    let digest = |padding, status, key| {
        let style = Style { padding, ..Style::PLAIN };
        let profile = style.encapsulation().raw(&[1, 2]).string("hosts").u16(80).octets(key).u32(2);
        let profile = profile.u32(0).nest(style.encapsulation().u32(7)).u32(1234).nest(style.encapsulation().u64(1));
        let reply = style.reply(1, status, &[]).string("IDL:T:1.0").u32(1).u32(0).nest(profile).finish();
        Digest::of(&reply, b"friend", &if status == 0 { types(IDL) } else { Types::default() })
    };
    // A result, and a `LOCATION_FORWARD`, which needs no IDL.
    for status in [0, 3] {
        assert_eq!(digest(0, status, b"abc"), digest(0xFF, status, b"abc"));
        assert!(!digest(0, status, b"abc").agrees(digest(0, status, b"abd")));
    }
}

/// Logs hold these numbers. A change that breaks this test breaks every stored log.
#[test]
fn digests_never_change() {
    let long: Vec<u8> = (0..5000_u32).map(|index| (index * 7 + index / 256) as u8).collect();
    let blob = |bytes: &[u8], types| Digest::of(&Style::PLAIN.result().octets(bytes).finish(), b"blob", types);
    let (none, store, specimen) = (Types::default(), types(IDL), specimen_types());
    let mut digests = vec![blob(b"hello", &none), blob(b"hello", &store), blob(&long, &none), blob(&long, &store)];
    let calls = calls("omniorb-1.2");
    for operation in ["", "record", "choose", "mixed", "wide", "reference", "boxed", "refuse", "fail"] {
        let (_, reply) = calls.iter().find(|(request, _)| request.operation() == operation.as_bytes()).unwrap();
        digests.push(Digest::of(reply, operation.as_bytes(), &specimen));
    }
    let pinned: [u64; 13] = [
        0x9fd2_1ed0_58d2_2149,
        0xdfd2_1ed0_2673_e390,
        0x81c8_0023_e26c_7d69,
        0xc1c8_0023_d414_7cee,
        0xc03a_9c38_55dd_0469,
        0xee1e_865b_1d3f_ba03,
        0xcbd1_90da_78bf_bc6d,
        0xee1e_865b_d119_5ed7,
        0xf5f3_8cc1_ca52_df8f,
        0xc639_7b35_c22e_2d29,
        0xd350_a9e4_d22a_953c,
        0xcbac_b21c_9ac1_8b65,
        0xfb5a_58ce_c816_a97a,
    ];
    assert_eq!(digests.iter().map(|digest| digest.to_bits()).collect::<Vec<_>>(), pinned);
    assert_eq!(digests, pinned.map(Digest::from_bits));
}
