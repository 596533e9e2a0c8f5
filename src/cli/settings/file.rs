//! Reads a settings file.

use std::collections::BTreeMap;
use std::path::Path;

use config::{ConfigError, FileFormat, Source, Value};

use crate::cli::exit::Failure;
use crate::policy::check_yaml_size;
use crate::text::read_file;

const LARGEST_FILE: usize = 1 << 20;

/// The file's keys and values. They are sorted, so that mistakes always come in the same order.
pub fn read(path: &Path) -> Result<BTreeMap<String, Value>, Failure> {
    let format =
        format_of(path).ok_or("the name of a settings file ends in .yaml, .toml or .json")?;
    let text = read_file(path, LARGEST_FILE)?;
    if format == FileFormat::Yaml {
        // Aliases can make a small file huge, so Weir's own bounded parser goes first.
        check_yaml_size(&text)?;
    }
    match config::File::from_str(&text, format).collect() {
        Ok(settings) => Ok(settings.into_iter().collect()),
        Err(error) => Err(without_quoted_lines(&error).into()),
    }
}

fn format_of(path: &Path) -> Option<FileFormat> {
    match path.extension()?.to_str()?.to_lowercase().as_str() {
        "yaml" | "yml" => Some(FileFormat::Yaml),
        "toml" => Some(FileFormat::Toml),
        "json" => Some(FileFormat::Json),
        _ => None,
    }
}

/// The message on one line. TOML's messages quote the file, as in `3 | key = value`, and that may
/// show a token.
fn without_quoted_lines(error: &ConfigError) -> String {
    let message = error.to_string();
    let mut kept = Vec::new();
    for line in message.lines() {
        let after_number = line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit());
        if !line.is_empty() && !after_number.starts_with('|') {
            kept.push(line);
        }
    }
    kept.join(": ")
}
