//! The format of exports: a run of pieces, each its length in four bytes and then postcard.

use std::io::{Read, Write};

use serde::{Deserialize, Serialize};

use crate::counters::Key;
use crate::digest::Digest;
use crate::ledger::{self, LedgerError};
use crate::limit::State;
use crate::overrides::Override;
use crate::store::Secret;

/// The order of variants and fields is the format, and the pieces come in this order.
#[derive(Serialize, Deserialize)]
pub enum Piece {
    Start {
        /// Random, so that an import knows an export that it has had.
        id: u64,
        signing_key: Secret,
    },
    Counters(Vec<(Key, State)>),
    /// Each with its owner.
    Overrides(Vec<(Digest, Override)>),
    Ledger(ledger::Piece),
    /// Tells a whole export from one that was cut short.
    End,
}

/// It is the ledger's error, since the ledger reads and writes its own pieces through these.
pub fn broken(error: impl std::fmt::Display) -> LedgerError {
    LedgerError::Invalid(format!("the transfer broke off: {error}"))
}

impl Piece {
    pub fn write(&self, out: &mut impl Write) -> Result<(), LedgerError> {
        let bytes = postcard::to_stdvec(self).map_err(broken)?;
        out.write_all(&(bytes.len() as u32).to_le_bytes())
            .map_err(broken)?;
        out.write_all(&bytes).map_err(broken)
    }

    pub fn read(source: &mut impl Read) -> Result<Self, LedgerError> {
        let mut length = [0; 4];
        source.read_exact(&mut length).map_err(broken)?;
        // The buffer grows as bytes come, so a damaged length allocates nothing.
        let mut bytes = Vec::new();
        source
            .take(u32::from_le_bytes(length).into())
            .read_to_end(&mut bytes)
            .map_err(broken)?;
        postcard::from_bytes(&bytes).map_err(broken)
    }
}
