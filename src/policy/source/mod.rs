//! A policy's text: its files, their YAML, and the mistakes in them.
pub mod files;
pub mod redact;
pub mod report;
pub mod yaml;
