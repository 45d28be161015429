//! `#include`, `#define`, conditions and pragmas.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use super::expression::Expression;
use super::lexer::{self, Token};
use super::tokens::{Location, ScopedName, Tokens};
use super::{IdlError, ReadIdl};

/// Of includes in includes, and of macros in macros.
const MAX_DEPTH: usize = 64;
/// Lines and tokens in all, which stops includes and macros that multiply.
const MAX_STEPS: u32 = 2_000_000;

/// What the parser must know, besides tokens, to work out repository ids.
pub(super) enum Directive {
    EnterFile,
    LeaveFile,
    Prefix(String),
    Id(ScopedName, String),
    Version(ScopedName, String),
}

pub(super) struct Source {
    pub tokens: Tokens,
    /// Each with the position of the token that it precedes.
    pub directives: VecDeque<(usize, Directive)>,
}

pub(super) fn run(name: &str, read: &mut ReadIdl<'_>) -> Result<Source, IdlError> {
    let unreadable = |cause| Location { file: name.into(), line: 0 }.error(format!("cannot be read: {cause}"));
    let (path, text) = read(name, None).map_err(unreadable)?;
    let mut preprocessor = Preprocessor {
        read,
        macros: BTreeMap::new(),
        read_once: BTreeSet::new(),
        tokens: Vec::new(),
        directives: VecDeque::new(),
        depth: 0,
        steps: 0,
    };
    let end = preprocessor.file(path.into(), &text)?;
    Ok(Source { tokens: Tokens::new(preprocessor.tokens, end), directives: preprocessor.directives })
}

/// An `#if` whose `#endif` has not come.
struct Condition {
    opened: Location,
    branch: Branch,
}

#[derive(Clone, Copy, PartialEq)]
enum Branch {
    Taken,
    /// A later branch may be taken.
    Sought,
    /// No later branch is.
    Passed,
}

/// A macro's tokens, or why it cannot be used.
type Macro = Result<Rc<[Token]>, String>;

struct Preprocessor<'a, 'r> {
    read: &'a mut ReadIdl<'r>,
    macros: BTreeMap<String, Macro>,
    read_once: BTreeSet<Rc<str>>,
    tokens: Vec<(Token, Location)>,
    directives: VecDeque<(usize, Directive)>,
    depth: usize,
    steps: u32,
}

impl Preprocessor<'_, '_> {
    /// Returns the place of the last line.
    fn file(&mut self, file: Rc<str>, text: &str) -> Result<Location, IdlError> {
        let at = |line| Location { file: file.clone(), line };
        let lines = lexer::lines(text).map_err(|line| at(line).error("this comment is never closed"))?;
        let mut conditions = Vec::new();
        for (number, line) in &lines {
            let location = at(*number);
            self.step(&location)?;
            match line.trim().strip_prefix('#') {
                Some(directive) => self.directive(directive.trim_start(), &location, &mut conditions)?,
                None if is_active(&conditions) => {
                    let expanded = self.expand(&lex(line, &location)?, &location)?;
                    self.tokens.extend(expanded.into_iter().map(|token| (token, location.clone())));
                }
                None => {}
            }
        }
        match conditions.pop() {
            Some(condition) => Err(condition.opened.error("this condition has no #endif")),
            None => Ok(at(lines.last().map_or(1, |(number, _)| *number))),
        }
    }

    fn directive(&mut self, text: &str, location: &Location, conditions: &mut Vec<Condition>) -> Result<(), IdlError> {
        let (name, rest) = lexer::split_word(text);
        let rest = rest.trim();
        match name {
            "if" | "ifdef" | "ifndef" => {
                let branch = if is_active(conditions) { self.decide(name, rest, location)? } else { Branch::Passed };
                conditions.push(Condition { opened: location.clone(), branch });
            }
            "elif" | "else" | "endif" => {
                let mut condition =
                    conditions.pop().ok_or_else(|| location.error(format!("#{name} follows no #if")))?;
                if name != "endif" {
                    let is_sought = condition.branch == Branch::Sought;
                    condition.branch = if is_sought { self.decide(name, rest, location)? } else { Branch::Passed };
                    conditions.push(condition);
                }
            }
            _ if !is_active(conditions) => {}
            "define" => self.define(rest, location)?,
            "undef" => drop(self.macros.remove(rest)),
            "include" => self.include(rest, location)?,
            "pragma" => self.pragma(rest, location)?,
            "error" => return Err(location.error(format!("#error {rest}"))),
            // A bare number is the line marker of a file that was preprocessed before.
            _ if matches!(name, "line" | "warning") || name.bytes().all(|byte| byte.is_ascii_digit()) => {}
            _ => return Err(location.error(format!("#{name} is not a directive"))),
        }
        Ok(())
    }

    fn decide(&mut self, directive: &str, text: &str, location: &Location) -> Result<Branch, IdlError> {
        let holds = match directive {
            "else" => true,
            "ifdef" => self.macros.contains_key(lexer::split_word(text).0),
            "ifndef" => !self.macros.contains_key(lexer::split_word(text).0),
            _ => self.holds(text, location)?,
        };
        Ok(if holds { Branch::Taken } else { Branch::Sought })
    }

