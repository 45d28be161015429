//! A walk over parsed TOML in which every value knows its key and its place, for messages.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;

use super::keys;
use crate::words::{fold, nearest, unknown};
use crate::{ConfigError, parse_duration, text};

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

/// A file and its text.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub path: &'a Path,
    pub text: &'a str,
    /// Whether the profiles that the file names are read, or taken to be empty.
    pub with_profiles: bool,
}

impl<'a> Source<'a> {
    pub fn parse(self) -> Result<Spanned<DeValue<'a>>> {
        let root = toml::de::DeTable::parse(self.text).map_err(|error| self.syntax_error(&error))?;
        Ok(Spanned::new(0..0, DeValue::Table(root.into_inner())))
    }

    fn syntax_error(self, error: &toml::de::Error) -> ConfigError {
        let position = text::position(self.text, error.span().map_or(0, |span| span.start));
        let line = self.text.lines().nth(position.0 - 1).unwrap_or_default();
        let (key, value) = line.split_once('=').map_or(("", ""), |(key, value)| (key.trim(), value.trim()));
        let hint = if line.contains(['“', '”', '„', '‘', '’']) {
            "; replace the curly quotes with straight ones (\")"
        } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "; replace the non-breaking space with a plain one"
        } else if line.contains('\\') {
            "; put text that holds a backslash in single quotes"
        } else if value.starts_with(char::is_alphanumeric) && !error.message().contains("duplicate") {
            "; words, addresses and numbers with a unit go in quotes, and decimals take a point"
        } else {
            ""
        };
        ConfigError::at(self.path, position, key, format!("{}{hint}", error.message()))
    }
}

