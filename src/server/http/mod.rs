//! The HTTP port: `/json`, the proxies' check, health, metrics, usage, settling and the status page.

mod check;
mod connection;
mod json;
mod monitoring;
mod page;
mod report;
mod rls;
mod settle;
pub mod side_ports;
mod uncancelled;
mod usage;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::{any, get, post};

use super::shared::Shared;
pub use connection::serve;
use monitoring::{health, metrics};

/// Every route of the HTTP port.
pub fn routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .route("/json", post(rls::should_rate_limit))
        .route("/v1/check/{domain}", any(check::check))
        .route("/v1/check/{domain}/trusted", any(check::check_trusted))
        .route("/v1/settle", post(settle::settle))
        // This applies to the routes above, which are those that charge.
        .route_layer(from_fn_with_state(shared.clone(), uncancelled::run_to_end))
        .route("/healthcheck", get(health))
        .route("/metrics", get(metrics))
        .route("/v1/report", get(report::report))
        .route("/v1/usage", get(usage::usage))
        .route("/v1/usage/self", any(usage::own_usage))
        .merge(page::routes())
        .with_state(shared.clone())
}
