//! Envoy's `ShouldRateLimit`, from an encoded request to an encoded response. Envoy calls the
//! service that has this method its RLS, for rate limit service.

mod request;
mod response;

use std::time::{Duration, Instant};

use tonic::{Code, Status};

use crate::engine::{Caller, Decision, ResponseSummary};
use crate::limiter::Limiter;
use crate::ratelimit::metrics::ServiceEvent;
use crate::telemetry::Span;
pub use request::decode_request;
use response::encode_response;

/// Appends the response to `out`, and says whether the request is allowed. A decision is not
/// charged if its caller has left, but a settlement still counts.
pub async fn answer(
    limiter: &Limiter,
    message: &[u8],
    deadline: Option<Duration>,
    span: Option<&Span>,
    caller: &mut impl Caller,
    out: &mut Vec<u8>,
) -> Result<bool, Status> {
    let started = Instant::now();
    let mut request = decode_request(message)?;
    request.deadline = deadline;
    let execution = span.map(|span| span.child("ShouldRateLimit Execution"));
    // Envoy has only this one method, so it also uses it to say how a response ended.
    let decision = match ResponseSummary::from_request(&request) {
        // Boxed, so that the future of every other call need not have room for a settlement.
        Some(summary) => Box::pin(settle(limiter, &summary)).await,
        None => limiter
            .decide_for(&request, caller)
            .await
            .map_err(|_| Status::cancelled("the caller has left"))?,
    };
    if let Some(span) = span {
        decision.describe_in(span, request.domain);
    }
    if let Some(execution) = &execution {
        decision.describe_in(execution, request.domain);
    }
    encode_response(&decision, request.descriptors.len(), out);
    let took = started.elapsed();
    limiter.metrics.record_decision(took);
    limiter.ratelimit.metrics.record_call(took);
    Ok(decision.is_allowed())
}

/// Envoy ignores this answer; other callers find what happened in the metadata's `code`.
async fn settle(limiter: &Limiter, summary: &ResponseSummary<'_>) -> Decision {
    if summary.receipt.is_empty() {
        return Decision::default();
    }
    match limiter.settle(summary).await {
        Ok(settlement) => Decision {
            code: settlement.result.name().into(),
            ..settlement.decision
        },
        Err(_) => Decision {
            code: "unavailable".into(),
            ..Decision::default()
        },
    }
}

/// Counts a call that was answered with an error instead of a decision.
pub fn count_error(limiter: &Limiter, status: &Status) {
    let reason = match status.code() {
        Code::ResourceExhausted => "too_large",
        Code::DeadlineExceeded | Code::Cancelled => "incomplete",
        _ => "malformed",
    };
    limiter.metrics.count_refused_request(reason);
    limiter.ratelimit.metrics.count(ServiceEvent::ServiceError);
}
