//! Numbers as spreadsheets write them, with a point or a comma for decimals or for thousands.

/// What one cell says about its own marks.
#[derive(Clone, Copy, PartialEq)]
enum Marks {
    None,
    /// This mark, present or not, is the decimal one, and the other groups thousands.
    Decimal(char),
    /// As in `1.074`, where the mark could be either.
    Unclear(char),
}

fn other(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

fn marks(cell: &str) -> Marks {
    let Some((at, mark)) = cell.char_indices().rfind(|(_, c)| matches!(c, '.' | ',')) else { return Marks::None };
    let (whole, fraction) = (&cell[..at], &cell[at + 1..]);
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if whole.contains(mark) {
        Marks::Decimal(other(mark))
    } else if (1..=3).contains(&whole.len())
        && digits(whole)
        && !whole.starts_with('0')
        && fraction.len() == 3
        && digits(fraction)
    {
        Marks::Unclear(mark)
    } else {
        Marks::Decimal(mark)
    }
}

/// The value of a cell whose decimal mark is known. Thousands must come in threes.
fn value(cell: &str, decimal: char) -> Option<f64> {
    let (whole, fraction) = cell.split_once(decimal).map_or((cell, String::new()), |(w, f)| (w, format!(".{f}")));
    let groups: Vec<&str> =
        whole.split(|c: char| c == other(decimal) || c.is_whitespace() || "'’".contains(c)).collect();
    let well_grouped = groups.len() == 1 || (groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3));
    (groups.concat() + &fraction).parse().ok().filter(|n: &f64| well_grouped && n.is_finite() && *n >= 0.0)
}

/// What a whole file shows about its way of writing numbers.
pub(super) struct Notation {
    delimiter: u8,
    cells: Vec<Marks>,
    /// Whether some number of four digits or more is written without grouping.
    ungrouped: bool,
}

impl Notation {
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Self {
        let mut notation = Self { delimiter, cells: Vec::new(), ungrouped: false };
        for cell in cells {
            notation.ungrouped |= cell.bytes().take_while(u8::is_ascii_digit).count() > 3;
            if !notation.cells.contains(&marks(cell)) {
                notation.cells.push(marks(cell));
            }
        }
        notation
    }

    /// The decimal mark of a cell such as `1.074`, if the rest of the file settles it.
    fn settle(&self, mark: char) -> Option<char> {
        let shows = |marks| self.cells.contains(&marks);
        match (shows(Marks::Decimal(mark)), shows(Marks::Decimal(other(mark)))) {
            (true, false) => Some(mark),
            (false, true) if !self.ungrouped => Some(other(mark)),
            (false, false) if !shows(Marks::Unclear(other(mark))) => {
                let customary = if self.delimiter == b';' { ',' } else { '.' };
                (mark == customary || self.ungrouped).then_some(mark)
            }
            _ => None,
        }
    }

    pub fn read(&self, cell: &str) -> Result<f64, String> {
        let decimal = match marks(cell) {
            Marks::None => '.',
            Marks::Decimal(mark) => mark,
            Marks::Unclear(mark) => self.settle(mark).ok_or_else(|| {
                format!(
                    "{cell:?} is ambiguous: \"{mark}\" could mark decimals or thousands; \
                     use one decimal mark throughout and no grouping"
                )
            })?,
        };
        value(cell, decimal).ok_or_else(|| format!("{cell:?} is not a number of zero or more"))
    }
}
