//! Path patterns, and the matching of requests' paths against them.

mod folding;
mod frame;
mod segments;
mod syntax;
mod tree;

pub use segments::{Segments, secret_prefixes};
pub use syntax::{Pattern, Segment, parse, spell};
pub use tree::{Candidate, Tree};
