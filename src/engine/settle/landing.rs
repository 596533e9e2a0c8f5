//! Changes the counters for a settlement: frees its places in flight, and applies its final price.

use super::estimates::Before;
use super::settling::Settling;
use crate::counters::{Charge, Purpose};
use crate::engine::pricing::limit_of;
use crate::limit::Op;
use crate::policy::Limit;

impl Settling<'_> {
    /// Frees the request's places in limits on requests in flight, if it holds any. This is a batch
    /// of its own with no mark, since a second time it frees nothing.
    pub(super) async fn end_flight(&self) {
        if self.binding.flight.is_none() {
            return;
        }
        let mut releases = Vec::new();
        for charge in &self.plan.charges {
            if limit_of(self.binding.policy, charge).is_some_and(Limit::is_in_flight) {
                releases.push(Charge {
                    op: Op::ReleaseAll,
                    ..charge.clone()
                });
            }
        }
        self.apply(&mut releases, self.pricer.now, Purpose::Settlement)
            .await;
    }

    /// Adds or refunds the difference between the reservation and the final price. Returns what
    /// stood before, or `None` if the request has been settled already.
    pub(super) async fn land(&mut self) -> Option<Before> {
        let receipt = &self.receipt.contents;
        self.price.adjust(&mut self.plan.charges);
        if let Some(attempt) = receipt.attempt {
            return self.land_attempt(attempt).await;
        }
        self.plan.add_mark(self.receipt.mark(receipt.home));
        self.apply_plan().await.then(|| self.as_decided())
    }
}
