//! A cursor over tokens that knows where each came from.

use std::rc::Rc;

use super::IdlError;
use super::lexer::Token;

/// Far beyond real IDL, and well within the stack.
const MAX_NESTING: u32 = 64;

#[derive(Clone, Debug)]
pub(super) struct Location {
    pub file: Rc<str>,
    pub line: u32,
}

impl Location {
    pub fn error(&self, message: impl Into<String>) -> IdlError {
        IdlError { file: self.file.to_string(), line: self.line, message: message.into() }
    }
}

/// A name such as `A::B` or `::A`.
pub(super) struct ScopedName {
    pub is_absolute: bool,
    /// Never empty.
    pub parts: Vec<String>,
    pub location: Location,
}

pub(super) struct Tokens {
    /// Ends with [`Token::End`], which the cursor never passes.
    tokens: Vec<(Token, Location)>,
    position: usize,
    nesting: u32,
}

impl Tokens {
    pub fn new(mut tokens: Vec<(Token, Location)>, end: Location) -> Self {
        tokens.push((Token::End, end));
        Self { tokens, position: 0, nesting: 0 }
    }

    pub fn of_line(tokens: Vec<Token>, location: &Location) -> Self {
        Self::new(tokens.into_iter().map(|token| (token, location.clone())).collect(), location.clone())
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn location(&self) -> Location {
        self.tokens[self.position].1.clone()
    }

    pub fn peek(&self) -> &Token {
        &self.tokens[self.position].0
    }

    pub fn at_end(&self) -> bool {
        *self.peek() == Token::End
    }

    pub fn advance(&mut self) {
        self.position += usize::from(!self.at_end());
    }

    /// Takes the next token if it is this keyword or mark.
    pub fn take(&mut self, text: &str) -> bool {
        self.take_any(&[text]).is_some()
    }

    pub fn take_any<'a>(&mut self, texts: &[&'a str]) -> Option<&'a str> {
        let text = texts.iter().find(|text| self.peek().is(text))?;
        self.advance();
        Some(text)
    }

    pub fn expect(&mut self, text: &str) -> Result<(), IdlError> {
        if text == ">" && self.peek().is(">>") {
            // It closes two templates; leave the second half.
            self.tokens[self.position].0 = Token::Punctuation(">");
        } else if !self.take(text) {
            return Err(self.expected(&format!("`{text}`")));
        }
        Ok(())
    }

    pub fn expected(&self, what: &str) -> IdlError {
        self.location().error(format!("expected {what} but found {}", self.peek()))
    }

    /// An identifier, without the underscore that may escape it.
    pub fn name(&mut self) -> Result<String, IdlError> {
        let Token::Word(word) = self.peek() else { return Err(self.expected("a name")) };
        let name = word.strip_prefix('_').unwrap_or(word).to_owned();
        self.advance();
        Ok(name)
    }

    pub fn scoped_name(&mut self) -> Result<ScopedName, IdlError> {
        let (location, is_absolute) = (self.location(), self.take("::"));
        let mut parts = vec![self.name()?];
        while self.take("::") {
            parts.push(self.name()?);
        }
        Ok(ScopedName { is_absolute, parts, location })
    }

    /// A string, which may be written as several literals.
    pub fn text(&mut self) -> Result<String, IdlError> {
        let mut whole = None;
        while let Token::Text(text) = self.peek() {
            whole.get_or_insert_with(String::new).push_str(text);
            self.advance();
        }
        whole.ok_or_else(|| self.expected("a string"))
    }

    /// Each recursive rule calls this first, and [`Tokens::leave`] when it succeeds.
    pub fn enter(&mut self) -> Result<(), IdlError> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(self.location().error(format!("this nests more than {MAX_NESTING} levels deep")));
        }
        Ok(())
    }

    pub fn leave(&mut self) {
        self.nesting -= 1;
    }
}
