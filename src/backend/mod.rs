//! The back ends that can keep the state.

pub mod data_folder;
pub mod redis;
#[cfg(test)]
pub mod testing;
