//! The frames that follow the handshake, without any I/O.
//!
//! ```
//! use spread_client::{ByteOrder, Message, Multicast, Request, Service, wire};
//!
//! // A receiver gets a multicast's frame just as it was sent.
//! let request = Request::Multicast(Multicast::new(Service::Safe, &["chat"], b"hello"));
//! let mut frame = Vec::new();
//! wire::encode(&request, "#alice#d1", ByteOrder::Big, &mut frame)?;
//!
//! assert_eq!(wire::decode(&frame[..50])?, None);
//! let Some((Message::Data(message), used)) = wire::decode(&frame)? else { panic!() };
//! assert_eq!((message.sender.as_str(), used), ("#alice#d1", frame.len()));
//! # Ok::<(), spread_client::Error>(())
//! ```

use crate::{ByteOrder, Cause, Data, Error, Message, Request, Service, View, ViewId};

pub use crate::message::MAX_GROUPS;

const HEADER: usize = 48;
const NAME: usize = 32;
/// Bytes of destinations and data. The C library allows more, at which the daemon aborts.
const MAX_SIZE: usize = 143_152;
/// Generous for the view of a large group, yet a bound on what a broken header makes a client wait for.
const MAX_RECEIVED: u64 = 16 << 20;

const LITTLE_ENDIAN: u32 = 0x8000_0080;
const SERVICES: u32 = 0x3f;
const SELF_DISCARD: u32 = 0x40;
const CAUSED_BY_JOIN: u32 = 0x100;
const CAUSED_BY_LEAVE: u32 = 0x200;
const CAUSED_BY_DISCONNECT: u32 = 0x400;
const CAUSED_BY_NETWORK: u32 = 0x800;
const CAUSES: u32 = 0xf00;
const REGULAR_VIEW: u32 = 0x1000;
const TRANSITION: u32 = 0x2000;
const JOIN: u32 = 0x1_0000;
const LEAVE: u32 = 0x2_0000;
const KILL: u32 = 0x4_0000;
const REJECT: u32 = 0x40_0000;

/// The most data that a message to this many groups can carry.
pub const fn max_data(groups: usize) -> usize {
    MAX_SIZE.saturating_sub(groups.saturating_mul(NAME))
}

pub(crate) fn check_name(name: &str, limit: usize, may_be_private: bool) -> Result<(), Error> {
    let lowest = if may_be_private { b'#' } else { b'$' };
    let is_valid = (1..=limit).contains(&name.len()) && name.bytes().all(|byte| (lowest..=b'~').contains(&byte));
    if is_valid { Ok(()) } else { Err(Error::Name { name: name.into(), limit }) }
}

/// Appends a request's frame to `out`, or nothing if the request is not valid.
pub fn encode(request: &Request, private_group: &str, order: ByteOrder, out: &mut Vec<u8>) -> Result<(), Error> {
    let (kind, groups, message_type, data): (_, &[&str], _, &[u8]) = match request {
        Request::Multicast(message) => {
            let discard = if message.self_discard { SELF_DISCARD } else { 0 };
            (message.service as u32 | discard, message.groups, message.message_type, message.data)
        }
        Request::Join(group) => (JOIN, std::slice::from_ref(group), 0, &[]),
        Request::Leave(group) => (LEAVE, std::slice::from_ref(group), 0, &[]),
        Request::Disconnect => (KILL, std::slice::from_ref(&private_group), 0, &[]),
    };
    check_name(private_group, NAME - 1, true)?;
    groups.iter().try_for_each(|group| check_name(group, NAME - 1, kind & (JOIN | LEAVE) == 0))?;
    if groups.len() > MAX_GROUPS {
        return Err(Error::TooManyGroups(groups.len()));
    }
    if data.len() > max_data(groups.len()) {
        return Err(Error::TooLarge { size: data.len(), limit: max_data(groups.len()) });
    }

    let (word, marker): (fn(u32) -> [u8; 4], _) = match order {
        ByteOrder::Little => (u32::to_le_bytes, LITTLE_ENDIAN),
        ByteOrder::Big => (u32::to_be_bytes, 0),
    };
    let put_name = |out: &mut Vec<u8>, name: &str| {
        out.extend(name.as_bytes());
        out.extend(&[0; NAME][name.len()..]);
    };
    out.extend(word(kind | marker));
    put_name(out, private_group);
    out.extend(word(groups.len() as u32));
    out.extend(word(u32::from(message_type) << 8 | marker));
    out.extend(word(data.len() as u32));
    groups.iter().for_each(|group| put_name(out, group));
    out.extend(data);
    Ok(())
}

