//! The values that a request gives, and their types.

pub mod attribute;
pub mod list;
pub mod notation;
pub mod number;
pub mod path;
pub mod source;
