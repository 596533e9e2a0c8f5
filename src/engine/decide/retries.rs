//! Recognises a request that has been charged before, and finds the charge that it repeats.

use super::pending::{Pending, RetryMarks};
use crate::counters::Charge;
use crate::digest::Digest;
use crate::engine::tokens::retry::{RETRY_WINDOW, RequestId, Reservation};
use crate::engine::tokens::{Context, grant_mark};
use crate::limit::{Millis, Op};
use crate::policy::{Action, Route};

/// How many marks a request id adds to a batch.
const RETRY_MARKS: usize = 3;

/// The charge that a decision's receipt and tokens are about. A retry has the origin of its first
/// attempt. Their receipts and tokens then have the same ids, and only one of each can be used.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub id: Digest,
    /// When the charge was made.
    pub at: Millis,
    /// This is set if other attempts may share the charge.
    pub reservation: Option<Reservation>,
    /// The request's id has been claimed, by this attempt or an earlier one.
    pub is_claimed: bool,
}

impl Pending<'_, '_> {
    /// Adds a mark for each step that earns only once for an id. The plan must have been priced.
    pub(super) fn add_earning_marks(&mut self, route: &Route) {
        let start = self.plan.charges.len();
        let mut marks = Vec::new();
        // A plan that has been priced has one charge for each step, in their order.
        for (step, charge) in route.steps.iter().zip(&self.plan.charges) {
            if let Action::Earn(_, Some(attribute)) = step.action
                && !step.action.awaits_reward(&route.cost)
                && let Some(id) = self.binding.digest(attribute)
            {
                marks.push(grant_mark(charge.key, id, self.pricer.now));
            }
        }
        for mark in marks {
            self.plan.add_mark(mark);
        }
        self.earning_marks = start..self.plan.charges.len();
    }

    /// Adds the marks of the request's id, so that the batch lands only for its first attempt.
    pub(super) fn add_retry_marks(&mut self, route: &Route) {
        let id = RequestId::of(self.request);
        // This comes first, because where the old claim is kept depends on the batch so far.
        let old_claim = self.claim_of_release_0_1(route);
        self.plan.charges.reserve(RETRY_MARKS);
        self.retry_marks = Some(RetryMarks {
            id,
            claim: self.plan.add_mark(id.claim(self.pricer.now)),
            old_claim: self.plan.add_mark(old_claim),
            last_failure: self.plan.add_mark(id.last_failure()),
        });
    }

    /// A charge that refuses if release 0.1 has charged this request, so that a retry which arrives
    /// after an upgrade is not charged again. That release named a claim by the route and the
    /// attributes as it had read them.
    fn claim_of_release_0_1(&self, route: &Route) -> Charge {
        let context = Context::of(&self.binding, &route.name);
        let context = postcard::to_stdvec(&context).unwrap_or_default();
        let domain = self.binding.policy.domain.as_bytes();
        let id = Digest::of_parts([b"request", domain, self.request.id, &context]);
        let home = self.plan.charges.first().map(|charge| charge.key);
        Charge {
            // Only a `Take` can refuse. This one takes nothing, and its mark has expired already.
            op: Op::Take { amount: 0, need: 0 },
            ..Charge::mark(id, 0, home)
        }
    }

    /// Whether the store found that the request's id, or the id of something it earns, has been seen.
    pub(super) fn was_charged_before(&self) -> bool {
        if let Some(marks) = self.retry_marks {
            for position in [marks.claim, marks.old_claim, marks.last_failure] {
                if !self.plan.mark(position).fits() {
                    return true;
                }
            }
        }
        let earning_marks = &self.plan.charges[self.earning_marks.clone()];
        earning_marks.iter().any(|mark| !mark.fits())
    }

    /// Finds the origin of an admitted request in the store's answer.
    pub(super) fn origin(&self) -> Origin {
        let Some(marks) = self.retry_marks else {
            return self.unshared_origin();
        };
        let claim = self.plan.mark(marks.claim);
        let old_claim = self.plan.mark(marks.old_claim);
        // If neither is set, the store was too full to keep a claim, and no retry will find one.
        let is_claimed = claim.result.reading.used > 0 || old_claim.result.reading.used > 0;
        if !is_claimed {
            return self.unshared_origin();
        }

        // A claim expires a fixed time after its charge, whether this attempt set it or an earlier
        // one did. So every attempt arrives at the same time for that charge.
        let claim_expires = claim.result.reading.reset;
        if claim_expires == 0 {
            // Release 0.1 made the charge, and it has no reservations for attempts to share.
            return Origin {
                id: old_claim.key.0,
                at: old_claim.result.reading.reset - RETRY_WINDOW,
                reservation: None,
                is_claimed,
            };
        }
        let last_failure = self.plan.mark(marks.last_failure);
        let reservation = marks
            .id
            .reservation(claim_expires - RETRY_WINDOW, last_failure);
        Origin {
            id: reservation.origin(),
            at: reservation.at,
            reservation: Some(reservation),
            is_claimed,
        }
    }

    /// The origin of a charge that was made just now, and that no other attempt can share.
    fn unshared_origin(&self) -> Origin {
        Origin {
            id: self.engine.keyring.unique(),
            at: self.pricer.now,
            reservation: None,
            is_claimed: false,
        }
    }
}