/// One value of the file.
#[derive(Clone)]
pub(super) struct Node<'a> {
    pub source: Source<'a>,
    key: String,
    key_offset: usize,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Node<'a> {
    pub fn root(source: Source<'a>, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { source, key: String::new(), key_offset: 0, value }
    }

    /// An error that points at the value.
    pub fn error(&self, message: impl Into<String>) -> ConfigError {
        self.error_at(self.value.span().start, message)
    }

    /// An error that points at the key.
    pub fn key_error(&self, message: impl Into<String>) -> ConfigError {
        self.error_at(self.key_offset, message)
    }

    fn error_at(&self, offset: usize, message: impl Into<String>) -> ConfigError {
        ConfigError::at(self.source.path, text::position(self.source.text, offset), &self.key, message)
    }

    fn expected(&self, what: &str) -> ConfigError {
        self.error(format!("expected {what}, found a TOML {}", self.value.get_ref().type_str()))
    }

    pub fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    pub fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    /// A string exactly as written.
    pub fn string(&self) -> Result<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    /// A string or a number as text, so that one parser serves the file and the command line.
    pub fn scalar(&self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) if text.trim().is_empty() => {
                Err(self.error("is empty; give a value or remove the key"))
            }
            DeValue::String(text) => Ok(text.trim().to_owned()),
            DeValue::Integer(n) => i64::from_str_radix(n.as_str(), n.radix())
                .map(|n| n.to_string())
                .map_err(|_| self.error(format!("{n} is too large"))),
            DeValue::Float(n) => Ok(n.as_str().to_owned()),
            _ => Err(self.expected("one number or one text in quotes")),
        }
    }

    pub fn with<T>(&self, parse: impl FnOnce(&str) -> std::result::Result<T, String>) -> Result<T> {
        parse(&self.scalar()?).map_err(|message| self.error(message))
    }

    pub fn word<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.with(str::parse)
    }

    /// A time above zero.
    pub fn time(&self) -> Result<Duration> {
        let time = self.with(parse_duration)?;
        if time.is_zero() { Err(self.error("a time of zero cannot work; give a longer one")) } else { Ok(time) }
    }

    /// Which of two words the value is: `true` for the first.
    pub fn either(&self, what: &str, words: [&str; 2]) -> Result<bool> {
        self.with(|word| {
            let found = words.iter().position(|known| fold(known) == fold(word));
            found.map(|index| index == 0).ok_or_else(|| unknown(what, word, &words))
        })
    }

    pub fn count(&self, least: u32, most: u32) -> Result<u32> {
        self.with(|text| {
            let count = text.parse().ok().filter(|n| (least..=most).contains(n));
            count.ok_or_else(|| format!("{text:?} is not a whole number from {least} to {most}"))
        })
    }

    /// The folder of the file, against which relative paths are read.
    pub fn folder(&self) -> &'a Path {
        self.source.path.parent().unwrap_or(self.source.path)
    }

    pub fn path(&self) -> Result<PathBuf> {
        let path = self.scalar()?;
        if path.starts_with("~/") {
            return Err(self.error(format!("\"~\" in {path:?} is not expanded; write the whole path")));
        }
        if path.contains('\0') {
            return Err(self.error(format!("{path:?} holds a NUL, which no path can")));
        }
        Ok(self.folder().join(path).components().collect())
    }

    /// The items of a list; any other value stands for a list of one.
    pub fn items(&self) -> Vec<Node<'a>> {
        match self.value.get_ref() {
            DeValue::Array(items) => {
                items.iter().map(|value| Node { value, key_offset: value.span().start, ..self.clone() }).collect()
            }
            _ => vec![self.clone()],
        }
    }

    /// The entries of a table whose keys the user chooses, in the order of the file.
    pub fn entries(&self) -> Result<Vec<(&'a str, Node<'a>)>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table of keys"))?;
        let entry = |(name, value): (&'a Spanned<toml::de::DeString<'a>>, _)| {
            let key = if self.key.is_empty() {
                name.get_ref().to_string()
            } else {
                format!("{}.{}", self.key, name.get_ref())
            };
            (name.get_ref().as_ref(), Node { source: self.source, key, key_offset: name.span().start, value })
        };
        let mut entries: Vec<(&str, Node)> = table.iter().map(entry).collect();
        entries.sort_by_key(|(_, node)| node.key_offset);
        Ok(entries)
    }

    /// A table that may hold only `known` keys, in any letter case and with `-` for `_`.
    pub fn table(&self, known: &'static [&'static str]) -> Result<Table<'a>> {
        let mut table = Table { node: self.clone(), entries: Vec::new() };
        for (name, node) in self.entries()? {
            let Some(key) = known.iter().find(|key| fold(key) == fold(name)) else {
                return Err(node.key_error(unknown_key(name, known)));
            };
            if table.get(key).is_some() {
                return Err(node.key_error(format!("{key} is given twice; remove one")));
            }
            table.entries.push((key, node));
        }
        Ok(table)
    }
}

/// A key that is spelled right but stands under the wrong heading gets its heading named.
fn unknown_key(name: &str, known: &[&str]) -> String {
    match keys::HOMES.iter().find(|(_, keys)| keys.contains(&name)) {
        Some((home, _)) => {
            let other = nearest(name, known).map(|key| format!(", or did you mean {key:?}?")).unwrap_or_default();
            format!("unknown key {name:?} here; it belongs {home}{other}")
        }
        None => unknown("key", name, known),
    }
}

/// A table whose keys have been checked.
pub(super) struct Table<'a> {
    pub node: Node<'a>,
    entries: Vec<(&'static str, Node<'a>)>,
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&Node<'a>> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, node)| node)
    }

    /// The key's value if it is there, otherwise the table: the best place for an error about it.
    pub fn blame(&self, key: &str) -> &Node<'a> {
        self.get(key).unwrap_or(&self.node)
    }

    pub fn require(&self, key: &str, example: &str) -> Result<&Node<'a>> {
        self.get(key).ok_or_else(|| self.node.error(format!("{key} is missing; add it, as in {key} = {example}")))
    }

    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Node<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Reads each item of a list, which is empty if the key is absent.
    pub fn list<T, C: FromIterator<T>>(&self, key: &str, read: impl FnMut(&Node<'a>) -> Result<T>) -> Result<C> {
        self.get(key).map(Node::items).unwrap_or_default().iter().map(read).collect()
    }
}
