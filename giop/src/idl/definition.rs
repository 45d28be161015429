//! The grammar of modules, interfaces and what they declare.

use super::Signature;
use super::parser::{Parsed, Parser};
use super::preprocessor::Directive;
use super::scope::Meaning;
use crate::types::Type;

impl Parser<'_> {
    pub(super) fn definition(&mut self) -> Parsed {
        let modifier = self.tokens.take_any(&["abstract", "local", "custom"]);
        match self.tokens.take_any(&["module", "interface", "valuetype", "eventtype", "component", "home", "import"]) {
            Some("module") => {
                let name = self.tokens.name()?;
                let scope = self.scopes.declare_scope(self.scope, &name, Meaning::Module);
                self.block(&name, scope, Self::definition)?;
            }
            Some("interface") => self.interface(modifier)?,
            Some("import") => self.skip_to_semicolon()?,
            Some(_) => self.unread_definition()?,
            None if modifier.is_none() && self.declaration()? => {}
            None => return Err(self.tokens.expected("a definition")),
        }
        self.tokens.expect(";")
    }

    /// Reads what both modules and interfaces may hold, and tells whether there was any.
    fn declaration(&mut self) -> Parsed<bool> {
        match self.tokens.take_any(&["typedef", "const", "exception", "native", "typeid", "typeprefix"]) {
            Some("typedef") => {
                for (name, id) in self.declarators()? {
                    self.scopes.declare(self.scope, name, Meaning::Type(id));
                }
            }
            Some("const") => {
                // Here alone `fixed` stands without digits.
                if !self.tokens.take("fixed") {
                    self.type_spec()?;
                }
                let name = self.tokens.name()?;
                self.tokens.expect("=")?;
                let value = self.constant(|expression| expression.evaluate())?;
                self.scopes.declare(self.scope, name, Meaning::Constant(value));
            }
            Some("exception") => self.exception()?,
            Some("native") => {
                let meaning = Meaning::Type(self.found.table.add(Type::Opaque));
                self.scopes.declare(self.scope, self.tokens.name()?, meaning);
            }
            Some("typeid") => {
                let directive = Directive::Id(self.tokens.scoped_name()?, self.tokens.text()?);
                self.apply(directive);
            }
            Some(_) => {
                let ((symbol, _), prefix) = (self.symbol()?, self.tokens.text()?);
                if let Some(scope) = symbol.scope {
                    self.scopes.get_mut(scope).type_prefix = Some(prefix);
                }
            }
            None => return Ok(self.constructed_type()?.is_some()),
        }
        Ok(true)
    }

    fn interface(&mut self, modifier: Option<&str>) -> Parsed {
        let name = self.tokens.name()?;
        // An abstract interface may travel as a value, and a local one does not travel.
        let id = self.found.table.add(if modifier.is_some() { Type::Opaque } else { Type::Reference });
        let scope = self.scopes.declare_scope(self.scope, &name, Meaning::Type(id));
        if self.tokens.peek().is(";") {
            return Ok(());
        }
        if self.tokens.take(":") {
            let bases = self.list(Self::symbol)?;
            self.scopes.get_mut(scope).bases = bases.iter().filter_map(|(base, _)| base.scope).collect();
        }
        let mut operations = Vec::new();
        self.block(&name, scope, |parser| parser.export(&mut operations))?;
        if modifier != Some("local") {
            self.found.operations.append(&mut operations);
        }
        Ok(())
    }

    fn export(&mut self, operations: &mut Vec<Signature>) -> Parsed {
        if let Some(keyword) = self.tokens.take_any(&["readonly", "attribute"]) {
            self.attribute(keyword == "readonly", operations)?;
        } else if !self.declaration()? {
            operations.push(self.operation()?);
        }
        self.tokens.expect(";")
    }

    fn attribute(&mut self, is_read_only: bool, operations: &mut Vec<Signature>) -> Parsed {
        if is_read_only {
            self.tokens.expect("attribute")?;
        }
        let id = self.type_spec()?;
        for name in self.list(|parser| parser.tokens.name())? {
            operations.push((format!("_get_{name}"), vec![id]));
            if !is_read_only {
                operations.push((format!("_set_{name}"), Vec::new()));
            }
        }
        self.raises()
    }

    fn operation(&mut self) -> Parsed<Signature> {
        self.tokens.take("oneway");
        let mut returned = if self.tokens.take("void") { Vec::new() } else { vec![self.type_spec()?] };
        let name = self.tokens.name()?;
        self.tokens.expect("(")?;
        if !self.tokens.peek().is(")") {
            self.list(|parser| {
                let direction = parser.tokens.take_any(&["in", "out", "inout"]);
                let direction = direction.ok_or_else(|| parser.tokens.expected("`in`, `out` or `inout`"))?;
                returned.extend(Some(parser.type_spec()?).filter(|_| direction != "in"));
                parser.tokens.name()
            })?;
        }
        self.tokens.expect(")")?;
        self.raises()?;
        if self.tokens.take("context") {
            self.tokens.expect("(")?;
            self.list(|parser| parser.tokens.text())?;
            self.tokens.expect(")")?;
        }
        Ok((name, returned))
    }

    /// A reply names its exception by repository id, so these lists are only checked.
    fn raises(&mut self) -> Parsed {
        while self.tokens.take_any(&["raises", "getraises", "setraises"]).is_some() {
            self.tokens.expect("(")?;
            self.list(Self::symbol)?;
            self.tokens.expect(")")?;
        }
        Ok(())
    }

    /// A value type or a component: its name is declared as not understood, and the rest is skipped.
    fn unread_definition(&mut self) -> Parsed {
        let meaning = Meaning::Type(self.found.table.add(Type::Opaque));
        let scope = self.scopes.declare_scope(self.scope, &self.tokens.name()?, meaning);
        self.scopes.get_mut(scope).is_partial = true;
        self.skip_to_semicolon()
    }

    fn skip_to_semicolon(&mut self) -> Parsed {
        let mut open_braces = 0_usize;
        while open_braces > 0 || !self.tokens.peek().is(";") {
            if self.tokens.at_end() || (open_braces == 0 && self.tokens.peek().is("}")) {
                return Err(self.tokens.expected(if open_braces > 0 { "`}`" } else { "`;`" }));
            }
            match self.tokens.take_any(&["{", "}"]) {
                Some("{") => open_braces += 1,
                Some(_) => open_braces -= 1,
                None => self.tokens.advance(),
            }
        }
        Ok(())
    }
}
