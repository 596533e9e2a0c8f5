//! Collects the mistakes and warnings of one file, each with its place.

use std::cell::{Cell, RefCell};

use saphyr_parser::ScalarStyle;

pub use super::error::{Diagnostic, PolicyError};
use super::yaml::{Content, Node, Position};

/// A file shows at most this many mistakes, and as many warnings.
const MOST_DIAGNOSTICS: usize = 100;
/// Compiling gives up after this many mistakes. Repeats count here, though they are not shown.
const MOST_ERRORS: usize = 100 * MOST_DIAGNOSTICS;
/// The most parts in all files together. A part takes up to some 300 bytes, so this keeps a load
/// under 1 GB.
const MOST_PARTS: usize = 3_000_000;
/// How many characters of a line are quoted.
const LONGEST_SOURCE_LINE: usize = 240;

/// The mistakes and warnings found in one file so far. It also reads values out of the file's
/// YAML: a reader records a mistake and gives `None`, so that compiling can go on.
pub struct Diagnostics<'a> {
    file: &'a str,
    lines: Vec<&'a str>,
    diagnostics: RefCell<Vec<Diagnostic>>,
    /// The number of mistakes, with those that are not kept.
    errors: Cell<usize>,
    /// The number of values, operations and path segments, in this file and those before it.
    parts: &'a Cell<usize>,
}

impl<'a> Diagnostics<'a> {
    /// Starts on the file called `file`, whose text is `source`. All files share one `parts`.
    pub fn new(file: &'a str, source: &'a str, parts: &'a Cell<usize>) -> Self {
        Self {
            file,
            lines: source.lines().collect(),
            diagnostics: RefCell::default(),
            errors: Cell::new(0),
            parts,
        }
    }

    /// Whether the file has a mistake. Warnings do not count.
    pub fn failed(&self) -> bool {
        self.errors.get() > 0
    }

    /// Whether there are so many mistakes or parts that going on would only take time and memory.
    pub fn has_given_up(&self) -> bool {
        self.errors.get() >= MOST_ERRORS || self.parts.get() > MOST_PARTS
    }

    /// Counts what is about to be built. `None` means that compiling has given up.
    pub fn add_parts(&self, at: Position, count: usize) -> Option<()> {
        let before = self.parts.get();
        let after = before.saturating_add(count);
        self.parts.set(after);
        // Only the place that crosses the bound is a mistake, and not every one after it.
        if before <= MOST_PARTS && after > MOST_PARTS {
            let message = format!(
                "all the policies together have at most {MOST_PARTS} parts: values, operations \
                 and path segments"
            );
            self.error(at, message);
        }
        if self.has_given_up() { None } else { Some(()) }
    }

    /// All that was found, in the order of the file and without repeats.
    pub fn finish(self) -> Vec<Diagnostic> {
        let mut diagnostics = self.diagnostics.into_inner();
        diagnostics.sort();
        diagnostics
    }

    /// The text of the line that `at` is on. It is empty if the file has no such line.
    pub fn line(&self, at: Position) -> &str {
        let Some(index) = at.line.checked_sub(1) else {
            return "";
        };
        self.lines.get(index).copied().unwrap_or_default()
    }

    fn add(&self, at: Position, message: String, is_warning: bool) {
        let new = Diagnostic {
            file: self.file.into(),
            at,
            message,
            source_line: self.line(at).chars().take(LONGEST_SOURCE_LINE).collect(),
            is_warning,
        };
        let mut all = self.diagnostics.borrow_mut();
        // The two levels are counted apart, so that warnings cannot crowd out a mistake.
        let same_level = all.iter().filter(|old| old.is_warning == is_warning);
        // An alias brings the same mistake back wherever it is used.
        if same_level.count() < MOST_DIAGNOSTICS && !all.contains(&new) {
            all.push(new);
        }
    }

    pub fn error(&self, at: Position, message: impl Into<String>) {
        self.errors.set(self.errors.get() + 1);
        self.add(at, message.into(), false);
    }

    pub fn warn(&self, at: Position, message: impl Into<String>) {
        self.add(at, message.into(), true);
    }

    /// Records a mistake at `node`, and gives `None` for the caller to return.
    pub fn fail<T>(&self, node: &Node, message: impl Into<String>) -> Option<T> {
        self.error(node.at, message);
        None
    }

    /// The place in the file of byte `offset` of a scalar's text.
    pub fn inside(&self, node: &Node, offset: usize) -> Position {
        let Content::Scalar { text, style } = &node.content else {
            return node.at;
        };
        // Folding lines changes only white space, so the other characters are counted in the text
        // and then counted off in the file.
        let before = text.get(..offset).unwrap_or(text);
        let mut to_skip = before.chars().filter(|c| !c.is_whitespace()).count();
        // The opening quote is in the file, but not in the text.
        if matches!(style, ScalarStyle::SingleQuoted | ScalarStyle::DoubleQuoted) {
            to_skip += 1;
        }
        // A mistake at the end is shown at the last character, and not at whatever follows.
        if offset >= text.len() {
            to_skip = to_skip.saturating_sub(1);
        }
        // A block's text starts on the line after its `|` or `>`.
        let first_line = match style {
            ScalarStyle::Literal | ScalarStyle::Folded => node.at.line + 1,
            _ => node.at.line,
        };
        let Some(lines_before) = first_line.checked_sub(1) else {
            return node.at;
        };
        for (line_index, line) in self.lines.iter().enumerate().skip(lines_before) {
            for (column_index, character) in line.chars().enumerate() {
                let place = Position {
                    line: line_index + 1,
                    column: column_index + 1,
                };
                if character.is_whitespace() || place < node.at {
                    continue;
                }
                if to_skip == 0 {
                    return place;
                }
                to_skip -= 1;
            }
        }
        node.at
    }
}
