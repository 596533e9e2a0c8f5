//! Telemetry that Weir sends out by itself.

pub mod otlp;
