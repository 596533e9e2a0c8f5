//! The domains that are loaded.

pub mod catalog;
pub mod load;
#[cfg(test)]
pub mod tests;
