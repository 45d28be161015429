//! Sets of operations, named by globs in which `*` is any run of characters and `?` is one.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use wildcard::WildcardBuilder;

/// Names come from the network, so they need not be UTF-8. This neither allocates nor recurses.
fn glob_matches(glob: &[u8], name: &[u8]) -> bool {
    WildcardBuilder::new(glob).without_escape().build().is_ok_and(|glob| glob.is_match(name))
}

/// The operations that match any of some globs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Patterns(Vec<String>);

impl Patterns {
    /// Whether the operation, given without its closing NUL, is in the set.
    #[inline]
    pub fn matches(&self, op: &[u8]) -> bool {
        self.0.iter().any(|glob| glob_matches(glob.as_bytes(), op))
    }

    /// The same for a name that may be a path, which a relative glob matches by its end.
    pub fn matches_path(&self, name: &str) -> bool {
        let ends = name.match_indices('/').map(|(slash, _)| &name[slash + 1..]).filter(|_| name.starts_with('/'));
        std::iter::once(name).chain(ends).any(|end| self.matches(end.as_bytes()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The globs, as written.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

impl<S: Into<String>> FromIterator<S> for Patterns {
    fn from_iter<I: IntoIterator<Item = S>>(globs: I) -> Self {
        Self(globs.into_iter().map(Into::into).collect())
    }
}

/// How long each operation may take.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Deadlines(Vec<(String, Duration)>);

impl Deadlines {
    /// One deadline for every operation.
    pub(crate) fn all(deadline: Duration) -> Self {
        Self::from_iter([("*", deadline)])
    }

    /// The deadline of the most specific glob that matches: an exact name, then the longest glob.
    #[inline]
    pub fn of(&self, op: &[u8]) -> Option<Duration> {
        self.0.iter().find(|(glob, _)| glob_matches(glob.as_bytes(), op)).map(|(_, deadline)| *deadline)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Globs and their deadlines, the most specific first.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Duration)> {
        self.0.iter().map(|(glob, deadline)| (glob.as_str(), *deadline))
    }
}

impl<S: Into<String>> FromIterator<(S, Duration)> for Deadlines {
    fn from_iter<I: IntoIterator<Item = (S, Duration)>>(entries: I) -> Self {
        let mut entries: Vec<(String, Duration)> =
            entries.into_iter().map(|(glob, time)| (glob.into(), time)).collect();
        entries.sort_by_key(|(glob, deadline)| {
            let fixed = glob.chars().filter(|c| !matches!(c, '*' | '?')).count();
            (glob.contains(['*', '?']), std::cmp::Reverse(fixed), *deadline)
        });
        Self(entries)
    }
}
