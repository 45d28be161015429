//! One whole message, and what its header says.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::cdr::Reader;
use crate::frame::{self, Frame};
use crate::header::{Header, Layout};
use crate::{Completion, Error, Kind, LocateStatus, ReplyStatus, SystemException, Version};

pub(crate) const REJECTIONS: [&str; 4] = ["OBJECT_NOT_EXIST", "OBJ_ADAPTER", "TRANSIENT", "BAD_INV_ORDER"];

/// One whole message with its fragments, exactly as it travels. Cloning shares the bytes.
///
/// The header is checked once, by [`Message::parse`]; reading it afterwards neither fails nor allocates.
#[derive(Clone)]
pub struct Message {
    bytes: Bytes,
    pub(crate) frame: Frame,
    pub(crate) layout: Layout,
    fields: Fields,
}

/// The header's fields of varying length.
#[derive(Clone)]
enum Fields {
    InPlace {
        object_key: Option<Span>,
        operation: Span,
    },
    /// The header spans fragments, so a field may be in pieces.
    Joined(Arc<Joined>),
}

struct Joined {
    object_key: Option<Vec<u8>>,
    operation: Vec<u8>,
    contexts: Vec<(u32, Vec<u8>)>,
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    len: u32,
}

impl Span {
    /// `field` is empty or lies in the header of `bytes`, whose offsets are known to fit.
    fn of(field: &[u8], bytes: &[u8]) -> Self {
        let start = if field.is_empty() { 0 } else { field.as_ptr().addr() - bytes.as_ptr().addr() };
        Self { start: start as u32, len: field.len() as u32 }
    }

    fn get(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..][..self.len as usize]
    }
}

impl Message {
    /// Checks that `bytes` is exactly one message with all its fragments, and that its header is sound.
    pub fn parse(bytes: Bytes) -> Result<Self, Error> {
        let frame = Frame::check_whole(&bytes)?;
        let Header { layout, object_key, operation } = Header::parse(&bytes, frame)?;
        let fields = if layout.end as usize <= frame.len() {
            Fields::InPlace {
                object_key: object_key.map(|key| Span::of(&key, &bytes)),
                operation: Span::of(&operation, &bytes),
            }
        } else {
            Fields::Joined(Arc::new(Joined {
                object_key: object_key.map(Cow::into_owned),
                operation: operation.into_owned(),
                contexts: contexts(&bytes, frame, layout).map(|(id, data)| (id, data.into_owned())).collect(),
            }))
        };
        Ok(Self { bytes, frame, layout, fields })
    }

    /// The same header over bytes in which only fields of fixed length have changed.
    pub(crate) fn with_patched_bytes(&self, bytes: Vec<u8>) -> Self {
        Self { bytes: bytes.into(), frame: self.frame, layout: self.layout, fields: self.fields.clone() }
    }

    /// The bytes to send, fragment headers included.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Gives up the bytes.
    pub fn into_bytes(self) -> Bytes {
        self.bytes
    }

    /// The message type.
    pub fn kind(&self) -> Kind {
        self.frame.kind
    }

    /// The GIOP version.
    pub fn version(&self) -> Version {
        self.frame.version
    }

    /// The sender's byte order.
    pub fn is_little_endian(&self) -> bool {
        self.frame.little_endian
    }

    /// Whether the message comes in several parts.
    pub fn is_fragmented(&self) -> bool {
        self.frame.more_fragments
    }

    /// The request id, which all but `CloseConnection` and `MessageError` have.
    pub fn request_id(&self) -> Option<u32> {
        self.field(self.layout.request_id)
    }

    /// The name of the operation; empty unless this is a `Request`.
    pub fn operation(&self) -> &[u8] {
        match &self.fields {
            Fields::InPlace { operation, .. } => operation.get(&self.bytes),
            Fields::Joined(joined) => &joined.operation,
        }
    }

    /// The target of a `Request` or `LocateRequest`, whether named by key, by IIOP profile or by reference.
    pub fn object_key(&self) -> Option<&[u8]> {
        match &self.fields {
            Fields::InPlace { object_key, .. } => object_key.map(|key| key.get(&self.bytes)),
            Fields::Joined(joined) => joined.object_key.as_deref(),
        }
    }

    /// Whether the sender waits for an answer, as it also does for a oneway sent with `SYNC_WITH_SERVER`.
    pub fn expects_reply(&self) -> bool {
        match self.kind() {
            Kind::Request => self.bytes[self.layout.response_flags as usize] & 1 != 0,
            kind => kind == Kind::LocateRequest,
        }
    }

    /// Whether this is a oneway whose sender waits only to hear that the server has it.
    pub fn syncs_with_server(&self) -> bool {
        (self.kind(), self.version()) == (Kind::Request, Version::V1_2)
            && self.bytes[self.layout.response_flags as usize] & 3 == 1
    }

    /// The data of the first service context with this id.
    pub fn context(&self, id: u32) -> Option<&[u8]> {
        match &self.fields {
            Fields::InPlace { .. } => match contexts(&self.bytes, self.frame, self.layout).find(|c| c.0 == id)?.1 {
                Cow::Borrowed(data) => Some(data),
                Cow::Owned(_) => None,
            },
            Fields::Joined(joined) => joined.contexts.iter().find(|c| c.0 == id).map(|c| c.1.as_slice()),
        }
    }

