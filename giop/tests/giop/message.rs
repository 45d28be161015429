use giop::context::{CODE_SETS, FT_REQUEST};
use giop::{Completion, Error, FtRequest, Kind, LocateStatus, Message, ReplyStatus, Version};

use crate::support::{Style, VERSIONS, Wire, split};

const KEY: &[u8] = b"a key that is longer than a fragment";
const CONTEXT: &[u8] = b"a context that is longer than one too";
const BODY: &[u8] = &[7; 101];

fn oneway(style: Style) -> Message {
    style.request(9, 0, KEY, "deposit", &[(77, CONTEXT)]).octets(BODY).finish()
}

#[track_caller]
fn assert_intact(request: &Message) {
    assert_eq!(request.object_key(), Some(KEY));
    assert_eq!(request.operation(), b"deposit");
    assert_eq!(request.context(77), Some(CONTEXT));
    assert_eq!(request.octets().unwrap(), BODY);
}

/// What a receiver makes of the bytes.
fn received(message: &Message) -> Message {
    let [message] = split(message.bytes()).try_into().unwrap();
    message
}

#[test]
fn a_request_is_read_in_every_version_byte_order_and_fragmentation() {
    for style in Style::all() {
        let request = oneway(style);
        assert_intact(&request);
        assert_eq!((request.kind(), request.version()), (Kind::Request, style.version));
        assert_eq!((request.request_id(), request.context(78), request.reply_status()), (Some(9), None, None));
        assert!(!request.expects_reply());
    }
}

#[test]
fn rewrites_change_their_field_and_nothing_else() {
    for style in Style::all() {
        let rewritten =
            oneway(style).with_request_id(0x0102_0304).with_reply_expected().with_context(CODE_SETS, b"abc");
        assert_eq!(rewritten.bytes().len(), oneway(style).bytes().len() + 16);
        for request in [received(&rewritten), rewritten] {
            assert_intact(&request);
            assert_eq!(request.request_id(), Some(0x0102_0304));
            assert_eq!(request.context(CODE_SETS), Some(&b"abc\0\0\0\0\0"[..]));
            assert!(request.expects_reply());
        }
    }
}

#[test]
fn rewrites_leave_a_message_without_the_field_alone() {
    let close = Message::close_connection(Version::V1_2);
    assert_eq!(close.with_request_id(1).with_reply_expected().with_context(1, b"x"), close);
}

#[test]
fn a_oneway_that_waits_for_the_server_expects_a_reply_and_can_be_made_to_wait_for_the_target() {
    let with_flags = |flags| Style::PLAIN.request(1, flags, b"k", "tick", &[]).finish();
    assert!(with_flags(1).expects_reply());
    assert_eq!(with_flags(1).with_reply_expected(), with_flags(3));
}

#[test]
fn the_key_is_found_in_a_profile_and_in_the_selected_profile_of_a_reference() {
    for style in Style::all().filter(|style| style.version == Version::V1_2) {
        let profile = |key| style.encapsulation().raw(&[1, 2]).string("host").u16(80).octets(key).u32(0);
        let locate = |disposition| Wire::message(style, 3, 5).u32(5).u16(disposition);
        assert_eq!(locate(1).u32(0).nest(profile(KEY)).finish().object_key(), Some(KEY));
        assert_eq!(locate(1).u32(99).octets(b"not IIOP").finish().object_key(), None);
        let reference = locate(2).u32(1).string("IDL:T:1.0").u32(2).u32(0).nest(profile(b"other"));
        assert_eq!(reference.u32(0).nest(profile(KEY)).finish().object_key(), Some(KEY));
    }
}

