//! From OMG IDL to [`Types`].

mod definition;
mod expression;
mod lexer;
mod parser;
mod preprocessor;
mod scope;
mod tokens;
mod type_spec;

use std::collections::BTreeMap;
use std::fmt;

use crate::Types;
use crate::types::{Table, Type, TypeId};

/// Finds an IDL file, given its name and the path of the file that includes it, if one does.
///
/// Returns the file's path and text, or why there is none.
pub type ReadIdl<'a> = dyn FnMut(&str, Option<&str>) -> Result<(String, String), String> + 'a;

/// Why IDL was refused, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct IdlError {
    /// The path of the file.
    pub file: String,
    /// Counted from 1; 0 if the file could not be read.
    pub line: u32,
    /// What is wrong there.
    pub message: String,
}

impl fmt::Display for IdlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}: {}", self.file, self.message),
            line => write!(f, "{}:{line}: {}", self.file, self.message),
        }
    }
}

impl Types {
    /// Reads IDL files, each on its own as an IDL compiler would, and merges what they define.
    ///
    /// `read` supplies these files and those that they include. `orb.idl` may be missing: `CORBA::TypeCode` is built
    /// in, and other unknown names from `CORBA` count as not understood.
    ///
    /// ```
    /// let idl = "interface Bank { readonly attribute string name; ValueBase anything(); };";
    /// let types = giop::Types::parse(&["bank.idl"], &mut |name, _| Ok((name.into(), idl.into())))?;
    /// assert!(types.knows("_get_name"));
    /// assert!(!types.knows("anything"));
    ///
    /// let broken = "interface Bank {\n  Money total();\n};";
    /// let error = giop::Types::parse(&["bank.idl"], &mut |name, _| Ok((name.into(), broken.into()))).unwrap_err();
    /// assert!(error.to_string().starts_with("bank.idl:2: `Money` is not declared"));
    /// # Ok::<(), giop::IdlError>(())
    /// ```
    pub fn parse(files: &[&str], read: &mut ReadIdl<'_>) -> Result<Self, IdlError> {
        let mut found = Declarations::with_object_operations();
        for file in files {
            parser::Parser::new(preprocessor::run(file, read)?, &mut found).parse()?;
        }
        let Declarations { table, operations, exceptions } = found;
        Ok(Self { operations: usable(operations, &table), exceptions: usable(exceptions, &table), table })
    }
}

/// A name, and the values in the reply that it stands for.
type Signature = (String, Vec<TypeId>);

/// What all files have declared.
#[derive(Default)]
struct Declarations {
    table: Table,
    operations: Vec<Signature>,
    exceptions: Vec<Signature>,
}

impl Declarations {
    /// Starts with the operations that every object has.
    fn with_object_operations() -> Self {
        let mut found = Self::default();
        for (name, result) in [
            ("_is_a", Type::Primitive(1)),
            ("_non_existent", Type::Primitive(1)),
            ("_not_existent", Type::Primitive(1)),
            ("_repository_id", Type::String),
            ("_interface", Type::Reference),
        ] {
            found.operations.push((name.to_owned(), vec![found.table.add(result)]));
        }
        found
    }
}

/// Keeps the names that have one layout only, and one that is understood.
fn usable(signatures: Vec<Signature>, table: &Table) -> BTreeMap<Vec<u8>, Vec<TypeId>> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for (name, values) in signatures {
        by_name.entry(name.into_bytes()).or_default().push(values);
    }
    let agreed = by_name.into_iter().filter_map(|(name, mut layouts)| {
        let values = layouts.pop()?;
        let usable = table.understands(&values) && layouts.iter().all(|other| table.same_layout(&values, other));
        usable.then_some((name, values))
    });
    agreed.collect()
}
