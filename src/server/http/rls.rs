//! `POST /json`: Envoy's `ShouldRateLimit`, with its messages as JSON.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use http::{HeaderMap, StatusCode};
use tonic::Status;

use super::json::{App, Reply, read_json};
use crate::engine::Patient;
use crate::limiter::Limiter;
use crate::proto;
use crate::server::messages::rls;
use crate::telemetry::Span;

const REQUEST: &str = "envoy.service.ratelimit.v3.RateLimitRequest";
const RESPONSE: &str = "envoy.service.ratelimit.v3.RateLimitResponse";

pub async fn should_rate_limit(State(shared): App, headers: HeaderMap, body: Body) -> Reply {
    let span = shared.trace("POST /json", &headers);
    let mut response = Vec::new();
    let status = match answer(&shared.limiter, body, span.as_ref(), &mut response).await {
        Ok(status) => status,
        Err(error) => {
            rls::count_error(&shared.limiter, &error);
            return Err(error.into());
        }
    };
    let json =
        proto::to_json(RESPONSE, &response, &Default::default()).map_err(Status::internal)?;
    Ok((status, Json(json)).into_response())
}

/// Appends the encoded response to `out`, and returns the HTTP status to send it with.
async fn answer(
    limiter: &Limiter,
    body: Body,
    span: Option<&Span>,
    out: &mut Vec<u8>,
) -> Result<StatusCode, Status> {
    let request = read_json(REQUEST, body).await?;
    // Every error here is the caller's, but one for too large a request would be sent as a 503.
    let is_allowed = rls::answer(limiter, &request, None, span, &mut Patient, out)
        .await
        .map_err(|status| Status::invalid_argument(status.message()))?;
    if is_allowed {
        Ok(StatusCode::OK)
    } else {
        Ok(StatusCode::TOO_MANY_REQUESTS)
    }
}
