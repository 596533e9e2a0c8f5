//! Ports that only show: one with the metrics, and the debug port of envoyproxy/ratelimit.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use http::{StatusCode, Uri};

use super::json::{App, Reply};
use crate::limiter::Rules;
use crate::server::shared::{Shared, run_blocking};

const INDEX: &str =
    "/rlconfig: the rules of the descriptors files\n/stats: the counters that StatsD gets\n";

pub fn metrics_routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .fallback(get(metrics))
        .with_state(shared.clone())
}

pub fn debug_routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .route("/", get(INDEX))
        .route("/rlconfig", get(rules))
        .route("/stats", get(statistics))
        .with_state(shared.clone())
}

/// Not a route, since the router would read `{` or `*` in the operator's path as a pattern.
async fn metrics(State(shared): App, uri: Uri) -> Reply {
    match uri.path() == shared.config.monitoring.metrics_path {
        true => super::metrics(State(shared)).await,
        false => Ok(StatusCode::NOT_FOUND.into_response()),
    }
}

async fn rules(State(shared): App) -> Reply {
    let list = move || {
        let mut text = String::new();
        for loaded in shared.limiter.catalog.all() {
            if let Rules::Ratelimit(rules) = &loaded.domain.rules {
                text.extend(rules.dump());
            }
        }
        text
    };
    Ok(run_blocking(list).await?.into_response())
}

async fn statistics(State(shared): App) -> Reply {
    let list = move || {
        let counters = shared
            .limiter
            .ratelimit
            .metrics
            .dotted()
            .map(|all| all.counters())
            .unwrap_or_default();
        counters
            .iter()
            .map(|(name, value)| format!("{name}: {value}\n"))
            .collect::<String>()
    };
    Ok(run_blocking(list).await?.into_response())
}
