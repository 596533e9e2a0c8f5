//! Random bytes, and ids that are made from them.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::digest::Digest;

/// Random bytes from the operating system.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// Makes ids that never repeat and cannot be guessed, with no system call for each.
pub struct UniqueIds {
    seed: [u8; 32],
    issued: AtomicU64,
}

impl UniqueIds {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            seed: random()?,
            issued: 0.into(),
        })
    }

    pub fn next(&self) -> Digest {
        let number = self.issued.fetch_add(1, Relaxed);
        Digest::of_parts([&self.seed[..], &number.to_le_bytes()])
    }
}
