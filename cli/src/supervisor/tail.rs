//! The file that holds a replica's output. A file, unlike a pipe, outlives the supervisor.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Beyond this size the file's contents move to `NAME.old`.
const MAX_FILE: u64 = 4 << 20;
/// The most bytes to read at once. If there are more, only the last are shown.
const MAX_READ: u64 = 256 << 10;
const MAX_LINE: usize = 4096;
const LAST_LINES: usize = 10;
const MODE: u32 = 0o640;

pub struct OutputTail {
    path: PathBuf,
    file: File,
    offset: u64,
    partial: Vec<u8>,
    last: VecDeque<String>,
}

impl OutputTail {
    /// Starts an empty file, and keeps the one before as `NAME.old`.
    pub fn create(path: &Path) -> io::Result<Self> {
        match fs::rename(path, path.with_added_extension("old")) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Self::resume(path),
        }
    }

    /// Follows a file from its present end.
    pub fn resume(path: &Path) -> io::Result<Self> {
        let file = OpenOptions::new().read(true).append(true).create(true).mode(MODE).open(path)?;
        let offset = file.metadata()?.len();
        Ok(Self { path: path.to_owned(), file, offset, partial: Vec::new(), last: VecDeque::new() })
    }

    pub fn writer(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// The lines that were finished since the last call, and an unfinished one too if it `is_last`.
    pub fn read(&mut self, is_last: bool) -> Vec<String> {
        let size = || self.file.metadata().map_or(0, |it| it.len());
        let is_full = size() > MAX_FILE;
        if is_full {
            // A failed copy is ignored: limiting the size matters more than keeping old output, above all on a full
            // disk.
            let _ = self.keep_end(size());
        }
        let (end, mut lines) = (size(), Vec::new());
        let resume = if end < self.offset { 0 } else { self.offset };
        let start = resume.max(end.saturating_sub(MAX_READ));
        let mut bytes = vec![0; (end - start) as usize];
        let count = self.file.read_at(&mut bytes, start).unwrap_or(0);
        self.offset = if is_full && self.file.set_len(0).is_ok() { 0 } else { start + count as u64 };
        if start > resume {
            lines.push(format!("[{} bytes are not shown]", start - resume));
        }
        for &byte in &bytes[..count] {
            match byte {
                b'\n' => lines.push(self.take_line()),
                b'\t' => self.partial.extend(b"    "),
                _ => self.partial.push(byte),
            }
            if self.partial.len() >= MAX_LINE {
                lines.push(self.take_line());
            }
        }
        if is_last && !self.partial.is_empty() {
            lines.push(self.take_line());
        }
        self.last.extend(lines[lines.len().saturating_sub(LAST_LINES)..].iter().cloned());
        self.last.drain(..self.last.len().saturating_sub(LAST_LINES));
        lines
    }

    fn keep_end(&self, size: u64) -> io::Result<()> {
        let mut bytes = vec![0; size.min(2 * MAX_FILE) as usize];
        self.file.read_exact_at(&mut bytes, size.saturating_sub(2 * MAX_FILE))?;
        let old = self.path.with_added_extension("old");
        OpenOptions::new().write(true).create(true).truncate(true).mode(MODE).open(old)?.write_all(&bytes)
    }

    fn take_line(&mut self) -> String {
        String::from_utf8_lossy(&std::mem::take(&mut self.partial)).trim_end().to_owned()
    }

    /// The last lines that were read, as the end of a message.
    pub fn quote(&self) -> String {
        if self.last.is_empty() {
            return "; it wrote nothing".to_owned();
        }
        self.last.iter().fold("; its last output:".to_owned(), |text, line| text + "\n    " + line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_held_until_it_is_finished_or_the_writer_has_gone() {
        let folder = tempfile::tempdir().unwrap();
        let mut tail = OutputTail::create(&folder.path().join("1.log")).unwrap();
        tail.writer().unwrap().write_all(b"one\r\ntw").unwrap();
        assert_eq!(tail.read(false), ["one"]);
        tail.writer().unwrap().write_all(b"o\nthree").unwrap();
        assert_eq!(tail.read(true), ["two", "three"]);
    }

    #[test]
    fn the_file_stays_bounded_and_its_writer_carries_on() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("1.log");
        let mut tail = OutputTail::create(&path).unwrap();
        let mut writer = tail.writer().unwrap();
        writer.write_all("a line of output\n".repeat(300_000).as_bytes()).unwrap();
        assert!(tail.read(false)[0].contains("not shown"));
        writer.write_all(b"later\n").unwrap();
        assert_eq!(tail.read(false), ["later"]);
        assert_eq!(fs::read(&path).unwrap(), b"later\n");
        let old = folder.path().join("1.log.old").metadata().unwrap();
        assert!(old.len() > MAX_FILE);
        assert_eq!(old.permissions(), path.metadata().unwrap().permissions());
    }
}
