//! The policy language: from YAML to an immutable, compiled form.

pub mod attribute;
pub mod compat;
mod compile;
pub mod expr;
pub mod facts;
mod files;
mod load;
mod model;
mod number;
pub mod path;
mod redact;
mod report;
mod summary;
pub mod template;
mod yaml;

pub use files::{FileStamps, SourceFile, read_sources};
pub use load::{Domain, LoadOptions, Policies, PolicyError, Rules};
pub use model::*;
pub use number::{Ratio, parse_duration};
pub use report::parse_flag;

/// The JSON Schema of policy files.
pub const SCHEMA: &str = include_str!("schema.json");

/// Refuses YAML that is too deep, or too large once its aliases are expanded.
pub fn check_yaml_size(source: &str) -> Result<(), String> {
    yaml::parse(source)
        .map(drop)
        .map_err(|(at, message)| format!("line {}, column {}: {message}", at.line, at.column))
}

/// A name from a policy. Short ones are copied without allocating.
pub type Name = smol_str::SmolStr;
/// By names as requests spell them, which need not be UTF-8.
pub type NameMap<V> = hashbrown::HashMap<Box<[u8]>, V>;
