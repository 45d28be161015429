//! What each name stands for.

use std::collections::{BTreeMap, BTreeSet};

use super::IdlError;
use super::expression::Value;
use super::tokens::ScopedName;
use crate::types::TypeId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ScopeId(usize);

pub(super) const ROOT: ScopeId = ScopeId(0);

#[derive(Clone, Copy)]
pub(super) enum Meaning {
    Module,
    Type(TypeId),
    Constant(Value),
    /// By its place among the parser's exceptions.
    Exception(usize),
    /// Something in a scope whose contents were not read.
    Unread,
}

#[derive(Clone, Copy)]
pub(super) struct Symbol {
    pub meaning: Meaning,
    /// The names inside it.
    pub scope: Option<ScopeId>,
}

#[derive(Default)]
pub(super) struct Scope {
    parent: Option<ScopeId>,
    name: String,
    symbols: BTreeMap<String, Symbol>,
    /// The interfaces that it inherits from.
    pub bases: Vec<ScopeId>,
    /// Whether it may hold names that were not read.
    pub is_partial: bool,
    /// From a `typeprefix` declaration.
    pub type_prefix: Option<String>,
}

pub(super) struct Scopes(Vec<Scope>);

impl Scopes {
    pub fn new() -> Self {
        Self(vec![Scope::default()])
    }

    pub fn get_mut(&mut self, id: ScopeId) -> &mut Scope {
        &mut self.0[id.0]
    }

    /// The symbol that is declared in this very scope.
    pub fn own(&self, scope: ScopeId, name: &str) -> Option<Symbol> {
        self.0[scope.0].symbols.get(name).copied()
    }

    pub fn declare(&mut self, scope: ScopeId, name: String, meaning: Meaning) {
        self.get_mut(scope).symbols.insert(name, Symbol { meaning, scope: None });
    }

    /// Declares a name with a scope of its own, which it keeps if it is declared again.
    pub fn declare_scope(&mut self, parent: ScopeId, name: &str, meaning: Meaning) -> ScopeId {
        let scope = self.own(parent, name).and_then(|symbol| symbol.scope).unwrap_or_else(|| {
            self.0.push(Scope { parent: Some(parent), name: name.to_owned(), ..Scope::default() });
            ScopeId(self.0.len() - 1)
        });
        self.get_mut(parent).symbols.insert(name.to_owned(), Symbol { meaning, scope: Some(scope) });
        scope
    }

    pub fn resolve(&self, from: ScopeId, name: &ScopedName) -> Result<Symbol, IdlError> {
        self.find(if name.is_absolute { ROOT } else { from }, &name.parts).ok_or_else(|| {
            let text = name.parts.join("::");
            name.location.error(format!("`{text}` is not declared; declare it, or #include its file, before this line"))
        })
    }

    fn find(&self, from: ScopeId, parts: &[String]) -> Option<Symbol> {
        const UNREAD: Symbol = Symbol { meaning: Meaning::Unread, scope: None };
        let (first, rest) = parts.split_first()?;
        let mut symbol = self.outward(from).find_map(|scope| self.member(scope, first))?;
        for part in rest {
            let scope = symbol.scope?;
            match self.member(scope, part) {
                Some(member) => symbol = member,
                None => return self.0[scope.0].is_partial.then_some(UNREAD),
            }
        }
        Some(symbol)
    }

    /// Looks in a scope and in all that it inherits.
    fn member(&self, scope: ScopeId, name: &str) -> Option<Symbol> {
        let (mut open, mut seen) = (vec![scope], BTreeSet::new());
        while let Some(scope) = open.pop() {
            if let Some(symbol) = self.own(scope, name) {
                return Some(symbol);
            }
            open.extend(self.0[scope.0].bases.iter().filter(|&&base| seen.insert(base)));
        }
        None
    }

    fn outward(&self, from: ScopeId) -> impl Iterator<Item = ScopeId> {
        std::iter::successors(Some(from), |scope| self.0[scope.0].parent)
    }

    /// The middle of a scope's repository id, if a `typeprefix` decides it.
    pub fn type_prefixed_path(&self, scope: ScopeId) -> Option<String> {
        let prefix = self.outward(scope).find_map(|scope| self.0[scope.0].type_prefix.as_deref())?;
        let mut path: Vec<_> = self.outward(scope).map(|scope| self.0[scope.0].name.as_str()).collect();
        path.push(prefix);
        path.retain(|part| !part.is_empty());
        path.reverse();
        Some(path.join("/"))
    }
}
