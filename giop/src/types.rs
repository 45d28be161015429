//! The layout of the values that each operation returns.

use std::collections::{BTreeMap, BTreeSet};

/// What IDL says about the replies to each operation. The default knows none.
///
/// Only an operation's name travels with a request, not its interface. So a name is known only if every interface
/// that has it lays its reply out in the same way, and no type in that reply is beyond this crate: value types,
/// abstract interfaces, native types, and `long double`, whose unused bytes some ORBs leave unset.
#[derive(Clone, Debug, Default)]
pub struct Types {
    pub(crate) table: Table,
    /// The result and the `out` parameters, by operation name.
    pub(crate) operations: BTreeMap<Vec<u8>, Vec<TypeId>>,
    /// The members, by repository id.
    pub(crate) exceptions: BTreeMap<Vec<u8>, Vec<TypeId>>,
}

impl Types {
    /// Whether replies to `operation` can be compared by value.
    pub fn knows(&self, operation: impl AsRef<[u8]>) -> bool {
        self.operations.contains_key(operation.as_ref())
    }
}

/// A place in a [`Table`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TypeId(usize);

/// How a value is laid out. Each takes at least one byte, which bounds the work of walking a body.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::enum_variant_names, reason = "`TypeCode` is CORBA's name")]
pub(crate) enum Type {
    /// A number, character, boolean or enum of 1, 2, 4 or 8 bytes.
    Primitive(usize),
    String,
    WideChar,
    WideString,
    Sequence(TypeId),
    /// Never empty.
    Array(TypeId, u32),
    /// Never empty.
    Struct(Vec<TypeId>),
    Union(Union),
    Reference,
    Any,
    TypeCode,
    /// Not understood, or declared and not defined yet.
    Opaque,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Union {
    pub discriminator_width: usize,
    /// By the discriminator's bits.
    pub cases: BTreeMap<u64, TypeId>,
    pub default: Option<TypeId>,
}

impl Type {
    pub fn array(element: TypeId, len: u32) -> Self {
        if len == 0 { Self::Opaque } else { Self::Array(element, len) }
    }

    pub fn structure(members: Vec<TypeId>) -> Self {
        if members.is_empty() { Self::Opaque } else { Self::Struct(members) }
    }

    fn parts(&self) -> Vec<TypeId> {
        match self {
            Self::Sequence(element) | Self::Array(element, _) => vec![*element],
            Self::Struct(members) => members.clone(),
            Self::Union(union) => union.cases.values().copied().chain(union.default).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether the two are the same, provided that their parts are.
    fn resembles(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Sequence(_), Self::Sequence(_)) => true,
            (Self::Array(_, a), Self::Array(_, b)) => a == b,
            (Self::Struct(a), Self::Struct(b)) => a.len() == b.len(),
            (Self::Union(a), Self::Union(b)) => {
                a.discriminator_width == b.discriminator_width
                    && a.cases.keys().eq(b.cases.keys())
                    && a.default.is_some() == b.default.is_some()
            }
            _ => self == other,
        }
    }
}

/// Types that refer to one another by index, so that they may be recursive.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table(Vec<Type>);

impl Table {
    pub fn add(&mut self, layout: Type) -> TypeId {
        self.0.push(layout);
        TypeId(self.0.len() - 1)
    }

    /// Two digits a byte, and half a byte for the sign.
    pub fn fixed(&mut self, digits: u32) -> Type {
        Type::Array(self.add(Type::Primitive(1)), digits / 2 + 1)
    }

    pub fn define(&mut self, id: TypeId, layout: Type) {
        self.0[id.0] = layout;
    }

    #[inline]
    pub fn get(&self, id: TypeId) -> &Type {
        &self.0[id.0]
    }

    /// Whether nothing opaque can be reached from `values`.
    pub fn understands(&self, values: &[TypeId]) -> bool {
        let (mut open, mut seen) = (values.to_vec(), BTreeSet::new());
        while let Some(id) = open.pop() {
            match self.get(id) {
                Type::Opaque => return false,
                layout if seen.insert(id) => open.extend(layout.parts()),
                _ => {}
            }
        }
        true
    }

    /// Whether two lists of values have their padding in the same places.
    pub fn same_layout(&self, a: &[TypeId], b: &[TypeId]) -> bool {
        let mut open: Vec<_> = a.iter().copied().zip(b.iter().copied()).collect();
        let mut seen = BTreeSet::new();
        while let Some(pair) = open.pop() {
            let (a, b) = (self.get(pair.0), self.get(pair.1));
            if !a.resembles(b) {
                return false;
            }
            if seen.insert(pair) {
                open.extend(a.parts().into_iter().zip(b.parts()));
            }
        }
        a.len() == b.len()
    }
}
