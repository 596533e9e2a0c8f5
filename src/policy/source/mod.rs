//! A policy's text: its files, their YAML, and the mistakes in them.
pub mod diagnostics;
pub mod files;
pub mod redact;
pub mod yaml;
