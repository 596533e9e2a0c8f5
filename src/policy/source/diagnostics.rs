//! Reads values out of YAML, collecting every mistake with its place and a hint.

use std::cell::{Cell, RefCell};
use std::fmt;

use saphyr_parser::ScalarStyle;

use super::redact::without_secrets;
use super::yaml::{Content, Node, Position};
use crate::limit::Millis;
use crate::policy::value::number::parse_duration;
use crate::policy::{Name, Ratio};
use crate::text::{excerpt, parse_flag, suggest};

const MOST_DIAGNOSTICS: usize = 100;
/// For all files together. A part takes up to some 300 bytes, so this keeps a load under 1 GB.
const MOST_PARTS: usize = 3_000_000;
/// Sections whose entries may all be commented out.
const MAY_BE_EMPTY: [&str; 8] = [
    "attributes",
    "tables",
    "overrides",
    "measures",
    "let",
    "defaults",
    "reply",
    "guards",
];

/// One mistake or warning. `{}` shows it on one line, with nothing that may be a secret; `{:#}`
/// shows it whole, with the line of the file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    file: String,
    at: Position,
    message: String,
    /// Kept out of the one-line form, which goes to logs: it may hold an API key.
    source_line: String,
    pub is_warning: bool,
}

impl Diagnostic {
    pub fn about(file: impl fmt::Display, message: impl fmt::Display) -> Self {
        let file = file.to_string();
        let message = message.to_string();
        Self {
            file,
            at: Position::default(),
            message,
            source_line: String::new(),
            is_warning: false,
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            file,
            at: Position { line, column },
            message,
            source_line,
            ..
        } = self;
        let level = if self.is_warning { "warning" } else { "error" };
        if *line == 0 {
            return write!(f, "{file}: {level}: {message}");
        }
        if !f.alternate() {
            return write!(
                f,
                "{file}:{line}:{column}: {level}: {}",
                without_secrets(message)
            );
        }
        write!(f, "{file}:{line}:{column}: {level}: {message}")?;
        if *column <= source_line.chars().count() {
            write!(f, "\n{line:>5} | {source_line}\n      | {:>column$}", "^")?;
        }
        Ok(())
    }
}

/// Every mistake found in a set of policy files.
///
/// `{}` gives a line for each, fit for a log. `{:#}` also quotes the files, which may hold secrets.
#[derive(Clone, Debug, PartialEq)]
pub struct PolicyError(pub(crate) Vec<Diagnostic>);

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, diagnostic) in self.0.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "\n" })?;
            diagnostic.fmt(f)?;
        }
        Ok(())
    }
}

impl std::error::Error for PolicyError {}

impl PolicyError {
    pub(crate) fn about(source: &str, message: &str) -> Self {
        Self(vec![Diagnostic::about(source, message)])
    }
}

/// The findings for one file. Readers give `None` after reporting, so that compiling goes on.
pub struct Diagnostics<'a> {
    file: &'a str,
    lines: Vec<&'a str>,
    diagnostics: RefCell<Vec<Diagnostic>>,
    errors: Cell<usize>,
    /// Values, operations and path segments so far, in this file and those before it.
    parts: &'a Cell<usize>,
}

impl<'a> Diagnostics<'a> {
    pub fn new(file: &'a str, source: &'a str, parts: &'a Cell<usize>) -> Self {
        let lines = source.lines().collect();
        Self {
            file,
            lines,
            diagnostics: RefCell::default(),
            errors: Cell::new(0),
            parts,
        }
    }

    pub fn failed(&self) -> bool {
        self.errors.get() > 0
    }

    /// Nothing more would be shown, so compiling on would only take time and memory.
    pub fn has_given_up(&self) -> bool {
        self.errors.get() >= 100 * MOST_DIAGNOSTICS || self.parts.get() > MOST_PARTS
    }

    /// Counts what is about to be built. `None` if the policies have grown too large for it.
    pub fn add_parts(&self, at: Position, count: usize) -> Option<()> {
        let before = self.parts.replace(self.parts.get().saturating_add(count));
        if before <= MOST_PARTS && self.parts.get() > MOST_PARTS {
            self.error(at, format!("all the policies together have at most {MOST_PARTS} parts: values, operations and path segments"));
        }
        (!self.has_given_up()).then_some(())
    }

    /// In the order of the file, without repeats.
    pub fn finish(self) -> Vec<Diagnostic> {
        let mut diagnostics = self.diagnostics.into_inner();
        diagnostics.sort();
        diagnostics
    }

    pub fn line(&self, at: Position) -> &str {
        self.lines
            .get(at.line.wrapping_sub(1))
            .copied()
            .unwrap_or_default()
    }