#[test]
fn results_are_read_across_fragments_and_after_contexts() {
    for style in Style::all() {
        let reply = || style.reply(3, 0, &[(1, b"odd")]);
        assert_eq!(reply().octets(BODY).finish().octets().unwrap(), BODY);
        assert_eq!(reply().u8(1).finish().boolean(), Ok(true));
        assert!(reply().u8(2).finish().boolean().is_err());
        assert!(reply().octets(BODY).u8(0).finish().octets().is_err());
        assert_eq!(reply().u32(u32::MAX).raw(BODY).finish().octets(), Err(Error::Truncated));
    }
}

#[test]
fn asking_an_exception_for_its_result_names_the_exception() {
    let reply = Style::PLAIN.reply(1, 1, &[]).string("IDL:omg.org/FT/NoStateAvailable:1.0").finish();
    assert!(reply.octets().unwrap_err().to_string().contains("FT/NoStateAvailable"));
}

#[test]
fn built_replies_match_their_request() {
    for style in Style::all() {
        let request = oneway(style);
        let whole = Style { padding: 0, fragment: usize::MAX, ..style };
        assert_eq!(Message::reply_to(&request, Some(BODY)), whole.reply(9, 0, &[]).octets(BODY).finish());
        assert_eq!(Message::boolean_reply_to(&request, false).boolean(), Ok(false));

        let raised = Message::exception_for(&request, "TIMEOUT", Completion::Maybe);
        assert_eq!(raised, whole.reply(9, 2, &[]).string("IDL:omg.org/CORBA/TIMEOUT:1.0").u32(0).u32(2).finish());
        assert_eq!(raised.reply_status(), Some(ReplyStatus::SystemException));
        assert!(!raised.is_unknown_object());
        assert!(Message::exception_for(&request, "OBJECT_NOT_EXIST", Completion::No).is_unknown_object());
    }
}

#[test]
fn a_locate_request_is_refused_as_far_as_its_version_allows() {
    for version in VERSIONS {
        let locate = Message::locate_request(version, 4, KEY);
        assert!(locate.expects_reply());
        assert_eq!((locate.object_key(), locate.operation()), (Some(KEY), &b""[..]));
        assert_eq!(Message::object_here(&locate).locate_status(), Some(LocateStatus::ObjectHere));
        assert!(Message::exception_for(&locate, "OBJECT_NOT_EXIST", Completion::No).is_unknown_object());

        let refusal = Message::exception_for(&locate, "TRANSIENT", Completion::No);
        assert_eq!((refusal.kind(), refusal.request_id()), (Kind::LocateReply, Some(4)));
        match version {
            Version::V1_2 => assert_eq!(refusal.system_exception().unwrap().name(), "TRANSIENT"),
            _ => assert_eq!(refusal, Message::object_here(&locate)),
        }
    }
}

#[test]
fn only_exactly_one_whole_message_parses() {
    let style = Style { fragment: 32, ..Style::PLAIN };
    let parts = |id| style.reply(id, 0, &[]).octets(&[0; 30]).parts();
    let (own, foreign) = (parts(1), parts(2));
    let whole = own.concat();
    assert!((0..whole.len()).all(|len| Message::parse(whole[..len].to_vec().into()).is_err()));
    for bytes in [whole.repeat(2), own[1..].concat(), [&own[..1], &foreign[1..]].concat().concat()] {
        assert!(matches!(Message::parse(bytes.into()), Err(Error::Malformed(_))));
    }
}

#[test]
fn an_ft_request_survives_padding_and_is_read_in_either_byte_order() {
    let name = FtRequest { client_id: b"teller".to_vec(), retention_id: -2, expires: 1 << 40 };
    let request = oneway(Style::PLAIN).with_context(FT_REQUEST, &name.encode());
    assert_eq!(FtRequest::decode(request.context(FT_REQUEST).unwrap()).unwrap(), name);
    let big_endian = b"\0...\0\0\0\x07teller\0.\xff\xff\xff\xfe....\0\0\x01\0\0\0\0\0";
    assert_eq!(FtRequest::decode(big_endian).unwrap(), name);
    assert_eq!(FtRequest::decode(&big_endian[..30]), Err(Error::Truncated));
}
