//! The policy language: from YAML to an immutable, compiled form.
//!
//! [`source`] reads files into YAML trees, and [`compile`] turns each tree into a [`Policy`]. A
//! policy is made of typed values, expressions, path patterns and templates.

pub mod alternatives;
mod compile;
pub mod expr;
pub mod file;
mod model;
pub mod pattern;
mod summary;
pub mod template;
pub mod value;

pub use file::diagnostics::PolicyError;
pub use file::loading::{FileVersions, SourceFile, read_sources};
pub use file::yaml::check_yaml_size;
pub use model::*;
pub use value::number::{Ratio, duration_flag, parse_duration};

/// The JSON Schema of policy files.
pub const SCHEMA: &str = include_str!("schema.json");

/// A name from a policy. Short ones are copied without allocating.
pub type Name = smol_str::SmolStr;
/// A map whose keys are names as requests spell them, which need not be UTF-8.
pub type NameMap<V> = hashbrown::HashMap<Box<[u8]>, V>;
