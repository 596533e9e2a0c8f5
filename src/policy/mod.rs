//! The policy language: from YAML to an immutable, compiled form.

pub mod compile;
pub mod expr;
mod model;
pub mod pattern;
pub mod source;
mod summary;
pub mod template;
pub mod value;

pub use model::*;
pub use source::diagnostics::PolicyError;
pub use source::files::{FileVersions, SourceFile, read_sources};
pub use value::number::{Ratio, duration_flag, parse_duration};

/// The JSON Schema of policy files.
pub const SCHEMA: &str = include_str!("schema.json");

/// Refuses YAML that is too deep, or too large once its aliases are expanded.
pub fn check_yaml_size(source: &str) -> Result<(), String> {
    source::yaml::parse(source)
        .map(drop)
        .map_err(|(at, message)| format!("line {}, column {}: {message}", at.line, at.column))
}

/// A name from a policy. Short ones are copied without allocating.
pub type Name = smol_str::SmolStr;
/// By names as requests spell them, which need not be UTF-8.
pub type NameMap<V> = hashbrown::HashMap<Box<[u8]>, V>;
