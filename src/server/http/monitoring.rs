//! `GET /healthcheck` and `GET /metrics`.

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::json::{App, Reply};
use crate::limiter::metrics::render;
use crate::server::shared::run_blocking;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Answers `OK` or why the check fails, and then a line for each trouble.
///
/// Trouble with the store or a reload is shown but by default does not fail the check: decisions go
/// on, and taking every replica out would stop them.
pub async fn health(State(shared): App) -> (StatusCode, String) {
    let complaint = shared.health.complaint().await;
    let status = match complaint {
        None => StatusCode::OK,
        Some(_) => StatusCode::SERVICE_UNAVAILABLE,
    };
    let mut lines = vec![complaint.unwrap_or("OK").to_owned()];
    if let Some(trouble) = shared.limiter.stores.backend.trouble() {
        lines.push(format!("store: {trouble}"));
    }
    lines.extend(shared.health.failures());
    if shared.reloader.status().error.is_some() {
        lines.push("policy: the latest one was refused".into());
    }
    (status, lines.join("\n"))
}

/// Answers a scrape by Prometheus.
pub async fn metrics(State(shared): App) -> Reply {
    // Only the server knows its connections, so `render` cannot bring this gauge up to date.
    let metrics = &shared.limiter.metrics;
    metrics.set(
        "weir_connections",
        &[("protocol", "grpc")],
        shared.grpc_connections.len(),
    );
    metrics.set(
        "weir_connections",
        &[("protocol", "http")],
        shared.http_connections.len(),
    );
    let text = run_blocking(move || render(&shared.limiter)).await?;
    Ok(([(CONTENT_TYPE, PROMETHEUS_TEXT)], text).into_response())
}
