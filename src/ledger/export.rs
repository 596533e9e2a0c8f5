//! The ledger's part of an export.

use serde::{Deserialize, Serialize};

/// The order of variants and fields is the format of exports. Their bytes are values as `paged/`
/// stores them. A back end with another layout has to convert to and from those, and that code
/// belongs in `paged/`, beside the types that it reads.
#[derive(Serialize, Deserialize)]
pub enum Piece {
    /// Comes first.
    Head {
        head: Vec<u8>,
        /// The number of the first chunk that had not been delivered.
        delivered: u64,
    },
    /// Sums, with the stream whose records they add up.
    Page {
        stream_id: u64,
        name: String,
        bytes: Vec<u8>,
    },
    /// Records, in the order of the stream.
    Chunk(Vec<u8>),
    /// Which subjects have rows of their own, or which alerts have been raised.
    Note { name: String, bytes: Vec<u8> },
}
