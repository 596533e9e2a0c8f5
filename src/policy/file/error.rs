//! Mistakes and warnings, as they are shown to people and in logs.

use std::fmt;

use super::redact::without_secrets;
use super::yaml::Position;

/// One mistake or warning. `{}` shows it on one line, with nothing that may be a secret; `{:#}`
/// shows it whole, with the line of the file.
///
/// The order of the fields makes diagnostics sort by file and then by place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    pub(super) file: String,
    pub(super) at: Position,
    pub(super) message: String,
    /// This may hold an API key, so it is left out of the one-line form, which goes to logs.
    pub(super) source_line: String,
    pub is_warning: bool,
}

impl Diagnostic {
    /// A mistake that concerns a whole file, and so has no place in it.
    pub fn about(file: impl fmt::Display, message: impl fmt::Display) -> Self {
        Self {
            file: file.to_string(),
            at: Position::default(),
            message: message.to_string(),
            source_line: String::new(),
            is_warning: false,
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { line, column } = self.at;
        let level = if self.is_warning { "warning" } else { "error" };
        if line == 0 {
            return write!(f, "{}: {level}: {}", self.file, self.message);
        }
        write!(f, "{}:{line}:{column}: {level}: ", self.file)?;
        if !f.alternate() {
            return f.write_str(&without_secrets(&self.message));
        }
        f.write_str(&self.message)?;
        // Only the start of a long line is kept, and the mistake may lie beyond it.
        if column <= self.source_line.chars().count() {
            write!(f, "\n{line:>5} | {}", self.source_line)?;
            write!(f, "\n      | {:>column$}", "^")?;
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
            if index > 0 {
                f.write_str("\n")?;
            }
            diagnostic.fmt(f)?;
        }
        Ok(())
    }
}

impl std::error::Error for PolicyError {}

impl PolicyError {
    /// One mistake that concerns the whole of `source`.
    pub(crate) fn about(source: &str, message: &str) -> Self {
        Self(vec![Diagnostic::about(source, message)])
    }
}
