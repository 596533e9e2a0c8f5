//! The values that a request gives, and their types.

pub mod attribute;
pub mod number;
pub mod path;
