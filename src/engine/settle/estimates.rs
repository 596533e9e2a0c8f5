//! Works out what a settlement changes in the ledger's estimates.
//!
//! A decision whose price may change is entered as estimated and as unsettled. Its settlement takes
//! both back, and enters the final price as estimated if that still rests on an estimate. Several
//! attempts may share one decision, so `attempts` finds out what is left to take back.

use super::settling::Settling;
use crate::ledger::Estimates;
use crate::limit::Micros;

/// What stood for a request until this settlement landed.
#[derive(Clone, Copy)]
pub(super) struct Before {
    /// What had been charged.
    pub cost: Micros,
    /// The request counted as an estimate.
    pub was_estimate: bool,
    /// No receipt of the request had come back.
    pub was_unsettled: bool,
    /// The price was certain already, so an estimate in this attempt is not counted.
    pub was_priced: bool,
}

impl Before {
    /// For a request whose reservation no longer stands.
    pub const NOTHING: Self = Self {
        cost: 0,
        was_estimate: false,
        was_unsettled: false,
        was_priced: false,
    };
}

impl Settling<'_> {
    /// The request as its decision left it.
    pub(super) fn as_decided(&self) -> Before {
        let receipt = &self.receipt.contents;
        // Releases up to 0.2 entered no estimates, and their receipts have no booking.
        let booking = receipt.booking.as_ref();
        let is_estimate = booking.is_some_and(|booking| booking.is_estimate);
        Before {
            cost: receipt.cost,
            was_estimate: is_estimate,
            was_unsettled: is_estimate,
            was_priced: false,
        }
    }

    /// What to add to the estimates of the request's line.
    pub(super) fn estimates_change(&self, before: Before) -> Estimates {
        let mut change = Estimates::default();
        if before.was_unsettled {
            change.unsettled -= 1;
        }
        if before.was_estimate
            && let Some(booking) = &self.receipt.contents.booking
        {
            change.requests -= 1;
            change.cost -= i128::from(booking.estimated_cost);
        }
        if self.price.estimate.is_some() && !before.was_priced {
            change.requests += 1;
            change.cost += i128::from(self.price.doubt.part_of(self.price.cost));
        }
        change
    }
}
