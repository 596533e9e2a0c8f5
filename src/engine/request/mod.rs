//! A request, and how it is read as a policy's attributes and matched to a route.
//!
//! Several files add methods to [`binding::Binding`]. Each file imports and calls only those
//! before it in this list, and none uses this one:
//!
//! 1. `http`, `model` and `problem`: what a caller sends, and what can be wrong with it.
//! 2. `json_body`: finds and sets the fields of a JSON body.
//! 3. `binding`: the attributes of one request, and the ways to give one a value.
//! 4. `overrides`, `proxied` and `body`: the values that come from an operator, from the head of
//!    an HTTP request, and from its body.
//! 5. `defaults`: the values that are worked out only when a route needs them.
//! 6. `reading` and `routing`: the two steps that the engine takes, `Binding::new` and then
//!    `Binding::route`.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

pub mod binding;
mod body;
mod defaults;
pub mod http;
mod json_body;
mod model;
mod overrides;
mod problem;
pub mod proxied;
mod reading;
mod routing;

pub use http::Entry;
pub use model::{Descriptor, LimitOverride, Request};
pub use routing::MatchedRoute;
