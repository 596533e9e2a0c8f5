//! The name of a counter.

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// A digest of a subject and a limit. Keys of one subject share their first 32 bits, the *home*,
/// which puts them under one lock in memory and in one slot of a Redis Cluster.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Key(pub Digest);

impl Key {
    pub fn new(limit: Digest, subject: Digest) -> Self {
        // The limit is kept out of the home.
        let limit_bits = limit.bits() & (u128::MAX >> 32);
        Self(Digest((subject.bits() ^ limit_bits).to_be_bytes()))
    }

    pub fn home(self) -> u32 {
        let [a, b, c, d, ..] = self.0.0;
        u32::from_be_bytes([a, b, c, d])
    }

    /// This key moved to the home of `other`.
    pub fn beside(mut self, other: Self) -> Self {
        self.0.0[..4].copy_from_slice(&other.0.0[..4]);
        self
    }
}
