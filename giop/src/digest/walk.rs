//! Hashing values by their type, so that padding and byte order do not count.

use super::hasher::Hasher;
use crate::cdr::Reader;
use crate::types::{Table, Type, TypeId};
use crate::{Error, Version};

/// Values that nest deeper stay untyped, so that a reply cannot exhaust the stack.
const MAX_DEPTH: u32 = 128;
/// Before GIOP 1.2 the code set decides the size of a wide character. ORBs all but always agree on UTF-16.
const WIDE_CHAR_WIDTH: usize = 2;

/// The bytes cannot be read as the type that they should have.
pub(super) struct Untyped;

impl From<Error> for Untyped {
    fn from(_: Error) -> Self {
        Self
    }
}

pub(super) struct Walk<'h> {
    hasher: &'h mut Hasher,
    version: Version,
    depth: u32,
}

impl<'h> Walk<'h> {
    pub fn new(hasher: &'h mut Hasher, version: Version) -> Self {
        Self { hasher, version, depth: 0 }
    }

    pub fn values(&mut self, input: &mut Reader<'_>, table: &Table, ids: &[TypeId]) -> Result<(), Untyped> {
        ids.iter().try_for_each(|&id| self.value(input, table, id))
    }

    #[inline]
    pub fn value(&mut self, input: &mut Reader<'_>, table: &Table, id: TypeId) -> Result<(), Untyped> {
        match table.get(id) {
            Type::Primitive(width) => self.number(input, *width).map(drop),
            layout => self.nested(|walk| walk.composite(input, table, layout)),
        }
    }

    #[inline]
    pub fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T, Untyped>) -> Result<T, Untyped> {
        if self.depth == MAX_DEPTH {
            return Err(Untyped);
        }
        self.depth += 1;
        let result = inner(self);
        self.depth -= 1;
        result
    }

    fn composite(&mut self, input: &mut Reader<'_>, table: &Table, layout: &Type) -> Result<(), Untyped> {
        match layout {
            Type::Primitive(width) => self.number(input, *width).map(drop),
            Type::String => self.octets(input),
            Type::WideChar if self.version == Version::V1_2 => {
                let len = self.number(input, 1)?;
                self.primitives(input, 1, len as u32)
            }
            Type::WideChar => self.primitives(input, WIDE_CHAR_WIDTH, 1),
            Type::WideString if self.version == Version::V1_2 => self.octets(input),
            Type::WideString => {
                let len = self.u32(input)?;
                self.primitives(input, WIDE_CHAR_WIDTH, len)
            }
            Type::Sequence(element) => {
                let len = self.u32(input)?;
                self.elements(input, table, *element, len)
            }
            Type::Array(element, len) => self.elements(input, table, *element, *len),
            Type::Struct(members) => self.values(input, table, members),
            Type::Union(union) => {
                let label = self.number(input, union.discriminator_width)?;
                let member = union.cases.get(&label).copied().or(union.default);
                self.values(input, table, member.as_slice())
            }
            Type::Reference => self.reference(input),
            Type::Any => {
                let (table, content) = self.type_code(input)?;
                self.values(input, &table, content.as_slice())
            }
            Type::TypeCode => self.type_code(input).map(drop),
            Type::Opaque => Err(Untyped),
        }
    }

    fn elements(&mut self, input: &mut Reader<'_>, table: &Table, element: TypeId, len: u32) -> Result<(), Untyped> {
        match table.get(element) {
            Type::Primitive(width) => self.primitives(input, *width, len),
            _ => (0..len).try_for_each(|_| self.value(input, table, element)),
        }
    }

    /// Hashes a primitive and returns its bits.
    #[inline]
    pub fn number(&mut self, input: &mut Reader<'_>, width: usize) -> Result<u64, Untyped> {
        Ok(match width {
            1 => u8::from_le_bytes(self.primitive(input)?).into(),
            2 => u16::from_le_bytes(self.primitive(input)?).into(),
            4 => self.u32(input)?.into(),
            _ => u64::from_le_bytes(self.primitive(input)?),
        })
    }

    #[inline]
    pub fn u32(&mut self, input: &mut Reader<'_>) -> Result<u32, Untyped> {
        self.primitive(input).map(u32::from_le_bytes)
    }

    #[inline]
    fn primitive<const N: usize>(&mut self, input: &mut Reader<'_>) -> Result<[u8; N], Untyped> {
        let raw = input.primitive()?;
        self.hasher.write(&raw);
        Ok(raw)
    }

    #[inline]
    pub fn primitives(&mut self, input: &mut Reader<'_>, width: usize, count: u32) -> Result<(), Untyped> {
        // When such an array runs into the next 1.1 fragment, the specification pads it there and omniORB does not.
        // A wrong guess could take padding for a value.
        if width == 8 && self.version == Version::V1_1 && !input.fragment_holds(width, count as usize) {
            return Err(Untyped);
        }
        if width == 1 || input.is_little_endian() {
            Ok(input.primitives(width, count as usize, |run| self.hasher.write(run))?)
        } else {
            (0..count).try_for_each(|_| self.number(input, width).map(drop))
        }
    }

    /// A string or a `sequence<octet>`.
    #[inline]
    pub fn octets(&mut self, input: &mut Reader<'_>) -> Result<(), Untyped> {
        let len = self.u32(input)?;
        self.primitives(input, 1, len)
    }
}