    /// The status of a `Reply`.
    pub fn reply_status(&self) -> Option<ReplyStatus> {
        ReplyStatus::from_code(self.field(self.layout.status).filter(|_| self.kind() == Kind::Reply)?)
    }

    /// The status of a `LocateReply`.
    pub fn locate_status(&self) -> Option<LocateStatus> {
        LocateStatus::from_code(self.field(self.layout.status).filter(|_| self.kind() == Kind::LocateReply)?)
    }

    /// The system exception in a `Reply` or `LocateReply`.
    pub fn system_exception(&self) -> Option<SystemException> {
        self.raises_system_exception().then(|| SystemException::read(&mut self.body()).ok())?
    }

    pub(crate) fn raises_system_exception(&self) -> bool {
        self.reply_status() == Some(ReplyStatus::SystemException)
            || self.locate_status() == Some(LocateStatus::SystemException)
    }

    /// Whether this answer says that its target does not exist.
    pub fn is_unknown_object(&self) -> bool {
        self.locate_status() == Some(LocateStatus::UnknownObject)
            || self.system_exception().is_some_and(|exception| exception.name() == "OBJECT_NOT_EXIST")
    }

    /// Whether this answer reports an exception of either kind, or an unknown object.
    pub fn is_exception(&self) -> bool {
        self.raises_system_exception()
            || self.reply_status() == Some(ReplyStatus::UserException)
            || self.locate_status() == Some(LocateStatus::UnknownObject)
    }

    /// Whether this answer tells its reader to ask again, elsewhere or in another form.
    pub fn is_redirection(&self) -> bool {
        use {LocateStatus as Locate, ReplyStatus as Reply};
        matches!(
            (self.reply_status(), self.locate_status()),
            (Some(Reply::LocationForward | Reply::LocationForwardPerm | Reply::NeedsAddressingMode), _)
                | (_, Some(Locate::ObjectForward | Locate::ObjectForwardPerm | Locate::NeedsAddressingMode))
        )
    }

    /// Whether this answer promises that the operation has not run.
    pub fn says_not_run(&self) -> bool {
        self.is_redirection() || self.system_exception().is_some_and(|it| it.completed == Completion::No)
    }

    /// Whether this is what an ORB answers when it has no servant to give a request to, as while it shuts down.
    pub fn is_rejection(&self) -> bool {
        self.locate_status() == Some(LocateStatus::UnknownObject)
            || self
                .system_exception()
                .is_some_and(|it| it.completed == Completion::No && REJECTIONS.contains(&it.name()))
    }

    /// The `sequence<octet>` that a reply returns or a request passes. It is copied only if it spans fragments.
    pub fn octets(&self) -> Result<Bytes, Error> {
        let mut body = self.values()?;
        let octets = match body.octets()? {
            Cow::Borrowed(octets) => self.bytes.slice_ref(octets),
            Cow::Owned(octets) => octets.into(),
        };
        if body.remaining() == 0 { Ok(octets) } else { Err(Error::Malformed("the body is not one sequence<octet>")) }
    }

    /// The `boolean` that a reply returns or a request passes.
    pub fn boolean(&self) -> Result<bool, Error> {
        let mut body = self.values()?;
        match (body.u8()?, body.remaining()) {
            (value @ (0 | 1), 0) => Ok(value == 1),
            _ => Err(Error::Malformed("the body is not one boolean")),
        }
    }

    /// The body, if it holds arguments or results.
    fn values(&self) -> Result<Reader<'_>, Error> {
        let instead = match (self.kind(), self.reply_status()) {
            (Kind::Request, _) | (_, Some(ReplyStatus::NoException)) => return Ok(self.body()),
            (_, Some(ReplyStatus::UserException)) => format!("the exception {}", self.body().text()?),
            (_, Some(ReplyStatus::SystemException)) => SystemException::read(&mut self.body())?.to_string(),
            (_, Some(status)) => format!("{status:?}"),
            (kind, None) => format!("a {kind:?} message"),
        };
        Err(Error::NoResult(instead))
    }

    #[inline]
    pub(crate) fn body(&self) -> Reader<'_> {
        let mut body = Reader::message(&self.bytes, self.frame).seek(self.layout.end as usize);
        if self.version() == Version::V1_2 && matches!(self.kind(), Kind::Request | Kind::Reply) {
            body.align(8);
        }
        body
    }

    #[inline]
    pub(crate) fn field(&self, at: u32) -> Option<u32> {
        frame::u32_at(&self.bytes, at as usize, self.frame.little_endian).filter(|_| at != 0)
    }
}

fn contexts(bytes: &[u8], frame: Frame, layout: Layout) -> impl Iterator<Item = (u32, Cow<'_, [u8]>)> {
    let mut input = Reader::message(bytes, frame).seek(layout.contexts as usize);
    let count = if layout.contexts == 0 { 0 } else { input.u32().unwrap_or(0) };
    (0..count).map_while(move |_| Some((input.u32().ok()?, input.octets().ok()?)))
}

impl PartialEq for Message {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Message {}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GIOP {} {:?}", self.version(), self.kind())?;
        if let Some(id) = self.request_id() {
            write!(f, " #{id}")?;
        }
        if let Some(status) = self.reply_status() {
            write!(f, " {status:?}")?;
        }
        if self.kind() == Kind::Request {
            write!(f, " {}", self.operation().escape_ascii())?;
        }
        write!(f, " ({} bytes)", self.bytes.len())
    }
}
