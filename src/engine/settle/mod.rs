//! Settles a receipt: prices its request again with the response, and adds or refunds the difference.
//!
//! The difference lands in one batch with the receipt's mark. The mark fits only once, so a receipt
//! that comes back twice, to any replicas, is settled once.
//!
//! [`Engine::settle`] opens the receipt, and [`run`] gives the order of the steps, which are methods
//! of [`Settling`]. Each file calls only those before it in this list:
//!
//! 1. `summary`: what is known of the response. A [`Meter`](super::Meter) gathers that from the
//!    response itself.
//! 2. `repricing`: what the request owes in the end.
//! 3. `settling`: what is known of the settlement so far. `estimates` says what it changes in the
//!    ledger's estimates.
//! 4. `replay`, `attempts` and `record`: a request that was decided without Redis, one that may have
//!    been retried, and what the metrics and the ledger learn.
//! 5. `rewards` and `landing`: change the counters.

mod attempts;
mod estimates;
mod landing;
mod record;
mod replay;
mod repricing;
mod rewards;
mod settling;
mod summary;

use super::Engine;
use super::reply::decision::Decision;
use super::tokens::{Receipt, Sealed};
use crate::policy::Policy;
use crate::telemetry::{DomainMetrics, Incident, TokenResult};
use settling::Settling;
pub use summary::{
    COMPLETE_KEY, Extent, MEASURE_PREFIX, ONLY_HEADERS, RECEIPT_KEY, ResponseSummary, STATUS_KEY,
    Stage,
};

/// What came of bringing a receipt back.
pub struct Settlement {
    pub result: TokenResult,
    /// If the receipt was accepted, this has the final cost, the limits and the headers.
    pub decision: Decision,
}

impl Engine {
    /// Settles the receipt in `summary`, as far as its stage says.
    pub async fn settle(
        &self,
        policy: &Policy,
        metrics: &DomainMetrics,
        summary: &ResponseSummary<'_>,
    ) -> Settlement {
        let settled = if let Some(own) = summary.own_receipt {
            run(self, policy, metrics, &own.0, summary).await
        } else {
            let now = self.clock.now();
            match self
                .keyring
                .open(summary.receipt, Some(&policy.domain), now)
            {
                Ok(receipt) => run(self, policy, metrics, &receipt, summary).await,
                Err(result) => Err(result),
            }
        };
        let settlement = match settled {
            Ok(decision) => Settlement {
                result: TokenResult::Accepted,
                decision,
            },
            Err(result) => Settlement {
                result,
                decision: Decision::default(),
            },
        };
        // A receipt that is settled in two stages was counted at the first.
        if summary.stage != Stage::EndOnly {
            metrics.record_incident(Incident::Receipt(settlement.result), 1);
        }
        settlement
    }
}

/// Settles a receipt that is known to be genuine.
async fn run(
    engine: &Engine,
    policy: &Policy,
    metrics: &DomainMetrics,
    receipt: &Sealed<Receipt>,
    summary: &ResponseSummary<'_>,
) -> Result<Decision, TokenResult> {
    // If a reload has removed the route, there is no price to settle at, and the reservation stands.
    let mut settling =
        Settling::new(engine, policy, metrics, receipt, summary).ok_or(TokenResult::Expired)?;

    // This stays open until the ledger has the usage, so that it is saved with its charge.
    let transaction = engine.begin_transaction(policy);
    // The reservation must be in the store before any of it is freed or refunded.
    settling.replay_reservation().await;
    if summary.stage != Stage::PriceOnly {
        settling.end_flight().await;
    }
    if summary.stage == Stage::EndOnly {
        return Ok(Decision::default());
    }
    if receipt.contents.awaited.is_some() {
        // It is boxed so that this rare step adds nothing to the size of every settlement's future.
        Box::pin(settling.land_rewards()).await;
    }
    let before = settling.land().await.ok_or(TokenResult::Replayed)?;
    Ok(settling.conclude(before, transaction.as_ref()))
}
