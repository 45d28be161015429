//! The parser's state: the scope that it is in, and the repository ids of exceptions.

use std::collections::VecDeque;
use std::mem;

use super::expression::{Expression, Value};
use super::preprocessor::{Directive, Source};
use super::scope::{Meaning, ROOT, ScopeId, Scopes, Symbol};
use super::tokens::{ScopedName, Tokens};
use super::{Declarations, IdlError};
use crate::types::{Type, TypeId};

pub(super) type Parsed<T = ()> = Result<T, IdlError>;

/// An exception, whose repository id a later pragma may still change.
pub(super) struct Exception {
    scope: ScopeId,
    path: String,
    version: String,
    id: Option<String>,
    members: Vec<TypeId>,
}

pub(super) struct Parser<'f> {
    pub tokens: Tokens,
    pub found: &'f mut Declarations,
    pub scopes: Scopes,
    pub scope: ScopeId,
    directives: VecDeque<(usize, Directive)>,
    /// What the repository ids of names in this scope begin with: the prefix, and the scopes entered since it was set.
    path: String,
    /// The same for each file that includes this one.
    including_paths: Vec<String>,
    exceptions: Vec<Exception>,
}

impl<'f> Parser<'f> {
    pub fn new(Source { tokens, directives }: Source, found: &'f mut Declarations) -> Self {
        let mut scopes = Scopes::new();
        let corba = scopes.declare_scope(ROOT, "CORBA", Meaning::Module);
        scopes.get_mut(corba).is_partial = true;
        for (name, layout) in [("TypeCode", Type::TypeCode), ("Object", Type::Reference)] {
            let meaning = Meaning::Type(found.table.add(layout));
            scopes.declare(corba, name.to_owned(), meaning);
            // IDL from before CORBA 2.3 does not qualify `TypeCode`.
            scopes.declare(ROOT, name.to_owned(), meaning);
        }
        let (path, including_paths, exceptions) = Default::default();
        Self { tokens, found, scopes, scope: ROOT, directives, path, including_paths, exceptions }
    }

    pub fn parse(mut self) -> Parsed {
        self.apply_directives();
        while !self.tokens.at_end() {
            self.definition()?;
            self.apply_directives();
        }
        for Exception { scope, path, version, id, members } in self.exceptions {
            let path = self.scopes.type_prefixed_path(scope).unwrap_or(path);
            self.found.exceptions.push((id.unwrap_or_else(|| format!("IDL:{path}:{version}")), members));
        }
        Ok(())
    }

    /// Reads `{ item... }` inside the scope of `name`.
    pub fn block(&mut self, name: &str, scope: ScopeId, mut item: impl FnMut(&mut Self) -> Parsed) -> Parsed {
        self.tokens.enter()?;
        let opened = self.tokens.location();
        self.tokens.expect("{")?;
        let inner_path = self.path_of(name);
        let outer = (mem::replace(&mut self.scope, scope), mem::replace(&mut self.path, inner_path));
        self.apply_directives();
        while !self.tokens.take("}") {
            if self.tokens.at_end() {
                return Err(opened.error(format!("no `}}` closes `{name}`")));
            }
            item(self)?;
            self.apply_directives();
        }
        (self.scope, self.path) = outer;
        self.tokens.leave();
        Ok(())
    }

    /// Reads `item, item...`.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.tokens.take(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Reads a name that was declared before.
    pub fn symbol(&mut self) -> Parsed<(Symbol, ScopedName)> {
        let name = self.tokens.scoped_name()?;
        Ok((self.scopes.resolve(self.scope, &name)?, name))
    }

    /// Evaluates an expression in the current scope, by one of the methods of [`Expression`].
    pub fn constant(&mut self, evaluate: impl FnOnce(&mut Expression<'_>) -> Parsed<Value>) -> Parsed<Value> {
        let value_of = |name: &ScopedName| match self.scopes.resolve(self.scope, name)?.meaning {
            Meaning::Constant(value) => Ok(value),
            Meaning::Unread => Ok(None),
            _ => Err(name.location.error(format!("`{}` is not a constant", name.parts.join("::")))),
        };
        evaluate(&mut Expression { tokens: &mut self.tokens, value_of: &value_of })
    }

    pub fn exception(&mut self) -> Parsed {
        let name = self.tokens.name()?;
        let index = self.exceptions.len();
        let scope = self.scopes.declare_scope(self.scope, &name, Meaning::Exception(index));
        let path = self.path_of(&name);
        self.exceptions.push(Exception { scope, path, version: "1.0".to_owned(), id: None, members: Vec::new() });
        self.exceptions[index].members = self.members(&name, scope)?;
        Ok(())
    }

    fn path_of(&self, name: &str) -> String {
        if self.path.is_empty() { name.to_owned() } else { format!("{}/{name}", self.path) }
    }

    fn apply_directives(&mut self) {
        while self.directives.front().is_some_and(|(before, _)| *before <= self.tokens.position())
            && let Some((_, directive)) = self.directives.pop_front()
        {
            self.apply(directive);
        }
    }

    pub fn apply(&mut self, directive: Directive) {
        match directive {
            Directive::EnterFile => self.including_paths.push(mem::take(&mut self.path)),
            Directive::LeaveFile => self.path = self.including_paths.pop().unwrap_or_default(),
            Directive::Prefix(prefix) => self.path = prefix,
            Directive::Id(name, id) => {
                if let Some(exception) = self.exception_named(&name) {
                    exception.id = Some(id);
                }
            }
            Directive::Version(name, version) => {
                if let Some(exception) = self.exception_named(&name) {
                    exception.version = version;
                }
            }
        }
    }

    /// Only the ids of exceptions decide how a reply is read, so pragmas about other names are ignored.
    fn exception_named(&mut self, name: &ScopedName) -> Option<&mut Exception> {
        match self.scopes.resolve(self.scope, name).ok()?.meaning {
            Meaning::Exception(index) => self.exceptions.get_mut(index),
            _ => None,
        }
    }
}
