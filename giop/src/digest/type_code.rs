//! Hashing a `TypeCode`, and learning from it the layout of the value in an `any`.

use std::collections::BTreeMap;

use super::walk::{Untyped, Walk};
use crate::cdr::Reader;
use crate::types::{Table, Type, TypeId, Union};

/// The values of `CORBA::TCKind`.
mod kind {
    pub const NULL: u32 = 0;
    pub const VOID: u32 = 1;
    pub const SHORT: u32 = 2;
    pub const LONG: u32 = 3;
    pub const USHORT: u32 = 4;
    pub const ULONG: u32 = 5;
    pub const FLOAT: u32 = 6;
    pub const DOUBLE: u32 = 7;
    pub const BOOLEAN: u32 = 8;
    pub const CHAR: u32 = 9;
    pub const OCTET: u32 = 10;
    pub const ANY: u32 = 11;
    pub const TYPE_CODE: u32 = 12;
    pub const OBJREF: u32 = 14;
    pub const STRUCT: u32 = 15;
    pub const UNION: u32 = 16;
    pub const ENUM: u32 = 17;
    pub const STRING: u32 = 18;
    pub const SEQUENCE: u32 = 19;
    pub const ARRAY: u32 = 20;
    pub const ALIAS: u32 = 21;
    pub const EXCEPT: u32 = 22;
    pub const LONG_LONG: u32 = 23;
    pub const ULONG_LONG: u32 = 24;
    pub const LONG_DOUBLE: u32 = 25;
    pub const WCHAR: u32 = 26;
    pub const WSTRING: u32 = 27;
    pub const FIXED: u32 = 28;
    /// Not a kind: an offset back to a type code that came before.
    pub const INDIRECTION: u32 = u32::MAX;
}

/// What one outermost type code has described so far.
#[derive(Default)]
struct Described {
    table: Table,
    /// By the offset of each type code from the outermost one.
    at: BTreeMap<usize, TypeId>,
}

impl Walk<'_> {
    /// Returns the type that is described, unless it is `null` or `void`, which have no value.
    pub(super) fn type_code(&mut self, input: &mut Reader<'_>) -> Result<(Table, Option<TypeId>), Untyped> {
        let mut described = Described::default();
        let id = match self.u32(input)? {
            kind::NULL | kind::VOID => None,
            kind => Some(self.parameters(input, kind, 0, &mut described)?),
        };
        Ok((described.table, id))
    }

    /// A type code in an encapsulation that begins at the offset `base`.
    fn inner(&mut self, input: &mut Reader<'_>, base: usize, described: &mut Described) -> Result<TypeId, Untyped> {
        let kind = self.u32(input)?;
        let at = base + input.position() - 4;
        self.nested(|walk| walk.parameters(input, kind, at, described))
    }

    /// What follows the kind, which lay at the offset `at`.
    fn parameters(
        &mut self,
        input: &mut Reader<'_>,
        kind: u32,
        at: usize,
        described: &mut Described,
    ) -> Result<TypeId, Untyped> {
        if kind == kind::INDIRECTION {
            let target = (at + 4).checked_add_signed(self.u32(input)?.cast_signed() as isize);
            return target.and_then(|target| described.at.get(&target).copied()).ok_or(Untyped);
        }
        let id = described.table.add(Type::Opaque);
        described.at.insert(at, id);
        let layout = match kind {
            kind::BOOLEAN | kind::CHAR | kind::OCTET => Type::Primitive(1),
            kind::SHORT | kind::USHORT => Type::Primitive(2),
            kind::LONG | kind::ULONG | kind::FLOAT => Type::Primitive(4),
            kind::LONG_LONG | kind::ULONG_LONG | kind::DOUBLE => Type::Primitive(8),
            kind::NULL | kind::VOID | kind::LONG_DOUBLE => Type::Opaque,
            kind::ANY => Type::Any,
            kind::TYPE_CODE => Type::TypeCode,
            kind::WCHAR => Type::WideChar,
            kind::STRING => self.u32(input).map(|_bound| Type::String)?,
            kind::WSTRING => self.u32(input).map(|_bound| Type::WideString)?,
            kind::FIXED => {
                let (digits, _scale) = (self.number(input, 2)?, self.number(input, 2)?);
                described.table.fixed(digits as u32)
            }
            kind::OBJREF..=kind::ENUM | kind::SEQUENCE..=kind::EXCEPT => {
                // The kind and the length come before the encapsulation.
                self.encapsulated(&mut Reader::encapsulation(&input.octets()?)?, kind, at + 8, described)?
            }
            _ => return Err(Untyped),
        };
        described.table.define(id, layout);
        Ok(id)
    }

    fn encapsulated(
        &mut self,
        input: &mut Reader<'_>,
        kind: u32,
        base: usize,
        described: &mut Described,
    ) -> Result<Type, Untyped> {
        if matches!(kind, kind::SEQUENCE | kind::ARRAY) {
            let (element, len) = (self.inner(input, base, described)?, self.u32(input)?);
            return Ok(if kind == kind::ARRAY { Type::array(element, len) } else { Type::Sequence(element) });
        }
        // The repository id and the name.
        self.octets(input)?;
        self.octets(input)?;
        match kind {
            kind::OBJREF => Ok(Type::Reference),
            kind::ENUM => {
                (0..self.u32(input)?).try_for_each(|_| self.octets(input))?;
                Ok(Type::Primitive(4))
            }
            kind::ALIAS => {
                let content = self.inner(input, base, described)?;
                // The content may be unfinished, so anything but a primitive is referred to and not copied.
                Ok(match *described.table.get(content) {
                    Type::Primitive(width) => Type::Primitive(width),
                    _ => Type::Struct(vec![content]),
                })
            }
            kind::UNION => self.union(input, base, described).map(Type::Union),
            _ => {
                let mut members = Vec::new();
                for _ in 0..self.u32(input)? {
                    self.octets(input)?;
                    members.push(self.inner(input, base, described)?);
                }
                // ORBs differ on whether an exception in an `any` repeats its id.
                Ok(if kind == kind::STRUCT { Type::structure(members) } else { Type::Opaque })
            }
        }
    }

    fn union(&mut self, input: &mut Reader<'_>, base: usize, described: &mut Described) -> Result<Union, Untyped> {
        let discriminator = self.inner(input, base, described)?;
        let &Type::Primitive(width) = described.table.get(discriminator) else { return Err(Untyped) };
        let mut union = Union { discriminator_width: width, cases: BTreeMap::new(), default: None };
        let default_index = self.u32(input)?;
        for index in 0..self.u32(input)? {
            // The default member has a label too, which means nothing and may hold anything.
            let label = if index == default_index {
                input.primitives(width, 1, |_| ())?;
                None
            } else {
                Some(self.number(input, width)?)
            };
            self.octets(input)?;
            let member = self.inner(input, base, described)?;
            match label {
                Some(label) => drop(union.cases.insert(label, member)),
                None => union.default = Some(member),
            }
        }
        Ok(union)
    }
}
