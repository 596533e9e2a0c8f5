//! The status page and the data behind it. These routes serve the page, and are not an API.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use serde_json::json;

use super::json::{App, Reply, read_json, read_message};
use crate::counters::CounterStore;
use crate::engine::Request;
use crate::ledger::Query;
use crate::limit::DAY;
use crate::proto::{Encoded, v1, v1_json};
use crate::server::messages::decide::{decode_question, encode_decision};
use crate::server::messages::v1::{subject_of, usage_message};
use crate::server::shared::{Shared, run_blocking};

const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    (
        "/status/page.css",
        "text/css; charset=utf-8",
        include_str!("page.css"),
    ),
    (
        "/status/page.js",
        "text/javascript; charset=utf-8",
        include_str!("page.js"),
    ),
];
/// The browser loads nothing from elsewhere and runs no inline script.
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

pub fn routes() -> Router<Arc<Shared>> {
    let data = Router::new()
        .route("/status/totals", get(totals))
        .route("/status/policies", get(policies))
        .route("/status/heaviest", get(heaviest))
        .route("/status/subject", post(subject))
        .route("/status/explain", post(explain));
    FILES.into_iter().fold(data, |routes, (path, kind, text)| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        routes.route(path, get(move || async move { (headers, text) }))
    })
}

async fn totals(State(shared): App) -> Reply {
    let totals = run_blocking(move || {
        let limiter = &shared.limiter;
        let status = shared.reloader.status();
        let domains = limiter.catalog.all().into_iter().map(|domain| {
            let [allowed, refused, unmatched] = domain.metrics.totals();
            let name = &domain.name;
let rates = shared.rates.of(&domain.name);
            json!({ "name": name, "allowed": allowed, "refused": refused, "unmatched": unmatched, "rates": rates })
        });
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "failures": shared.health.failures(),
            "store": limiter.stores.backend.name(),
            "store_error": limiter.stores.backend.trouble(),
            "live_keys": limiter.stores.counters.status().live_keys,
            "loaded_at": status.loaded_at,
            "reload_error": status.error,
            "unknown_domain": limiter.unknown_domains.requests(),
            "domains": domains.collect::<Vec<_>>(),
        })
    });
    Ok(Json(totals.await?).into_response())
}

async fn policies(State(shared): App) -> Reply {
    let policies = run_blocking(move || shared.policies("")).await??;
    Ok(Json(v1_json("GetPolicyResponse", &policies)).into_response())
}

async fn heaviest(State(shared): App, headers: HeaderMap) -> Reply {
    shared.authorize(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))?;
    Ok(Json(v1_json(
        "ListHeaviestResponse",
        &shared.heaviest(&Default::default()).await?,
    ))
    .into_response())
}

/// One subject's limits, overrides and last 31 days.
async fn subject(State(shared): App, headers: HeaderMap, body: Body) -> Reply {
    shared.authorize(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))?;
    let limiter = &shared.limiter;
    let message = Some(read_message::<v1::Subject>("weir.v1.Subject", body).await?);
    let subject = subject_of(&message)?;
    let mut usage = usage_message(crate::usage::look_up(limiter, &subject).await?);
    let overrides = crate::admin::overrides_of(limiter, &subject)?;
    let loaded = limiter.catalog.get(subject.domain)?;
    let ledger = loaded
        .policy()
        .ok()
        .and_then(|policy| policy.ledger.as_ref());
    if let Some(terms) = ledger {
        let days = (terms.retention.days / DAY).min(31);
        let query = crate::usage::history(
            &loaded.name,
            crate::usage::ledger_subject(limiter, &subject)?,
            days,
            limiter.clock.now(),
        );
        usage.history = shared
            .ask_ledger(Query {
                is_exact: true,
                ..query
            })
            .await?
            .rows;
    }
    let usage = v1_json("Usage", &usage);
    Ok(
        Json(json!({ "usage": usage, "overrides": overrides, "has_ledger": ledger.is_some() }))
            .into_response(),
    )
}

async fn explain(State(shared): App, headers: HeaderMap, body: Body) -> Reply {
    shared.authorize(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))?;
    let message = read_json("weir.v1.DecideRequest", body).await?;
    let asked = decode_question(&message)?;
    let request = Request {
        dry_run: true,
        explain: true,
        accepts_fingerprints: true,
        ..asked
    };
    let mut decision = Vec::new();
    encode_decision(&shared.limiter.decide(&request).await, true, &mut decision);
    Ok(Json(v1_json("Decision", &Encoded(decision.into()))).into_response())
}
