//! A policy's text: its files, their YAML, and the mistakes in them.

pub mod diagnostics;
mod error;
pub mod loading;
mod readers;
mod redact;
pub mod yaml;