    fn add(&self, at: Position, message: String, is_warning: bool) {
        let source_line = self.line(at).chars().take(240).collect();
        let new = Diagnostic {
            file: self.file.into(),
            at,
            message,
            source_line,
            is_warning,
        };
        let mut all = self.diagnostics.borrow_mut();
        let alike = all
            .iter()
            .filter(|old| old.is_warning == is_warning)
            .count();
        if alike < MOST_DIAGNOSTICS && !all.contains(&new) {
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

    pub fn fail<T>(&self, node: &Node, message: impl Into<String>) -> Option<T> {
        self.error(node.at, message);
        None
    }

    /// The place of byte `offset` of a scalar. Folding changes only white space, so the other
    /// characters are counted off in the file.
    pub fn inside(&self, node: &Node, offset: usize) -> Position {
        let Content::Scalar { text, style } = &node.content else {
            return node.at;
        };
        let quote = matches!(style, ScalarStyle::SingleQuoted | ScalarStyle::DoubleQuoted);
        let before = text
            .get(..offset)
            .unwrap_or(text)
            .chars()
            .filter(|c| !c.is_whitespace());
        let wanted =
            (before.count() + usize::from(quote)).saturating_sub(usize::from(offset >= text.len()));
        // A block's text starts on the line after its `|` or `>`.
        let is_block = matches!(style, ScalarStyle::Literal | ScalarStyle::Folded);
        let lines = self
            .lines
            .iter()
            .enumerate()
            .skip(node.at.line.wrapping_sub(usize::from(!is_block)));
        let mut places = lines
            .flat_map(|(line, text)| {
                let marks = text.chars().enumerate().filter(|(_, c)| !c.is_whitespace());
                marks.map(move |(column, _)| Position {
                    line: line + 1,
                    column: column + 1,
                })
            })
            .skip_while(|place| *place < node.at);
        places.nth(wanted).unwrap_or(node.at)
    }

    /// A mapping's entries. Null counts as an empty mapping.
    pub fn entries<'n>(&self, node: impl Into<Option<&'n Node>>) -> Vec<(&'n Node, &'n Node)> {
        let Some(node) = node.into() else {
            return Vec::new();
        };
        if !node.is_map() && !node.is_null() {
            self.error(node.at, "expected a mapping, such as `name: value`");
        }
        let named = node
            .pairs()
            .iter()
            .filter(|(key, _)| self.text(key).is_some());
        named.map(|(key, value)| (key, value)).collect()
    }

    /// Checks that `node` is a mapping with only `known` keys, each once.
    pub fn keys(&self, node: &Node, known: &[&str]) {
        let mut seen = vec![false; known.len()];
        for (key, value) in self.entries(node) {
            let name = key.text().unwrap_or_default();
            if let Some(index) = known
                .iter()
                .position(|known| known.eq_ignore_ascii_case(name))
            {
                if std::mem::replace(&mut seen[index], true) {
                    self.error(key.at, "this key appears twice in its mapping");
                }
                // Taken for absent, an empty `cost` or `by` would silently mean something else.
                if value.is_null() && !MAY_BE_EMPTY.contains(&known[index]) {
                    self.error(
                        key.at,
                        format!("`{name}` has no value; give it one, or remove it"),
                    );
                }
                continue;
            }
            let is_word = name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
            let hint = match value.is_null() && !is_word {
                true => "a comma ends a value inside { }, so quote the value or write 1_000".into(),
                false => suggest(name, known),
            };
            self.error(
                key.at,
                format!("unknown key `{}`; {hint}", excerpt(name.as_bytes())),
            );
        }
    }

    pub fn require<'n>(&self, node: &'n Node, key: &str, example: &str) -> Option<&'n Node> {
        node.get(key)
            .or_else(|| self.fail(node, format!("`{key}` is missing; add `{key}: {example}`")))
    }

    pub fn text<'n>(&self, node: &'n Node) -> Option<&'n str> {
        node.text().or_else(|| {
            self.fail(
                node,
                "expected a single value; quote it if it has { } or [ ]",
            )
        })
    }

    /// A name that can stand in metrics, headers and JSON as it is.
    pub fn name(&self, node: &Node) -> Option<Name> {
        let name = self.text(node)?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.:/".contains(c);
        if name.is_empty() || name.len() > 128 || !name.chars().all(is_plain) {
            return self.fail(
                node,
                "a name has up to 128 ASCII letters, digits and `_-.:/`",
            );
        }
        Some(name.into())
    }

    /// The position of this scalar among `known`, which are each a `what`.
    pub fn one_of<S: AsRef<str>>(
        &self,
        node: &Node,
        what: &str,
        known: impl IntoIterator<Item = S> + Clone,
    ) -> Option<usize> {
        let name = self.text(node).filter(|_| !self.has_given_up())?.trim();
        let position = |same: fn(&str, &str) -> bool| {
            known
                .clone()
                .into_iter()
                .position(|known| same(known.as_ref(), name))
        };
        position(|a, b| a == b)
            .or_else(|| position(str::eq_ignore_ascii_case))
            .or_else(|| {
                let hint = suggest(name, known.clone());
                self.fail(
                    node,
                    format!("unknown {what} `{}`; {hint}", excerpt(name.as_bytes())),
                )
            })
    }

    pub fn keyword<T: Copy>(&self, node: &Node, what: &str, known: &[(&str, T)]) -> Option<T> {
        self.one_of(node, what, known.iter().map(|(name, _)| name))
            .map(|index| known[index].1)
    }

    pub fn boolean(&self, node: &Node) -> Option<bool> {
        parse_flag(self.text(node)?).or_else(|| self.fail(node, "expected true or false"))
    }

    /// False when `key` is absent.
    pub fn flag(&self, node: &Node, key: &str) -> bool {
        node.get(key)
            .and_then(|value| self.boolean(value))
            .unwrap_or(false)
    }

    pub fn number(&self, node: &Node) -> Option<Ratio> {
        Ratio::parse_literal(self.text(node)?)
            .or_else(|| self.fail(node, "expected a number, such as 1_000"))
    }

    pub fn whole(&self, node: &Node, range: std::ops::RangeInclusive<i64>) -> Option<i64> {
        self.number(node)?
            .to_whole()
            .filter(|number| range.contains(number))
            .or_else(|| {
                self.fail(
                    node,
                    format!(
                        "expected a whole number from {} to {}",
                        range.start(),
                        range.end()
                    ),
                )
            })
    }

    pub fn duration(&self, node: &Node) -> Option<Millis> {
        let duration = parse_duration(self.text(node)?).filter(|duration| *duration > 0);
        duration.or_else(|| {
            self.fail(
                node,
                "expected a duration with its unit, such as 10s, 5m, 24h or minute",
            )
        })
    }
}
