//! Finds a profile's table in a CSV file, whatever a spreadsheet put around it.

use std::collections::BTreeMap;
use std::path::Path;

use super::numbers::Notation;
use super::{COLUMNS, Profile, ProfileRow};
use crate::words::{fold, nearest};
use crate::{ConfigError, MAX_REPLICAS};

/// A profile travels in the stream with its policy.
const MAX_ROWS: usize = 2000;

struct Line {
    number: usize,
    cells: Vec<String>,
}

/// A way to split the file: its header, and the lines below.
struct Sheet {
    delimiter: u8,
    header: Line,
    body: Vec<Line>,
}

fn split(text: &str, delimiter: u8) -> Vec<Line> {
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let line = |record: csv::StringRecord| {
        let start = record.position()?;
        // A record's position is before the empty lines that the reader skipped.
        let skipped = text.as_bytes()[start.byte() as usize..].iter().take_while(|byte| **byte == b'\n').count();
        let cells: Vec<String> = record.iter().map(clean).collect();
        (!is_blank_or_comment(&cells)).then(|| Line { number: start.line() as usize + skipped, cells })
    };
    // Valid text in memory with rows of any length gives the reader nothing to fail on.
    reader.into_records().flatten().filter_map(line).collect()
}

/// A row that starts with a spreadsheet's `#N/A` or `####` is not a comment, and must not vanish.
fn is_blank_or_comment(cells: &[String]) -> bool {
    let mut filled = cells.iter().filter(|cell| !cell.is_empty());
    filled.next().is_none_or(|first| {
        let starts_comment = |rest: &str| rest.starts_with(|c: char| c == ' ' || c.is_ascii_digit());
        first.strip_prefix('#').is_some_and(|rest| starts_comment(rest) || filled.next().is_none())
    })
}

/// Removes padding, and the `'` or `="…"` with which spreadsheets keep a cell as text.
fn clean(cell: &str) -> String {
    let padding = |c: char| c.is_whitespace() || "\"'\u{200b}\u{feff}".contains(c);
    cell.trim().trim_start_matches("=\"").trim_matches(padding).to_owned()
}

/// The column that a heading such as `Latency (µs)` names.
fn column_of(heading: &str) -> Option<usize> {
    let heading = fold(&heading.replace(['\u{b5}', '\u{3bc}', '\u{39c}'], "u"));
    COLUMNS.iter().position(|column| fold(column) == heading)
}

fn headings(line: &Line) -> usize {
    line.cells.iter().filter_map(|cell| column_of(cell)).count()
}

/// Takes the first line that names the most columns, under any delimiter.
fn find_sheet(text: &str) -> Option<Sheet> {
    let sheet = |delimiter: u8| {
        let mut lines = split(text, delimiter);
        let (at, _) = lines.iter().enumerate().rev().max_by_key(|(_, line)| headings(line))?;
        let body = lines.split_off(at + 1);
        Some(Sheet { delimiter, header: lines.pop()?, body })
    };
    let sheets = b"|\t;,".iter().copied().filter_map(sheet);
    sheets.max_by_key(|sheet| headings(&sheet.header)).filter(|sheet| headings(&sheet.header) > 0)
}

/// Where each of [`COLUMNS`] is.
fn locate(path: &Path, header: &Line) -> Result<[usize; 5], ConfigError> {
    let mut places = [0; 5];
    for (column, name) in COLUMNS.into_iter().enumerate() {
        let error = |at: usize, message: String| ConfigError::at(path, (header.number, at + 1), name, message);
        let mut found = (0..header.cells.len()).filter(|at| column_of(&header.cells[*at]) == Some(column));
        places[column] = match (found.next(), found.next()) {
            (Some(at), None) => at,
            (_, Some(at)) => return Err(error(at, "the column is there twice; remove one".to_owned())),
            (None, _) => {
                let alike = |cell: &String| column_of(cell).is_none() && nearest(cell, &COLUMNS) == Some(name);
                return Err(match header.cells.iter().position(alike) {
                    Some(at) => error(
                        at,
                        format!("the column is missing; if {:?} holds it, in that unit, rename it", header.cells[at]),
                    ),
                    None => {
                        error(header.cells.len(), format!("the column is missing; a profile has {}", COLUMNS.join(",")))
                    }
                });
            }
        };
    }
    Ok(places)
}

