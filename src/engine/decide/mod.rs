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
//! 2. `retries`, `confirmation`, `outcomes` and `caller`: request ids, confirmation tokens, bans, and
//!    a caller that has left.
//! 3. `prepare`: builds the batch.
//! 4. `refusal`, `issue` and `record`: why a batch was refused, the receipt and tokens for one that
//!    was admitted, and what the metrics and the ledger learn of either.
//! 5. `conclude`: makes a decision of the store's answer.

mod caller;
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
pub use caller::{Caller, Patient, Undecided};
use pending::Pending;

impl Engine {
    /// Prices `request`, and charges it to all of its limits or to none.
    pub async fn decide(
        &self,
        policy: &Policy,
        metrics: &DomainMetrics,
        request: &Request<'_>,
        caller: &mut impl Caller,
    ) -> Result<Decision, Undecided> {
        let mut pending = Pending::new(self, policy, metrics, request);
        if request.offers_body && pending.binding.problem == Some(Problem::UnseenBody) {
            let most = policy.max_body;
            return Err(Undecided::NeedsBody { most });
        }
        // A request that is refused here still goes to the store, which reads its limits for the
        // headers of its reply.
        pending.refused = pending.check_and_price().err();
        // All the work on a body is done by now, so in memory the answer follows this at once.
        if caller.has_left().await {
            return Err(Undecided::CallerLeft);
        }

        // This stays open until the ledger has the usage, so that it is saved with its charge.
        let transaction = self.begin_transaction(policy);
        if pending.lacks_room_for_marks() {
            let applied = Applied::failed(StoreError::Full);
            return Ok(pending.conclude(&applied, transaction.as_ref()));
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
        // Only a store that waits gives the caller time to leave, and only with such a store may
        // the task yield while its transaction is open.
        let has_waited = !self.counters.properties().answers_at_once;
        if has_waited && pending.can_be_undone() && caller.has_left().await {
            Box::pin(pending.undo(&applied)).await;
            return Err(Undecided::CallerLeft);
        }
        let decision = pending.conclude(&applied, transaction.as_ref());

        if counts_outcomes && pending.refused.is_some() && applied.has_readings && !request.dry_run
        {
            // It is boxed so that this rare step adds nothing to the size of every decision's future.
            Box::pin(pending.count_refusal()).await;
        }
        Ok(decision)
    }
}
