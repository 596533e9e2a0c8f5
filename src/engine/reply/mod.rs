//! What the engine answers, in no particular protocol.

pub mod decision;
pub mod explain;
mod ietf;
mod render;
pub mod status;
pub mod usage;

pub use render::render;
