//! The two read-only ports: one with the metrics, and the debug port of envoyproxy/ratelimit.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use http::{StatusCode, Uri};

use super::json::{App, Reply};
use crate::limiter::Rules;
use crate::ratelimit::debug;
use crate::server::shared::{Shared, run_blocking};

/// The routes of `--metrics-addr`.
pub fn metrics_routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .fallback(get(metrics))
        .with_state(shared.clone())
}

/// The routes of `--debug-addr`.
pub fn debug_routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .route("/", get(debug::INDEX))
        .route("/rlconfig", get(rlconfig))
        .route("/stats", get(stats))
        .with_state(shared.clone())
}

/// Compares the path itself, since the router would read `{` or `*` in the operator's path as a pattern.
async fn metrics(State(shared): App, uri: Uri) -> Reply {
    if uri.path() != shared.config.monitoring.metrics_path {
        return Ok(StatusCode::NOT_FOUND.into_response());
    }
    super::monitoring::metrics(State(shared)).await
}

async fn rlconfig(State(shared): App) -> Reply {
    let list = move || {
        let mut text = String::new();
        for loaded in shared.limiter.catalog.all() {
            if let Rules::Ratelimit(rules) = &loaded.domain.rules {
                text += &debug::rlconfig(rules);
            }
        }
        text
    };
    Ok(run_blocking(list).await?.into_response())
}

async fn stats(State(shared): App) -> Reply {
    let list = move || debug::stats(&shared.limiter.ratelimit.metrics);
    Ok(run_blocking(list).await?.into_response())
}
