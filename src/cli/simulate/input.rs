//! Reads a trace line by line, from a file or from standard input.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

use crate::text::decoder;

const LONGEST_LINE: u64 = 1 << 20;
/// A file of this many bytes gets a progress bar.
const LONG_FILE: u64 = 4 << 20;

/// An open trace.
pub struct Input {
    pub is_standard_input: bool,
    /// Follows the reading. It is hidden unless the file is long.
    pub progress: ProgressBar,
    reader: Box<dyn BufRead>,
    /// The bytes of the latest line.
    buffer: Vec<u8>,
    lines_read: u64,
}

/// One line of a trace.
pub struct Line<'i> {
    /// Counted from 1.
    pub number: u64,
    /// Its trimmed text, or why it cannot be read.
    pub text: Result<&'i str, String>,
}

impl Input {
    /// Opens the file at `path`, or standard input if that is `-`.
    pub fn open(path: &Path, may_show_progress: bool) -> io::Result<Self> {
        let is_standard_input = path.as_os_str() == "-";
        let mut progress = ProgressBar::hidden();
        let source: Box<dyn Read> = if is_standard_input {
            Box::new(io::stdin())
        } else {
            let file = File::open(path)?;
            let length = file.metadata()?.len();
            if may_show_progress && length >= LONG_FILE {
                progress = progress_bar(length)?;
            }
            Box::new(progress.wrap_read(file))
        };
        Ok(Self {
            is_standard_input,
            progress,
            reader: Box::new(decoder(source)?),
            buffer: Vec::new(),
            lines_read: 0,
        })
    }

    /// `None` at the end of the trace.
    pub fn next_line(&mut self) -> io::Result<Option<Line<'_>>> {
        self.buffer.clear();
        let mut bounded = self.reader.by_ref().take(LONGEST_LINE);
        let length = bounded.read_until(b'\n', &mut self.buffer)?;
        if length == 0 {
            return Ok(None);
        }
        self.lines_read += 1;
        let text = if length as u64 == LONGEST_LINE && !self.buffer.ends_with(b"\n") {
            // The rest of it must not pass for the next line.
            self.reader.skip_until(b'\n')?;
            Err(format!("the line is longer than {LONGEST_LINE} bytes"))
        } else if let Ok(text) = str::from_utf8(&self.buffer) {
            // Files joined with `cat` have a byte-order mark in the middle.
            Ok(text.trim_start_matches('\u{feff}').trim())
        } else {
            Err("the line is not UTF-8 or UTF-16; save the file as UTF-8".into())
        };
        Ok(Some(Line {
            number: self.lines_read,
            text,
        }))
    }
}

fn progress_bar(length: u64) -> io::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {percent}% {eta} left");
    Ok(ProgressBar::new(length).with_style(style.map_err(io::Error::other)?))
}
