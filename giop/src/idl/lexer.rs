//! From text to lines without comments, and from a line to tokens.

use std::fmt;

/// Longer ones first.
const PUNCTUATION: [&str; 31] = [
    "::", "<<", ">>", "<=", ">=", "==", "!=", "&&", "||", "{", "}", "(", ")", "[", "]", "<", ">", ";", ":", ",", "=",
    "+", "-", "*", "/", "%", "&", "|", "^", "~", "!",
];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    /// A keyword or an identifier.
    Word(String),
    /// An integer, or a character by its code.
    Integer(i128),
    /// A floating- or fixed-point number, whose value never affects a layout.
    Real(String),
    Text(String),
    Punctuation(&'static str),
    End,
}

impl Token {
    pub fn is(&self, text: &str) -> bool {
        match self {
            Self::Word(word) => word == text,
            Self::Punctuation(mark) => *mark == text,
            _ => false,
        }
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Word(text) | Self::Real(text) => write!(f, "`{text}`"),
            Self::Integer(value) => write!(f, "`{value}`"),
            Self::Text(text) => write!(f, "\"{text}\""),
            Self::Punctuation(mark) => write!(f, "`{mark}`"),
            Self::End => f.write_str("the end"),
        }
    }
}

/// The numbered lines of a file, with continued ones joined and comments blanked.
///
/// Fails with the number of the line on which a comment opens and is never closed.
pub(super) fn lines(text: &str) -> Result<Vec<(u32, String)>, u32> {
    let mut lines = Vec::new();
    let mut open_comment = None;
    let mut physical = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    while let Some((number, first)) = physical.next() {
        let mut joined = first.to_owned();
        while joined.ends_with('\\') {
            joined.pop();
            let Some((_, next)) = physical.next() else { break };
            joined.push_str(next);
        }
        let (mut rest, mut line) = (joined.as_str(), String::new());
        while let Some(next) = rest.chars().next() {
            if open_comment.is_some() {
                let Some((_, after)) = rest.split_once("*/") else { break };
                (open_comment, rest) = (None, after);
                line.push(' ');
            } else if rest.starts_with("//") {
                break;
            } else if let Some(after) = rest.strip_prefix("/*") {
                (open_comment, rest) = (Some(number), after);
            } else {
                let (kept, after) = rest.split_at(quoted_len(rest).unwrap_or(next.len_utf8()));
                line.push_str(kept);
                rest = after;
            }
        }
        lines.push((number, line));
    }
    open_comment.map_or(Ok(lines), Err)
}

/// The length of the string or character literal that `text` begins with, quotes included.
fn quoted_len(text: &str) -> Option<usize> {
    let mut bytes = text.bytes().enumerate();
    let quote = bytes.next().map(|(_, quote)| quote).filter(|quote| b"\"'".contains(quote))?;
    while let Some((index, byte)) = bytes.next() {
        if byte == quote {
            return Some(index + 1);
        } else if byte == b'\\' {
            bytes.next();
        }
    }
    None
}

/// Splits off the letters, digits and underscores that `text` begins with.
pub(super) fn split_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len()))
}

pub(super) fn tokens(line: &str) -> Result<Vec<Token>, String> {
    let mut tokens = Vec::new();
    let mut rest = line.trim_start();
    while !rest.is_empty() {
        let (token, after) = token(rest)?;
        tokens.push(token);
        rest = after.trim_start();
    }
    Ok(tokens)
}

fn token(text: &str) -> Result<(Token, &str), String> {
    let narrow = text.strip_prefix('L').unwrap_or(text);
    if narrow.starts_with(['"', '\'']) {
        let (quoted, rest) = narrow.split_at(quoted_len(narrow).ok_or("a quote is not closed on its line")?);
        let content = &quoted[1..quoted.len() - 1];
        if quoted.starts_with('"') {
            return Ok((Token::Text(content.to_owned()), rest));
        }
        let code = character(content).ok_or_else(|| format!("{quoted} is not one character"))?;
        return Ok((Token::Integer(code.into()), rest));
    }
    if text.strip_prefix('.').unwrap_or(text).starts_with(|c: char| c.is_ascii_digit()) {
        return number(text);
    }
    if let Some(mark) = PUNCTUATION.into_iter().find(|mark| text.starts_with(mark)) {
        return Ok((Token::Punctuation(mark), &text[mark.len()..]));
    }
    match split_word(text) {
        ("", _) => Err(format!("{:?} has no meaning in IDL", text.chars().next().unwrap_or_default())),
        (word, rest) => Ok((Token::Word(word.to_owned()), rest)),
    }
}

fn number(text: &str) -> Result<(Token, &str), String> {
    let is_hex = text.starts_with("0x") || text.starts_with("0X");
    let mut previous = ' ';
    let end = text.find(|c: char| {
        let signs_exponent = !is_hex && matches!((previous, c), ('e' | 'E', '+' | '-'));
        previous = c;
        !(c.is_ascii_alphanumeric() || c == '.' || signs_exponent)
    });
    let (literal, rest) = text.split_at(end.unwrap_or(text.len()));
    let token = if !is_hex && literal.contains(['.', 'e', 'E', 'd', 'D']) {
        literal.trim_end_matches(['d', 'D']).parse::<f64>().ok().map(|_| Token::Real(literal.to_owned()))
    } else {
        let (digits, radix) = match literal {
            _ if is_hex => (&literal[2..], 16),
            _ if literal.starts_with('0') => (literal, 8),
            _ => (literal, 10),
        };
        // The suffixes are C's, and turn up in `#if`.
        let value = u64::from_str_radix(digits.trim_end_matches(['u', 'U', 'l', 'L']), radix);
        value.ok().map(|value| Token::Integer(value.into()))
    };
    Ok((token.ok_or_else(|| format!("`{literal}` is not a number that IDL can hold"))?, rest))
}

fn character(content: &str) -> Option<u32> {
    let only = |text: &str| text.parse::<char>().ok().map(u32::from);
    let Some(escape) = content.strip_prefix('\\') else { return only(content) };
    match escape {
        "a" => Some(7),
        "b" => Some(8),
        "t" => Some(9),
        "n" => Some(10),
        "v" => Some(11),
        "f" => Some(12),
        "r" => Some(13),
        "\\" | "?" | "'" | "\"" => only(escape),
        _ => match escape.strip_prefix(['x', 'u']) {
            Some(hex) => u32::from_str_radix(hex, 16).ok(),
            None => u32::from_str_radix(escape, 8).ok(),
        },
    }
}