/// A cell's number without the unit of its column, which a cell format may have added.
fn bare(cell: &str, column: usize) -> &str {
    let units: &[&str] = match COLUMNS[column] {
        "latency_us" => &["us", "\u{b5}s", "\u{3bc}s"],
        "bandwidth_mb_s" => &["MB/s"],
        _ => &[],
    };
    units.iter().find_map(|unit| cell.strip_suffix(unit)).unwrap_or(cell).trim_end()
}

struct Rows<'a> {
    path: &'a Path,
    header: &'a Line,
    places: [usize; 5],
    notation: Notation,
}

impl Rows<'_> {
    fn cell<T>(&self, line: &Line, column: usize, read: impl Fn(&str) -> Result<T, String>) -> Result<T, ConfigError> {
        let at = self.places[column];
        let cell = line.cells.get(at).filter(|cell| !cell.is_empty());
        cell.ok_or_else(|| "the cell is empty; fill it in or remove the row".to_owned())
            .and_then(|cell| read(bare(cell, column)))
            .map_err(|message| ConfigError::at(self.path, (line.number, at + 1), COLUMNS[column], message))
    }

    fn count(&self, cell: &str, most: u32) -> Result<u32, String> {
        let whole = self.notation.read(cell).ok().filter(|n| n.fract() == 0.0 && (1.0..=f64::from(most)).contains(n));
        whole.map(|n| n as u32).ok_or_else(|| format!("{cell:?} is not a whole number from 1 to {most}"))
    }

    fn row(&self, line: &Line) -> Result<ProfileRow, ConfigError> {
        let width = self.header.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        if let Some(extra) = (width..line.cells.len()).find(|at| !line.cells[*at].is_empty()) {
            let message = format!(
                "{:?} is beyond the last heading; \
                 if a comma marks decimals, write a point or separate cells with \";\"",
                line.cells[extra]
            );
            return Err(ConfigError::at(self.path, (line.number, extra + 1), "", message));
        }
        Ok(ProfileRow {
            clients: self.cell(line, 0, |cell| self.count(cell, 1_000_000))?,
            style: self.cell(line, 1, str::parse)?,
            replicas: self.cell(line, 2, |cell| self.count(cell, MAX_REPLICAS))?,
            latency_us: self.cell(line, 3, |cell| self.notation.read(cell))?,
            bandwidth_mb_s: self.cell(line, 4, |cell| self.notation.read(cell))?,
        })
    }
}

pub(super) fn read(path: &Path, text: &str) -> Result<Profile, ConfigError> {
    let Some(Sheet { delimiter, header, mut body }) = find_sheet(text) else {
        return Err(ConfigError::at(path, (1, 1), "", format!("no header; start the file with {}", COLUMNS.join(","))));
    };
    let places = locate(path, &header)?;
    // Profiles that were joined end to end repeat the header.
    body.retain(|line| line.cells != header.cells);
    if body.is_empty() || body.len() > MAX_ROWS {
        let message = format!("{} rows follow the header; a profile has 1 to {MAX_ROWS}", body.len());
        return Err(ConfigError::at(path, (header.number, 1), "", message));
    }
    let measured =
        body.iter().flat_map(|line| [3, 4].map(|column| line.cells.get(places[column]).map(|cell| bare(cell, column))));
    let reader = Rows { path, header: &header, places, notation: Notation::of(measured.flatten(), delimiter) };
    let mut rows = BTreeMap::new();
    for line in &body {
        let row = reader.row(line)?;
        let (first_line, first) = *rows.entry((row.clients, row.style, row.replicas)).or_insert((line.number, row));
        if first != row {
            let message =
                format!("line {first_line} has other figures for the same clients, style and replicas; keep one");
            return Err(ConfigError::at(path, (line.number, 1), "", message));
        }
    }
    Ok(Profile { rows: rows.into_values().map(|(_, row)| row).collect() })
}
