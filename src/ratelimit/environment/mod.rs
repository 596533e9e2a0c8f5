//! The environment variables of envoyproxy/ratelimit, as Weir's settings.
//!
//! Each group of variables has a file that translates it. [`add_layer`] runs them all, and adds
//! the result to the settings of `weir serve`.

mod go;
mod layer;
mod listeners;
mod redis;
mod rules;
mod telemetry;
mod variables;

pub use layer::{SWITCH, add_layer};
pub use variables::Environment;
