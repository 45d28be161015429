//! Writing to a terminal or a pipe. Colours are dropped for pipes and under `NO_COLOR`.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use anstyle::{AnsiColor, Style};

use crate::error::{Context, Result};

pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();

pub fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// Control characters, and those that break or reorder a line.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// Makes text that may come from the network safe to show on one line.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) { safe.extend(character.escape_default()) } else { safe.push(character) }
    }
    safe
}

/// The same for a message of several lines.
pub fn escape_lines(text: &str) -> String {
    text.lines().map(escape).collect::<Vec<_>>().join("\n")
}

/// Escapes in JSON text what its grammar allows but a terminal would obey.
pub fn escape_json(json: &str) -> String {
    let shown = |it: char| if it != '\n' && is_unsafe(it) { format!("\\u{:04x}", it as u32) } else { it.to_string() };
    json.chars().map(shown).collect()
}

/// Prints a line. A reader that has gone, such as `head`, ends the program quietly.
pub fn print(text: &str) -> Result {
    match writeln!(anstream::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
        result => result.cannot("write the output"),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result {
    print(&escape_json(&serde_json::to_string_pretty(value).cannot("make JSON")?))
}

fn tell(prefix: String, text: &str) {
    // There is nowhere left to report a failure.
    let _ = writeln!(anstream::stderr(), "{prefix} {}", escape_lines(text));
}

pub fn note(text: &str) {
    tell("mead:".to_owned(), text);
}

pub fn warn(text: &str) {
    tell(paint(DOUBTFUL, "warning:"), text);
}

pub fn error(text: &str) {
    tell(paint(BAD, "error:"), text);
}

/// Such as `1 replica` or `3 replicas`.
pub fn count<N: Display>(number: N, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// Aligns the cells of each row in columns.
pub fn table(rows: &[Vec<String>]) -> Vec<String> {
    let width = |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
    let line = |row: &Vec<String>| -> String {
        row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect()
    };
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect()
}

/// Replaces a file in one step, so that a failure leaves the old one. Devices and pipes are written in place.
pub fn write_file(path: &Path, bytes: &[u8]) -> Result {
    let write = || -> io::Result<()> {
        if path.metadata().is_ok_and(|it| !it.is_file()) {
            return std::fs::write(path, bytes);
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let create = |draft: &Path| std::fs::File::create_new(draft);
        let mut draft = tempfile::Builder::new().make_in(path.parent().unwrap_or(&path), create)?;
        if let Ok(old) = path.metadata() {
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.write_all(bytes)?;
        draft.as_file().sync_all()?;
        draft.persist(&path).map(drop).map_err(|failure| failure.error)
    };
    write().cannot(format_args!("write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn control_characters_are_shown_instead_of_obeyed() {
        assert_eq!(escape("é\x1b[2J\n\u{9b}\u{202e}"), r"é\u{1b}[2J\n\u{9b}\u{202e}");
    }

    #[test]
    fn escaped_json_keeps_its_value() {
        let text = "a\u{7f}\u{9b}\n\u{202e}é";
        let json = escape_json(&serde_json::to_string(text).unwrap());
        assert!(!json.contains(is_unsafe));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }

    #[test]
    fn a_file_that_is_replaced_keeps_its_permissions() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for mode in [0o600, 0o664] {
            std::fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();
            write_file(file.path(), b"new").unwrap();
            assert_eq!(file.path().metadata().unwrap().permissions().mode() & 0o777, mode);
        }
    }
}
