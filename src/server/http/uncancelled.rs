//! Keeps a request that charges from being dropped halfway.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::StatusCode;

use super::json::App;

/// Runs a handler to its end, even if its client leaves. hyper would drop it while it waits for
/// Redis, and the counters would then have a charge that the ledger lacks.
pub async fn run_to_end(State(shared): App, request: Request, next: Next) -> Response {
    let mut answer = Box::pin(next.run(request));
    // Most requests wait for nothing, and so need no task of their own.
    if let Some(response) = answer.as_mut().now_or_never() {
        return response;
    }
    match shared.exchanges.spawn(answer).await {
        Ok(response) => response,
        Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}
