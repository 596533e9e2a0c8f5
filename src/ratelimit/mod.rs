//! The front end for envoyproxy/ratelimit, called "that service" in this folder. With it, Weir can
//! replace that service without a change to its files, its environment or its dashboards.
//!
//! - [`mod@file`] reads `descriptors` files, and [`xds`] takes the same rules from an xDS server.
//! - [`Ratelimit`] decides by those rules: each descriptor is matched alone, and becomes a charge
//!   to a fixed window.
//! - [`metrics`] and [`debug`] show what that service shows, under its names.
//! - [`flags`], [`environment`] and [`invocation`] are the ways in which it is configured.

pub mod debug;
mod decide;
pub mod environment;
pub mod file;
pub mod flags;
pub mod invocation;
pub mod metrics;
mod options;
pub mod rate;
pub mod xds;

pub use decide::{Domain, Ratelimit};
pub use options::RatelimitOptions;
