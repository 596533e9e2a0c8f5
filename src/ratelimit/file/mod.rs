//! The `domain` / `descriptors` files of envoyproxy/ratelimit.

mod read;
mod tree;
mod values;

pub use read::{add_rules, domain_of, recognises};
pub use tree::{Branch, Descriptors, Outline, Rule};
