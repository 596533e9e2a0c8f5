//! YAML as a tree that remembers where everything was, with its size bounded.

mod node;
mod parser;

pub use node::{Content, Node, Position};
pub use parser::{Document, check_yaml_size, parse};
