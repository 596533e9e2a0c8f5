//! Decides one request against a policy.
//!
//! A decision sends one batch to the counters. The batch holds the charges to all of the request's
//! limits, and the marks that say whether its id or token has been seen. The store applies all of a
//! batch or none, so a refusal, a retry and a reused token are all charged nothing.
//!
//! [`Engine::decide`] gives the order of the steps, which are methods of [`Pending`]. Each file
//! calls only those before it in this list:
//!
//! 1. `pending`: what is known of the decision so far.
//! 2. `retries`, `confirmation` and `outcomes`: request ids, confirmation tokens, and bans.
//! 3. `prepare`: builds the batch.
//! 4. `refusal`, `issue` and `record`: why a batch was refused, the receipt and tokens for one that
//!    was admitted, and what the metrics and the ledger learn of either.
//! 5. `conclude`: makes a decision of the store's answer.

mod conclude;
mod confirmation;
mod issue;
mod outcomes;
mod pending;
mod prepare;
mod record;
mod refusal;
mod retries;

use super::Engine;
use super::reply::decision::Decision;
use super::request::Request;
use super::request::binding::Problem;
use crate::counters::{Applied, CounterStore};
use crate::policy::Policy;
use crate::store::StoreError;
use crate::telemetry::DomainMetrics;
use pending::Pending;

impl Engine {
    /// If the decision depends on a body that `request` does not show, returns how long that body
    /// may be.
    pub fn wants_body(&self, policy: &Policy, request: &Request<'_>) -> Option<usize> {
        let binding = self.bind(policy, request);
        (binding.problem == Some(Problem::UnseenBody)).then_some(policy.max_body)
    }

    /// Prices `request`, and charges it to all of its limits or to none.
    pub async fn decide(
        &self,
        policy: &Policy,
        metrics: &DomainMetrics,
        request: &Request<'_>,
    ) -> Decision {
        let mut pending = Pending::new(self, policy, metrics, request);
        // A request that is refused here still goes to the store, which reads its limits for the
        // headers of its reply.
        pending.refused = pending.check_and_price().err();

        // This stays open until the ledger has the usage, so that it is saved with its charge.
        let transaction = self.begin_transaction(policy);
        if pending.lacks_room_for_marks() {
            return pending.conclude(&Applied::failed(StoreError::Full), transaction.as_ref());
        }
        let counts_outcomes = pending.route().is_some_and(|route| route.counts_outcomes);
        if counts_outcomes && pending.refused.is_some() {
            pending.check_bans();
        }

        let terms = pending.terms();
        let applied = self
            .counters
            .apply_or_fall_back(&mut pending.plan.charges, pending.pricer.now, terms)
            .await;
        let decision = pending.conclude(&applied, transaction.as_ref());

        if counts_outcomes && pending.refused.is_some() && applied.has_readings && !request.dry_run
        {
            // It is boxed so that this rare step adds nothing to the size of every decision's future.
            Box::pin(pending.count_refusal()).await;
        }
        decision
    }
}
