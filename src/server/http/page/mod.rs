//! The status page and the data behind it. These routes serve the page, and are not an API.
//!
//! Anyone who can reach the port sees the totals and the policies. The rest needs the admin token.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use http::HeaderMap;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use serde_json::{Value, json};

use super::json::{App, Reply, read_json, read_message};
use crate::counters::CounterStore;
use crate::limit::DAY;
use crate::limiter::Loaded;
use crate::proto::{Encoded, v1, v1_json};
use crate::server::messages::decide::{decode_decide_request, encode_decision};
use crate::server::messages::v1::{subject_of, usage_message};
use crate::server::shared::{Shared, run_blocking};
use crate::telemetry::Rates;
use crate::{admin, usage};

/// The browser loads nothing from elsewhere and runs no inline script.
const SECURITY_POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";
/// The most days of a subject's history that the page shows.
const HISTORY_DAYS: i64 = 31;

pub fn routes() -> Router<Arc<Shared>> {
    let html = file("text/html; charset=utf-8", include_str!("index.html"));
    let style = file("text/css; charset=utf-8", include_str!("page.css"));
    let script = file("text/javascript; charset=utf-8", include_str!("page.js"));
    Router::new()
        .route("/status/totals", get(totals))
        .route("/status/policies", get(policies))
        .route("/status/heaviest", get(heaviest))
        .route("/status/subject", post(subject))
        .route("/status/explain", post(explain))
        .route("/", html)
        .route("/status/page.css", style)
        .route("/status/page.js", script)
}

/// A route that serves one of the page's files.
fn file(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Shared>> {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, SECURITY_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    get(move || async move { (headers, text) })
}

/// The state of this replica and each domain's counts. The page asks for these every second.
async fn totals(State(shared): App) -> Reply {
    let totals = run_blocking(move || totals_json(&shared)).await?;
    Ok(Json(totals).into_response())
}

fn totals_json(shared: &Shared) -> Value {
    let limiter = &shared.limiter;
    let status = shared.reloader.status();
    let mut domains = Vec::new();
    for domain in limiter.catalog.all() {
        domains.push(domain_json(&domain, &shared.rates));
    }
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "failures": shared.health.failures(),
        "store": limiter.stores.backend.name(),
        "store_error": limiter.stores.backend.trouble(),
        "live_keys": limiter.stores.counters.status().live_keys,
        "loaded_at": status.loaded_at,
        "reload_error": status.error,
        "unknown_domain": limiter.unknown_domains.requests(),
        "domains": domains,
    })
}

fn domain_json(domain: &Loaded, rates: &Rates) -> Value {
    let totals = domain.metrics.totals();
    // The page's chart reads each second as a pair.
    let seconds: Vec<_> = rates
        .of(&domain.name)
        .iter()
        .map(|second| [second.allowed, second.refused])
        .collect();
    json!({
        "name": domain.name,
        "allowed": totals.allowed,
        "refused": totals.refused,
        "unmatched": totals.unmatched,
        "rates": seconds,
    })
}

async fn policies(State(shared): App) -> Reply {
    let policies = run_blocking(move || shared.policies("")).await??;
    Ok(Json(v1_json("GetPolicyResponse", &policies)).into_response())
}

async fn heaviest(State(shared): App, headers: HeaderMap) -> Reply {
    shared.authorize(&headers)?;
    let heaviest = shared.heaviest(&v1::ListHeaviestRequest::default()).await?;
    Ok(Json(v1_json("ListHeaviestResponse", &heaviest)).into_response())
}

/// One subject's limits, overrides and history.
async fn subject(State(shared): App, headers: HeaderMap, body: Body) -> Reply {
    shared.authorize(&headers)?;
    let limiter = &shared.limiter;
    let message = Some(read_message::<v1::Subject>("weir.v1.Subject", body).await?);
    let subject = subject_of(&message)?;
    let mut usage = usage_message(usage::look_up(limiter, &subject).await?);
    let overrides = admin::overrides_of(limiter, &subject)?;
    let loaded = limiter.catalog.get(subject.domain)?;
    let ledger = loaded
        .policy()
        .ok()
        .and_then(|policy| policy.ledger.as_ref());
    if let Some(terms) = ledger {
        // The ledger refuses to be asked about days that it no longer keeps.
        let days = (terms.retention.days / DAY).min(HISTORY_DAYS);
        let name = usage::ledger_subject(limiter, &subject)?;
        let mut query = usage::history(&loaded.name, name, days, limiter.clock.now());
        query.is_exact = true;
        usage.history = shared.ask_ledger(query).await?.rows;
    }
    let found = json!({
        "usage": v1_json("Usage", &usage),
        "overrides": overrides,
        "has_ledger": ledger.is_some(),
    });
    Ok(Json(found).into_response())
}

/// Decides on a request without charging it, and says how the decision came about.
async fn explain(State(shared): App, headers: HeaderMap, body: Body) -> Reply {
    shared.authorize(&headers)?;
    let message = read_json("weir.v1.DecideRequest", body).await?;
    let mut request = decode_decide_request(&message)?;
    request.dry_run = true;
    request.explain = true;
    // The page shows secrets only as fingerprints, so those are what an operator has to paste.
    request.accepts_fingerprints = true;
    let decision = shared.limiter.decide(&request).await;
    let mut encoded = Vec::new();
    encode_decision(&decision, request.lists_limits(), &mut encoded);
    Ok(Json(v1_json("Decision", &Encoded(encoded.into()))).into_response())
}
