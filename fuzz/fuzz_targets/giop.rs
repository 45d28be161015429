//! A GIOP stream gives the same messages however it is cut, and each survives MEAD's rewrites.

#![no_main]

use giop::{Completion, Framer, FtRequest, Message};

fn messages(stream: &[u8], piece: usize) -> Vec<Message> {
    let (mut framer, mut messages) = (Framer::new(1 << 20), Vec::new());
    for piece in stream.chunks(piece) {
        framer.push(piece);
        loop {
            match framer.pop() {
                Ok(Some(message)) => messages.push(message),
                Ok(None) => break,
                Err(_) => return messages,
            }
        }
    }
    messages
}

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let _ = Message::parse(stream.to_vec().into());
    let whole = messages(stream, usize::MAX);
    assert_eq!(messages(stream, 1 + stream.len() % 23), whole);
    for message in whole {
        assert_eq!(Message::parse(message.bytes().clone()).as_ref(), Ok(&message));
        let _ = (message.boolean(), message.is_unknown_object(), message.system_exception(), format!("{message:?}"));
        let _ = message.context(giop::context::FT_REQUEST).map(FtRequest::decode);
        Message::parse(Message::exception_for(&message, "MARSHAL", Completion::No).into_bytes()).unwrap();
        let rewritten = message.with_request_id(77).with_reply_expected().with_context(9, b"more");
        let rewritten = Message::parse(rewritten.into_bytes()).unwrap();
        assert_eq!((rewritten.operation(), rewritten.object_key()), (message.operation(), message.object_key()));
        assert_eq!(rewritten.octets().ok(), message.octets().ok());
    }
});
