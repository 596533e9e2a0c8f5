//! Why a charge rests on an estimate.

/// What kept Weir from knowing a request's price.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EstimateCause {
    /// The response did not come, or stopped before its end.
    Cut,
    /// The response's body could not be decoded, or was not JSON.
    Unreadable,
    /// The response, or whoever settled, did not give a measure that the price needs.
    Absent,
    /// The receipt did not come back in time.
    Unsettled,
}
