//! The header that each message type has after the first twelve bytes.

use std::borrow::Cow;

use crate::cdr::Reader;
use crate::frame::Frame;
use crate::{Error, Kind, LocateStatus, ReplyStatus, Version, ior};

/// Where a header's fields lie in the message. Offset 0 stands for a field that this message type lacks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub request_id: u32,
    pub response_flags: u32,
    pub status: u32,
    /// The count of service contexts.
    pub contexts: u32,
    /// Just after the header, before any padding.
    pub end: u32,
}

/// A checked header.
#[derive(Default)]
pub(crate) struct Header<'a> {
    pub layout: Layout,
    pub object_key: Option<Cow<'a, [u8]>>,
    pub operation: Cow<'a, [u8]>,
}

impl<'a> Header<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8], frame: Frame) -> Result<Self, Error> {
        let mut header = Self::default();
        header.read(&mut Reader::message(bytes, frame), frame)?;
        Ok(header)
    }

    /// Fills in the fields in wire order, so that on failure those that came before are known.
    #[inline]
    pub fn read(&mut self, input: &mut Reader<'a>, frame: Frame) -> Result<(), Error> {
        let Frame { kind, version, .. } = frame;
        let has_contexts = matches!(kind, Kind::Request | Kind::Reply);
        if has_contexts && version < Version::V1_2 {
            self.layout.contexts = skip_contexts(input)?;
        }
        if !matches!(kind, Kind::CloseConnection | Kind::MessageError) {
            input.u32()?;
            self.layout.request_id = behind(input, 4)?;
        }
        match kind {
            Kind::Request => {
                input.u8()?;
                self.layout.response_flags = behind(input, 1)?;
                if version > Version::V1_0 {
                    input.pieces(3, |_reserved| ())?;
                }
                self.object_key = read_target(input, version)?;
                self.operation = input.string()?;
                if version < Version::V1_2 {
                    // The requesting principal.
                    input.skip_octets()?;
                }
            }
            Kind::LocateRequest => self.object_key = read_target(input, version)?,
            Kind::Reply | Kind::LocateReply => {
                let value = input.u32()?;
                let known = match kind {
                    Kind::Reply => ReplyStatus::from_code(value).is_some(),
                    _ => LocateStatus::from_code(value).is_some(),
                };
                if !known {
                    return Err(Error::Invalid { what: "reply status", value });
                }
                self.layout.status = behind(input, 4)?;
            }
            _ => {}
        }
        if has_contexts && version == Version::V1_2 {
            self.layout.contexts = skip_contexts(input)?;
        }
        self.layout.end = behind(input, 0)?;
        Ok(())
    }
}

/// The offset of the `len` bytes that were just read.
#[inline]
fn behind(input: &Reader<'_>, len: usize) -> Result<u32, Error> {
    u32::try_from(input.position() - len).map_err(|_| Error::Malformed("a header is longer than 4 GiB"))
}

/// Returns the offset of their count.
#[inline]
fn skip_contexts(input: &mut Reader<'_>) -> Result<u32, Error> {
    let count = input.u32()?;
    let at = behind(input, 4)?;
    for _ in 0..count {
        input.u32()?;
        input.skip_octets()?;
    }
    Ok(at)
}

/// The object key, unless the target is a profile of some protocol other than IIOP.
#[inline]
fn read_target<'a>(input: &mut Reader<'a>, version: Version) -> Result<Option<Cow<'a, [u8]>>, Error> {
    let disposition = if version == Version::V1_2 { input.u16()? } else { 0 };
    match disposition {
        0 => input.octets().map(Some),
        1 => read_profile_key(input),
        2 => {
            let selected = input.u32()?;
            // The type id.
            input.skip_octets()?;
            let mut key = None;
            for index in 0..input.u32()? {
                if index == selected {
                    key = read_profile_key(input)?;
                } else {
                    input.u32()?;
                    input.skip_octets()?;
                }
            }
            Ok(key)
        }
        value => Err(Error::Invalid { what: "addressing disposition", value: value.into() }),
    }
}

fn read_profile_key<'a>(input: &mut Reader<'a>) -> Result<Option<Cow<'a, [u8]>>, Error> {
    let (tag, profile) = (input.u32()?, input.octets()?);
    if tag != ior::TAG_INTERNET_IOP {
        return Ok(None);
    }
    Ok(Some(match profile {
        Cow::Borrowed(profile) => ior::ProfileBody::parse(profile)?.object_key,
        Cow::Owned(profile) => Cow::Owned(ior::ProfileBody::parse(&profile)?.object_key.into_owned()),
    }))
}
