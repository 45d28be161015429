//! The grammar of types.

use std::collections::BTreeMap;

use super::expression::Value;
use super::lexer::Token;
use super::parser::{Parsed, Parser};
use super::scope::{Meaning, ScopeId};
use super::tokens::Location;
use crate::types::{Type, TypeId, Union};

impl Parser<'_> {
    pub(super) fn type_spec(&mut self) -> Parsed<TypeId> {
        self.tokens.enter()?;
        let id = if let Some(layout) = self.built_in_type()? {
            self.found.table.add(layout)
        } else if let Some(id) = self.constructed_type()? {
            id
        } else {
            self.named_type()?
        };
        self.tokens.leave();
        Ok(id)
    }

    fn built_in_type(&mut self) -> Parsed<Option<Type>> {
        let Token::Word(word) = self.tokens.peek() else { return Ok(None) };
        let read: fn(&mut Self) -> Parsed<Type> = match word.as_str() {
            "boolean" | "char" | "octet" => |_| Ok(Type::Primitive(1)),
            "short" => |_| Ok(Type::Primitive(2)),
            "float" => |_| Ok(Type::Primitive(4)),
            "double" => |_| Ok(Type::Primitive(8)),
            "long" => |parser| Ok(parser.after_long()),
            "unsigned" => Self::after_unsigned,
            "wchar" => |_| Ok(Type::WideChar),
            "string" => |parser| parser.string_bound().map(|()| Type::String),
            "wstring" => |parser| parser.string_bound().map(|()| Type::WideString),
            "sequence" => Self::sequence,
            "fixed" => Self::fixed,
            "any" => |_| Ok(Type::Any),
            "Object" => |_| Ok(Type::Reference),
            "ValueBase" => |_| Ok(Type::Opaque),
            _ => return Ok(None),
        };
        self.tokens.advance();
        read(self).map(Some)
    }

    fn after_long(&mut self) -> Type {
        match self.tokens.take_any(&["long", "double"]) {
            None => Type::Primitive(4),
            Some("long") => Type::Primitive(8),
            Some(_) => Type::Opaque,
        }
    }

    fn after_unsigned(&mut self) -> Parsed<Type> {
        match self.tokens.take_any(&["short", "long"]) {
            Some("short") => Ok(Type::Primitive(2)),
            Some(_) => Ok(Type::Primitive(if self.tokens.take("long") { 8 } else { 4 })),
            None => Err(self.tokens.expected("`short` or `long`")),
        }
    }

    fn bound(&mut self) -> Parsed<Value> {
        self.constant(|expression| expression.evaluate_bound())
    }

    fn string_bound(&mut self) -> Parsed {
        if self.tokens.take("<") {
            self.bound()?;
            self.tokens.expect(">")?;
        }
        Ok(())
    }

    fn sequence(&mut self) -> Parsed<Type> {
        self.tokens.expect("<")?;
        let element = self.type_spec()?;
        if self.tokens.take(",") {
            self.bound()?;
        }
        self.tokens.expect(">")?;
        Ok(Type::Sequence(element))
    }

    fn fixed(&mut self) -> Parsed<Type> {
        self.tokens.expect("<")?;
        let digits = positive(&self.tokens.location(), self.bound()?)?;
        self.tokens.expect(",")?;
        self.bound()?;
        self.tokens.expect(">")?;
        Ok(self.found.table.fixed(digits))
    }

    fn named_type(&mut self) -> Parsed<TypeId> {
        if !matches!(self.tokens.peek(), Token::Word(_) | Token::Punctuation("::")) {
            return Err(self.tokens.expected("a type"));
        }
        let (symbol, name) = self.symbol()?;
        match symbol.meaning {
            Meaning::Type(id) => Ok(id),
            Meaning::Unread => Ok(self.found.table.add(Type::Opaque)),
            _ => Err(name.location.error(format!("`{}` is not a type", name.parts.join("::")))),
        }
    }

    /// A struct, union or enum, if one comes next.
    pub(super) fn constructed_type(&mut self) -> Parsed<Option<TypeId>> {
        let Some(keyword) = self.tokens.take_any(&["struct", "union", "enum"]) else { return Ok(None) };
        let name = self.tokens.name()?;
        // Sequences may already refer to a forward declaration.
        let id = match self.scopes.own(self.scope, &name).map(|symbol| symbol.meaning) {
            Some(Meaning::Type(id)) if *self.found.table.get(id) == Type::Opaque || self.tokens.peek().is(";") => id,
            _ => self.found.table.add(Type::Opaque),
        };
        let scope = self.scopes.declare_scope(self.scope, &name, Meaning::Type(id));
        let layout = match keyword {
            "enum" => self.enumerators()?,
            _ if self.tokens.peek().is(";") => return Ok(Some(id)),
            "struct" => Type::structure(self.members(&name, scope)?),
            _ => self.union(&name, scope)?,
        };
        self.found.table.define(id, layout);
        Ok(Some(id))
    }

    fn enumerators(&mut self) -> Parsed<Type> {
        self.tokens.expect("{")?;
        for (ordinal, name) in (0..).zip(self.list(|parser| parser.tokens.name())?) {
            self.scopes.declare(self.scope, name, Meaning::Constant(Some(ordinal)));
        }
        self.tokens.expect("}")?;
        Ok(Type::Primitive(4))
    }

    /// The body of a struct or an exception.
    pub(super) fn members(&mut self, name: &str, scope: ScopeId) -> Parsed<Vec<TypeId>> {
        let mut members = Vec::new();
        self.block(name, scope, |parser| {
            members.extend(parser.declarators()?.into_iter().map(|(_, id)| id));
            parser.tokens.expect(";")
        })?;
        Ok(members)
    }

    fn union(&mut self, name: &str, scope: ScopeId) -> Parsed<Type> {
        self.tokens.expect("switch")?;
        self.tokens.expect("(")?;
        let discriminator = self.type_spec()?;
        self.tokens.expect(")")?;

        let (mut labelled, mut default) = (Vec::new(), None);
        self.block(name, scope, |parser| {
            let (labels, is_default) = parser.labels()?;
            let base = parser.type_spec()?;
            let (_, member) = parser.declarator(base)?;
            labelled.extend(labels.into_iter().map(|label| (label, member)));
            default = default.or(is_default.then_some(member));
            parser.tokens.expect(";")
        })?;

        let &Type::Primitive(width) = self.found.table.get(discriminator) else { return Ok(Type::Opaque) };
        let bits = |label: i128| label as u64 & (u64::MAX >> (64 - 8 * width));
        let cases: Option<BTreeMap<_, _>> = labelled.into_iter().map(|(label, id)| Some((bits(label?), id))).collect();
        Ok(cases.map_or(Type::Opaque, |cases| Type::Union(Union { discriminator_width: width, cases, default })))
    }

    /// The values that select a union's member, and whether all others do too.
    fn labels(&mut self) -> Parsed<(Vec<Value>, bool)> {
        let (mut labels, mut is_default) = (Vec::new(), false);
        while let Some(keyword) = self.tokens.take_any(&["case", "default"]) {
            if keyword == "case" {
                labels.push(self.constant(|expression| expression.evaluate())?);
            } else {
                is_default = true;
            }
            self.tokens.expect(":")?;
        }
        if labels.is_empty() && !is_default {
            return Err(self.tokens.expected("`case` or `default`"));
        }
        Ok((labels, is_default))
    }

    /// A type and the names that are given it, as in `long a, b[2]`.
    pub(super) fn declarators(&mut self) -> Parsed<Vec<(String, TypeId)>> {
        let base = self.type_spec()?;
        self.list(|parser| parser.declarator(base))
    }

    fn declarator(&mut self, mut id: TypeId) -> Parsed<(String, TypeId)> {
        let name = self.tokens.name()?;
        let mut dimensions = Vec::new();
        while self.tokens.take("[") {
            dimensions.push(positive(&self.tokens.location(), self.constant(|expression| expression.evaluate())?)?);
            self.tokens.expect("]")?;
        }
        for len in dimensions.into_iter().rev() {
            id = self.found.table.add(Type::array(id, len));
        }
        Ok((name, id))
    }
}

fn positive(location: &Location, value: Value) -> Parsed<u32> {
    let size = value.and_then(|value| u32::try_from(value).ok()).filter(|&size| size > 0);
    size.ok_or_else(|| {
        let found = value.map_or("no integer".to_owned(), |value| value.to_string());
        location.error(format!("a size must be an integer from 1 to {}, but this is {found}", u32::MAX))
    })
}
