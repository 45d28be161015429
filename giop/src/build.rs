//! The messages that a replicator sends of its own accord.

use crate::cdr::{self, Writer};
use crate::frame::{self, HEADER_LEN, MAGIC, SIZE_AT};
use crate::{Completion, Kind, LocateStatus, Message, ReplyStatus, Version};

/// Room for most headers, so that building allocates once.
const HEADER_ROOM: usize = 96;

impl Message {
    /// A request that expects a reply and passes nothing, or one `sequence<octet>`.
    ///
    /// # Panics
    /// If the message would reach 4 GiB, which GIOP cannot express.
    pub fn request(
        version: Version,
        request_id: u32,
        object_key: impl AsRef<[u8]>,
        operation: impl AsRef<[u8]>,
        argument: Option<&[u8]>,
    ) -> Self {
        let (key, operation) = (object_key.as_ref(), operation.as_ref());
        let mut out = begin(version, Kind::Request, true, key.len() + argument.map_or(0, <[u8]>::len));
        if version == Version::V1_2 {
            // Flags, reserved bytes, addressing by key; at the end, no contexts.
            out.u32(request_id).raw(&[3, 0, 0, 0]).raw(&[0, 0]).octets(key).string(operation).u32(0);
        } else {
            // No contexts; at the end, no principal.
            out.u32(0).u32(request_id).raw(&[1, 0, 0, 0]).octets(key).string(operation).u32(0);
        }
        if let Some(argument) = argument {
            out.align(if version == Version::V1_2 { 8 } else { 4 }).octets(argument);
        }
        finish(out)
    }

    /// Asks whether the object with this key exists.
    pub fn locate_request(version: Version, request_id: u32, object_key: impl AsRef<[u8]>) -> Self {
        let mut out = begin(version, Kind::LocateRequest, true, 0);
        out.u32(request_id);
        if version == Version::V1_2 {
            // Addressing by key.
            out.raw(&[0, 0]);
        }
        out.octets(object_key.as_ref());
        finish(out)
    }

    /// Withdraws a request.
    pub fn cancel_request(version: Version, request_id: u32) -> Self {
        let mut out = begin(version, Kind::CancelRequest, true, 0);
        out.u32(request_id);
        finish(out)
    }

    /// A successful reply that returns nothing, or one `sequence<octet>`.
    ///
    /// # Panics
    /// If the message would reach 4 GiB, which GIOP cannot express.
    pub fn reply_to(request: &Self, body: Option<&[u8]>) -> Self {
        let mut out = begin_reply(request, ReplyStatus::NoException, body.map_or(0, <[u8]>::len));
        if let Some(body) = body {
            out.octets(body);
        }
        finish(out)
    }

    /// A successful reply that returns one `boolean`.
    pub fn boolean_reply_to(request: &Self, value: bool) -> Self {
        let mut out = begin_reply(request, ReplyStatus::NoException, 1);
        out.raw(&[value.into()]);
        finish(out)
    }

    /// Answers with the system exception `name`, such as `TRANSIENT`.
    ///
    /// A `LocateRequest` gets a `LocateReply`: `UNKNOWN_OBJECT` for `OBJECT_NOT_EXIST`, else the exception. Before
    /// GIOP 1.2 it cannot carry one and says `OBJECT_HERE`, so that the request which follows gets the exception.
    ///
    /// ```
    /// use giop::{Completion, Message, Version};
    ///
    /// let request = Message::request(Version::V1_0, 4, "Bank", "deposit", None);
    /// let reply = Message::exception_for(&request, "TIMEOUT", Completion::Maybe);
    /// assert_eq!(reply.system_exception().unwrap().name(), "TIMEOUT");
    /// ```
    pub fn exception_for(request: &Self, name: &str, completed: Completion) -> Self {
        let mut out = if request.kind() != Kind::LocateRequest {
            begin_reply(request, ReplyStatus::SystemException, 0)
        } else if name == "OBJECT_NOT_EXIST" {
            return finish(begin_locate_reply(request, LocateStatus::UnknownObject));
        } else if request.version() < Version::V1_2 {
            return Self::object_here(request);
        } else {
            begin_locate_reply(request, LocateStatus::SystemException)
        };
        out.string(format!("IDL:omg.org/CORBA/{name}:1.0").as_bytes()).u32(0).u32(completed as u32);
        finish(out)
    }

    /// Tells the sender of a `LocateRequest` to go ahead.
    pub fn object_here(locate_request: &Self) -> Self {
        finish(begin_locate_reply(locate_request, LocateStatus::ObjectHere))
    }

    /// Announces an orderly close.
    pub fn close_connection(version: Version) -> Self {
        finish(begin(version, Kind::CloseConnection, true, 0))
    }

    /// Tells the peer that its last message could not be read.
    pub fn message_error(version: Version) -> Self {
        finish(begin(version, Kind::MessageError, true, 0))
    }
}

fn begin(version: Version, kind: Kind, little_endian: bool, room: usize) -> Writer {
    let mut out = Writer { bytes: Vec::with_capacity(HEADER_ROOM + room), little_endian };
    out.raw(MAGIC).raw(&[1, version.minor(), little_endian.into(), kind as u8]).u32(0);
    out
}

/// Ends at offset 24, where a body is aligned in every version.
fn begin_reply(request: &Message, status: ReplyStatus, room: usize) -> Writer {
    let mut out = begin(request.version(), Kind::Reply, request.is_little_endian(), room);
    let id = request.request_id().unwrap_or(0);
    if request.version() == Version::V1_2 {
        out.u32(id).u32(status as u32).u32(0);
    } else {
        out.u32(0).u32(id).u32(status as u32);
    }
    out
}

fn begin_locate_reply(request: &Message, status: LocateStatus) -> Writer {
    let mut out = begin(request.version(), Kind::LocateReply, request.is_little_endian(), 0);
    out.u32(request.request_id().unwrap_or(0)).u32(status as u32);
    out
}

fn finish(mut out: Writer) -> Message {
    let size = frame::u32_bytes(cdr::length(out.bytes.len() - HEADER_LEN), out.little_endian);
    out.bytes[SIZE_AT..HEADER_LEN].copy_from_slice(&size);
    Message::parse(out.bytes.into()).expect("a message built here is well-formed")
}