    fn holds(&mut self, condition: &str, location: &Location) -> Result<bool, IdlError> {
        // The operand of `defined` must be settled before macros are expanded.
        let (mut input, mut settled) = (Tokens::of_line(lex(condition, location)?, location), Vec::new());
        while !input.at_end() {
            if input.take("defined") {
                let in_brackets = input.take("(");
                let Token::Word(name) = input.peek() else { return Err(input.expected("the name of a macro")) };
                settled.push(Token::Integer(self.macros.contains_key(name).into()));
                input.advance();
                if in_brackets {
                    input.expect(")")?;
                }
            } else {
                settled.push(input.peek().clone());
                input.advance();
            }
        }
        let tokens = &mut Tokens::of_line(self.expand(&settled, location)?, location);
        match (Expression { tokens, value_of: &|_undefined| Ok(Some(0)) }).evaluate()? {
            Some(value) if tokens.at_end() => Ok(value != 0),
            _ => Err(location.error(format!("`{condition}` is not an integer expression"))),
        }
    }

    fn define(&mut self, text: &str, location: &Location) -> Result<(), IdlError> {
        let (name, body) = lexer::split_word(text);
        if name.is_empty() {
            return Err(location.error("#define needs a name"));
        }
        let definition = if body.starts_with('(') {
            Err(format!("the macro `{name}` has parameters; run the file through `cpp` first"))
        } else {
            lexer::tokens(body).map(Rc::from)
        };
        self.macros.insert(name.to_owned(), definition);
        Ok(())
    }

    fn include(&mut self, text: &str, location: &Location) -> Result<(), IdlError> {
        let name = text.strip_prefix(['"', '<']).and_then(|name| name.strip_suffix(['"', '>']));
        let name = name.ok_or_else(|| location.error("#include needs a file name in quotes or angle brackets"))?;
        if self.depth == MAX_DEPTH {
            return Err(
                location.error(format!("includes nest more than {MAX_DEPTH} deep; give {name} an #ifndef guard"))
            );
        }
        let (path, text) = match (self.read)(name, Some(&location.file)) {
            Ok(file) => file,
            Err(_) if name == "orb.idl" => return Ok(()),
            Err(cause) => return Err(location.error(format!("cannot include {name}: {cause}"))),
        };
        if !self.read_once.contains(path.as_str()) {
            self.depth += 1;
            self.emit(Directive::EnterFile);
            self.file(path.into(), &text)?;
            self.emit(Directive::LeaveFile);
            self.depth -= 1;
        }
        Ok(())
    }

    fn pragma(&mut self, text: &str, location: &Location) -> Result<(), IdlError> {
        let (name, rest) = lexer::split_word(text);
        if name == "once" {
            self.read_once.insert(location.file.clone());
        }
        // Other pragmas are for particular compilers, and need not be IDL at all.
        if !matches!(name, "prefix" | "ID" | "version") {
            return Ok(());
        }
        let mut input = Tokens::of_line(self.expand(&lex(rest, location)?, location)?, location);
        let directive = match name {
            "prefix" => Directive::Prefix(input.text()?),
            "ID" => Directive::Id(input.scoped_name()?, input.text()?),
            _ => match (input.scoped_name()?, input.peek()) {
                (name, Token::Real(version)) => Directive::Version(name, version.clone()),
                _ => return Err(input.expected("a version such as 1.1")),
            },
        };
        self.emit(directive);
        Ok(())
    }

    fn emit(&mut self, directive: Directive) {
        self.directives.push_back((self.tokens.len(), directive));
    }

    fn expand(&mut self, tokens: &[Token], location: &Location) -> Result<Vec<Token>, IdlError> {
        let mut expanded = Vec::new();
        self.expand_into(&mut expanded, tokens, &mut Vec::new(), location)?;
        Ok(expanded)
    }

    /// A macro that is `within` its own expansion stays as it is.
    fn expand_into(
        &mut self,
        expanded: &mut Vec<Token>,
        tokens: &[Token],
        within: &mut Vec<String>,
        location: &Location,
    ) -> Result<(), IdlError> {
        if within.len() > MAX_DEPTH {
            return Err(location.error(format!("macros nest more than {MAX_DEPTH} deep")));
        }
        for token in tokens {
            self.step(location)?;
            if let Token::Word(name) = token
                && let Some(definition) = self.macros.get(name).filter(|_| !within.contains(name))
            {
                let body = definition.clone().map_err(|cause| location.error(cause))?;
                within.push(name.clone());
                self.expand_into(expanded, &body, within, location)?;
                within.pop();
            } else {
                expanded.push(token.clone());
            }
        }
        Ok(())
    }

    fn step(&mut self, location: &Location) -> Result<(), IdlError> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return Err(location.error(format!("includes and macros expand to more than {MAX_STEPS} tokens")));
        }
        Ok(())
    }
}

/// A condition inside a branch that is not taken takes none itself, so the innermost one tells.
fn is_active(conditions: &[Condition]) -> bool {
    conditions.last().is_none_or(|condition| condition.branch == Branch::Taken)
}

fn lex(line: &str, location: &Location) -> Result<Vec<Token>, IdlError> {
    lexer::tokens(line).map_err(|cause| location.error(cause))
}
