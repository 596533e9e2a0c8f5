//! Why a charge rests on an estimate, and the warning that tells the operator.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crate::limit::{MINUTE, Millis};

const WARNING_INTERVAL: Millis = MINUTE;

/// What kept Weir from knowing a request's price. The order is that of [`Self::ALL`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EstimateCause {
    /// The response did not come, or stopped before its end.
    Cut,
    /// The response's body could not be decoded or was not JSON, or its figures give no price.
    Unreadable,
    /// The response, or whoever settled, did not give a measure that the price needs.
    Absent,
    /// The receipt did not come back in time.
    Unsettled,
}

impl EstimateCause {
    pub const ALL: [Self; 4] = [Self::Cut, Self::Unreadable, Self::Absent, Self::Unsettled];

    /// The word for it in metrics, logs and events.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cut => "cut",
            Self::Unreadable => "unreadable",
            Self::Absent => "absent",
            Self::Unsettled => "unsettled",
        }
    }

    /// What the operator can do about it.
    fn advice(self) -> &'static str {
        match self {
            Self::Cut => {
                "the response did not come or stopped early; look for timeouts, restarts and clients that leave"
            }
            Self::Unreadable => {
                "the response could not be read, or its figures give no price; check its body, its content-encoding and the route's `cost`"
            }
            Self::Absent => {
                "a measure was not reported; check its `from`, or have whoever settles send it"
            }
            Self::Unsettled => {
                "the response was not settled within `settle_within`; check that receipts come back, or raise it"
            }
        }
    }
}

/// Warns of one domain's estimates, at most once a minute for each cause.
#[derive(Default)]
pub(super) struct EstimateWarnings {
    next: [AtomicI64; EstimateCause::ALL.len()],
}

impl EstimateWarnings {
    pub fn warn(&self, domain: &str, route: &str, cause: EstimateCause, now: Millis) {
        // Of all the threads that find a warning due, only one moves the time on.
        let move_on = |next| (now >= next).then_some(now + WARNING_INTERVAL);
        let next = &self.next[cause as usize];
        if next.fetch_update(Relaxed, Relaxed, move_on).is_ok() {
            tracing::warn!(
                domain,
                route,
                cause = cause.name(),
                "a charge rests on an estimate: {}",
                cause.advice()
            );
        }
    }
}
