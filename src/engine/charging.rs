//! What deciding and settling both do when they send a batch to the counters.

use crate::counters::{Applied, Charge, ChargeResult, CounterStore, Counters, Purpose, Terms};
use crate::limit::{Fallback, Millis, Rule};
use crate::policy::Cause;
use crate::store::StoreError;
use crate::telemetry::{DomainMetrics, Incident, LimitEvent};

/// Applies charges for something that has happened already, and says whether they landed. It is
/// too late to refuse anyone, so the policy's fallback is ignored: without Redis this replica counts
/// them by itself, and Redis gets them later.
pub async fn apply_owed(
    counters: &Counters,
    metrics: &DomainMetrics,
    charges: &mut [Charge],
    now: Millis,
    purpose: Purpose,
) -> bool {
    let terms = Terms {
        purpose,
        deadline: None,
        fallback: Fallback::Local,
        replay_mark_until: None,
    };
    let applied = counters.apply_or_fall_back(charges, now, terms).await;
    count_failure(metrics, &applied);
    applied.admitted
}

/// Counts a failure of the store, if there was one. Returns its cause if the batch was refused for
/// that reason, and not by a limit or a mark.
pub fn count_failure(metrics: &DomainMetrics, applied: &Applied) -> Option<Cause> {
    let (incident, cause) = match applied.failure.as_ref()? {
        StoreError::Full => (Incident::StoreFull, Cause::StoreFull),
        _ => (Incident::StoreUnavailable, Cause::StoreUnavailable),
    };
    metrics.record_incident(incident, 1);
    // With readings, it was the fallback's own count of a limit that refused.
    (!applied.admitted && !applied.has_readings).then_some(cause)
}

/// Counts the bans that an admitted batch has started, and the overage that it has run up.
pub fn count_bans_and_overage(metrics: &DomainMetrics, charges: &[Charge]) {
    for charge in charges {
        let Some(limit) = charge.label.map(usize::from) else {
            continue;
        };
        let ChargeResult {
            reading, overage, ..
        } = charge.result;
        // A charge that fitted found no ban in force. If it left nothing, it has started one.
        let takes_the_last = charge.op.taken() > 0 && charge.fits() && reading.remaining() == 0;
        match charge.rule {
            Rule::Ban(_) if takes_the_last => metrics.record_limit(limit, LimitEvent::Banned),
            Rule::Balance(_) => metrics.record_overage(limit, overage),
            _ => {}
        }
    }
}
