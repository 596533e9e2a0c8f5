//! What a replica hands the ledger at one time.

/// Part of a journal, small enough for one write.
pub struct UsageBatch {
    pub kind: BatchKind,
    pub bytes: Vec<u8>,
}

/// What a batch's bytes hold.
#[derive(Clone, Copy, PartialEq)]
pub enum BatchKind {
    /// Lines with their sums, which [`super::rows::Merged`] reads.
    Rows,
    /// A list of [`super::Alert`]s in postcard. They go apart from the rows, so that they can be
    /// published at once while rows wait to be added up.
    Alerts,
}