/// Reads the first frame of `bytes` and says how long it is, or gives `None` if it is not complete yet.
pub fn decode(bytes: &[u8]) -> Result<Option<(Message, usize)>, Error> {
    if bytes.len() < HEADER {
        return Ok(None);
    }
    let mut frame = Reader { bytes, order: order_of(bytes[0]) };
    let (kind, name, count) = (frame.word()? & !LITTLE_ENDIAN, frame.name()?, frame.word()?);
    // The daemon converts every field but this one, which so shows the sender's order.
    let sender_order = order_of(frame.bytes[0]);
    let message_type = (Reader { bytes: frame.take(4)?, order: sender_order }.word()? >> 8) as u16;
    let length = frame.word()?;

    // A rejection has the original type in four bytes that neither count includes.
    let extra = if kind & REJECT != 0 { 4 } else { 0 };
    let size = extra + NAME as u64 * u64::from(count) + u64::from(length);
    if size > MAX_RECEIVED {
        return Err(Error::Protocol(format!("a frame that claims {count} names and {length} bytes")));
    }
    let Some(rest) = frame.bytes.get(extra as usize..size as usize) else { return Ok(None) };
    frame.bytes = rest;
    let mut groups = frame.names(count)?;

    let message = if kind & REJECT != 0 {
        groups.pop();
        Message::Rejected { groups, data: frame.bytes.into() }
    } else if kind & REGULAR_VIEW != 0 {
        Message::View(View { group: name, members: groups, id: frame.view_id()?, cause: frame.cause(kind)? })
    } else if kind & TRANSITION != 0 {
        Message::Transition { group: name, id: frame.view_id()? }
    } else if kind & CAUSES == CAUSED_BY_LEAVE {
        Message::Left { group: name }
    } else {
        let service = Service::ALL.into_iter().find(|&service| service as u32 == kind & SERVICES);
        Message::Data(Data {
            service: service.ok_or_else(|| Error::Protocol(format!("a frame of the unknown type {kind:#x}")))?,
            sender: name,
            groups,
            message_type,
            self_discard: kind & SELF_DISCARD != 0,
            byte_order: sender_order,
            data: frame.bytes.into(),
        })
    };
    Ok(Some((message, HEADER + size as usize)))
}

fn order_of(first_byte: u8) -> ByteOrder {
    if first_byte & 0x80 != 0 { ByteOrder::Little } else { ByteOrder::Big }
}

struct Reader<'a> {
    bytes: &'a [u8],
    order: ByteOrder,
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        self.bytes.split_off(..length).ok_or_else(|| Error::Protocol("a membership message that is cut short".into()))
    }

    fn word(&mut self) -> Result<u32, Error> {
        let bytes = self.take(4)?;
        let word = u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]);
        Ok(if self.order == ByteOrder::Big { word } else { word.swap_bytes() })
    }

    /// What follows a name's NUL is stale memory.
    fn name(&mut self) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(self.take(NAME)?.split(|&byte| byte == 0).next().unwrap_or_default()).into())
    }

    fn names(&mut self, count: u32) -> Result<Vec<String>, Error> {
        (0..count).map(|_| self.name()).collect()
    }

    fn view_id(&mut self) -> Result<ViewId, Error> {
        Ok(ViewId([self.word()?, self.word()?, self.word()?]))
    }

    fn cause(&mut self, kind: u32) -> Result<Cause, Error> {
        let (count, own_offset) = (self.word()?, self.word()?);
        let (start, mut sets, mut own) = (self.bytes.len(), Vec::new(), None);
        for _ in 0..count {
            if start - self.bytes.len() == own_offset as usize {
                own = Some(sets.len());
            }
            let members = self.word()?;
            sets.push(self.names(members)?);
        }
        let changed = sets.first().and_then(|set| set.first()).cloned();
        match (kind & CAUSES, changed, own) {
            (CAUSED_BY_JOIN, Some(member), _) => Ok(Cause::Join(member)),
            (CAUSED_BY_LEAVE, Some(member), _) => Ok(Cause::Leave(member)),
            (CAUSED_BY_DISCONNECT, Some(member), _) => Ok(Cause::Disconnect(member)),
            (CAUSED_BY_NETWORK, _, Some(own)) => Ok(Cause::Network { sets, own }),
            _ => Err(Error::Protocol(format!("a view of type {kind:#x} that does not say what changed"))),
        }
    }
}
