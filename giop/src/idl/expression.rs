//! Constant expressions, in declarations and in `#if`.

use super::IdlError;
use super::lexer::Token;
use super::tokens::{ScopedName, Tokens};

/// An integer, character, boolean or enumerator. Other constants never affect a layout, and are `None`.
pub(super) type Value = Option<i128>;

/// From the loosest binding to the tightest.
const OPERATORS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", ">", "<=", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

pub(super) struct Expression<'a> {
    pub tokens: &'a mut Tokens,
    pub value_of: &'a dyn Fn(&ScopedName) -> Result<Value, IdlError>,
}

impl Expression<'_> {
    pub fn evaluate(&mut self) -> Result<Value, IdlError> {
        self.binary(0, false)
    }

    /// An expression between angle brackets, where `>` and `>>` are no operators.
    pub fn evaluate_bound(&mut self) -> Result<Value, IdlError> {
        self.binary(0, true)
    }

    fn binary(&mut self, loosest: usize, is_bound: bool) -> Result<Value, IdlError> {
        let mut left = self.unary()?;
        while let &Token::Punctuation(operator) = self.tokens.peek() {
            let level = OPERATORS.iter().position(|level| level.contains(&operator));
            let Some(level) = level.filter(|&level| level >= loosest && !(is_bound && operator.starts_with('>')))
            else {
                break;
            };
            let location = self.tokens.location();
            self.tokens.advance();
            let operands = left.zip(self.binary(level + 1, is_bound)?);
            let result = operands.map(|(a, b)| {
                apply(operator, a, b).ok_or_else(|| location.error(format!("{a} {operator} {b} has no value")))
            });
            left = result.transpose()?;
        }
        Ok(left)
    }

    fn unary(&mut self) -> Result<Value, IdlError> {
        self.tokens.enter()?;
        let value = match self.tokens.take_any(&["+", "-", "~", "!", "(", "TRUE", "FALSE"]) {
            Some("+") => self.unary()?,
            Some("-") => self.unary()?.map(i128::wrapping_neg),
            Some("~") => self.unary()?.map(|value| !value),
            Some("!") => self.unary()?.map(|value| (value == 0).into()),
            Some("(") => {
                let value = self.evaluate()?;
                self.tokens.expect(")")?;
                value
            }
            Some(boolean) => Some((boolean == "TRUE").into()),
            None => self.operand()?,
        };
        self.tokens.leave();
        Ok(value)
    }

    fn operand(&mut self) -> Result<Value, IdlError> {
        let value = match self.tokens.peek() {
            Token::Integer(value) => Some(*value),
            Token::Real(_) => None,
            Token::Text(_) => return self.tokens.text().map(|_| None),
            Token::Word(_) | Token::Punctuation("::") => return (self.value_of)(&self.tokens.scoped_name()?),
            _ => return Err(self.tokens.expected("a value")),
        };
        self.tokens.advance();
        Ok(value)
    }
}

fn apply(operator: &str, a: i128, b: i128) -> Option<i128> {
    let shift = || u32::try_from(b).ok().filter(|&bits| bits < 64);
    match operator {
        "||" => Some((a != 0 || b != 0).into()),
        "&&" => Some((a != 0 && b != 0).into()),
        "|" => Some(a | b),
        "^" => Some(a ^ b),
        "&" => Some(a & b),
        "==" => Some((a == b).into()),
        "!=" => Some((a != b).into()),
        "<" => Some((a < b).into()),
        ">" => Some((a > b).into()),
        "<=" => Some((a <= b).into()),
        ">=" => Some((a >= b).into()),
        "<<" => a.checked_mul(1 << shift()?),
        ">>" => Some(a >> shift()?),
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        "*" => a.checked_mul(b),
        "/" => a.checked_div(b),
        _ => a.checked_rem(b),
    }
}
