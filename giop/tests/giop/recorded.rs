//! Against the bytes of real ORBs. In each recording the client calls every operation with the seeds 1, 1 and 2.

use std::collections::BTreeMap;

use giop::context::CODE_SETS;
use giop::{Completion, Digest, Kind, LocateStatus, Message, Types, Version};

use crate::support::{RECORDINGS, VERSIONS, calls, recording, specimen_types, split};

fn replies_by_operation(name: &str) -> BTreeMap<String, [Message; 3]> {
    let mut replies = BTreeMap::<_, Vec<_>>::new();
    for (request, reply) in calls(name) {
        replies.entry(String::from_utf8(request.operation().to_vec()).unwrap()).or_default().push(reply);
    }
    replies.retain(|operation, _| !["", "scribble"].contains(&operation.as_str()));
    assert!(replies.len() >= 4, "{name}");
    replies.into_iter().map(|(operation, replies)| (operation, replies.try_into().unwrap())).collect()
}

#[test]
fn each_reply_carries_the_id_and_version_of_its_request() {
    for name in RECORDINGS {
        for (request, reply) in calls(name) {
            assert_eq!((reply.request_id(), reply.version()), (request.request_id(), request.version()), "{name}");
            assert_eq!(reply.kind() == Kind::LocateReply, request.kind() == Kind::LocateRequest);
        }
    }
}

#[test]
fn omniorb_opens_with_a_locate_request_and_names_code_sets_once() {
    for (name, version) in RECORDINGS.into_iter().zip(VERSIONS) {
        let calls = calls(name);
        assert_eq!((calls[0].0.kind(), calls[0].0.version()), (Kind::LocateRequest, version));
        assert_eq!(calls[0].1.locate_status(), Some(LocateStatus::ObjectHere));
        assert!(calls.iter().all(|(request, _)| request.object_key() == Some(b"Source")), "{name}");
        let with_code_sets = calls.iter().filter(|(request, _)| request.context(CODE_SETS).is_some()).count();
        assert_eq!(with_code_sets, usize::from(version > Version::V1_0));
    }
}

#[test]
fn a_fragmented_oneway_of_omniorb_can_be_rewritten() {
    for name in ["omniorb-1.1", "omniorb-1.2"] {
        let requests = split(&recording(&format!("{name}.client")));
        let upload = requests.iter().find(|request| request.operation() == b"upload").unwrap();
        assert!(upload.is_fragmented() && !upload.expects_reply());
        let rewritten = upload.with_reply_expected().with_request_id(99).with_context(CODE_SETS, &[1; 12]);
        let [received] = split(rewritten.bytes()).try_into().unwrap();
        assert!(received.expects_reply());
        assert_eq!((received.request_id(), received.operation()), (Some(99), &b"upload"[..]));
    }
}

#[test]
fn a_system_exception_of_omniorb_is_read() {
    for name in &RECORDINGS[..3] {
        let [.., reply] = &replies_by_operation(name)["fail"];
        let exception = reply.system_exception().unwrap();
        assert_eq!(
            (exception.name(), exception.minor, exception.completed),
            ("OBJECT_NOT_EXIST", 2, Completion::Maybe)
        );
        assert!(reply.is_unknown_object());
    }
}

#[test]
fn with_idl_equal_values_agree_and_one_other_value_disagrees() {
    let types = specimen_types();
    for name in RECORDINGS {
        for (operation, replies) in replies_by_operation(name) {
            let [first, same, other] = replies.map(|reply| Digest::of(&reply, operation.as_bytes(), &types));
            // ORBs differ on where an array of doubles goes on in a 1.1 fragment.
            let is_checked = (name, operation.as_str()) != ("omniorb-1.1", "records");
            assert_eq!(first, same, "{name} {operation}");
            assert_eq!((first.is_typed(), first.agrees(other)), (is_checked, !is_checked), "{name} {operation}");
        }
    }
}

#[test]
fn without_idl_equal_values_agree_although_their_bytes_differ() {
    let mut with_other_bytes = 0;
    for name in RECORDINGS {
        for (operation, [first, same, _]) in replies_by_operation(name) {
            let digest = |reply| Digest::of(reply, operation.as_bytes(), &Types::default());
            assert!(digest(&first).agrees_strictly(digest(&same)), "{name} {operation}");
            with_other_bytes += usize::from(first.with_request_id(0) != same.with_request_id(0));
        }
    }
    assert!(with_other_bytes >= 8, "only {with_other_bytes} replies hold stale padding");
}

#[test]
fn two_orbs_give_the_same_struct_the_same_digest() {
    let digest = |name| Digest::of(&replies_by_operation(name)["record"][0], b"record", &specimen_types());
    assert_eq!(digest("combat"), digest("omniorb-1.2"));
}
