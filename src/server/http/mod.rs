//! The HTTP port: `/json`, the proxies' check, health, metrics, usage, settling and the status page.

mod check;
mod json;
mod page;
mod report;
pub mod side_ports;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use http::header::{CACHE_CONTROL, CONNECTION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::time::Instant;
use tonic::{Code, Status};
use tower::util::MapResponse;

use super::messages::rls;
use super::messages::v1::usage_message;
use super::shared::{Shared, run_blocking};
use crate::engine::{Request, USAGE_HEADER};
use crate::net::io::Io;
use crate::proto;
use crate::proto::{v1, v1_json};
use json::{App, Reply, read_json, read_message};

/// Longer than the minute after which the generated Envoy configuration closes its side.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

pub fn routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .route("/json", post(should_rate_limit))
        .route("/healthcheck", get(health))
        .route("/metrics", get(metrics))
        .route("/v1/check/{domain}", any(check::check))
        .route("/v1/check/{domain}/trusted", any(check::check_trusted))
        .route("/v1/report", get(report::report))
        .route("/v1/settle", post(settle))
        .route("/v1/usage", get(usage))
        .route("/v1/usage/self", any(own_usage))
        .merge(page::routes())
        .with_state(shared.clone())
}

pub async fn serve(io: Box<dyn Io>, routes: Router, shared: &Shared) {
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT);
    // An old connection closes with a response. Closed while idle, it could lose a request under way.
    let retirement = shared.retirement();
    let routes = MapResponse::new(routes, move |mut response: Response| {
        if retirement.is_some_and(|time| Instant::now() >= time) {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    });
    let mut connection = std::pin::pin!(
        builder.serve_connection(TokioIo::new(io), TowerToHyperService::new(routes))
    );
    tokio::select! {
        _ = connection.as_mut() => return,
        () = shared.draining.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

async fn should_rate_limit(State(shared): App, headers: HeaderMap, body: Body) -> Reply {
    let span = shared.trace("POST /json", &headers);
    let mut response = Vec::new();
    let answered = match read_json("envoy.service.ratelimit.v3.RateLimitRequest", body).await {
        Ok(request) => rls::answer(
            &shared.limiter,
            &request,
            None,
            span.as_ref(),
            &mut response,
        )
        .await
        .map_err(|e| Status::invalid_argument(e.message())),
        Err(status) => Err(status),
    };
    let is_allowed = answered.inspect_err(|status| rls::count_error(&shared.limiter, status))?;
    let json = proto::to_json(
        "envoy.service.ratelimit.v3.RateLimitResponse",
        &response,
        &Default::default(),
    )
    .map_err(Status::internal)?;
    Ok((
        if is_allowed {
            StatusCode::OK
        } else {
            StatusCode::TOO_MANY_REQUESTS
        },
        Json(json),
    )
        .into_response())
}

/// Trouble with the store or a reload is shown but by default does not fail the check: decisions go
/// on, and taking every replica out would stop them.
async fn health(State(shared): App) -> (StatusCode, String) {
    let (status, mut text) = match shared.health.complaint().await {
        None => (StatusCode::OK, "OK".to_owned()),
        Some(complaint) => (StatusCode::SERVICE_UNAVAILABLE, complaint.into()),
    };
    text.extend(
        shared
            .limiter
            .stores
            .backend
            .trouble()
            .map(|trouble| format!("\nstore: {trouble}")),
    );
    text.extend(
        shared
            .health
            .failures()
            .iter()
            .map(|failure| format!("\n{failure}")),
    );
    text.extend(
        shared
            .reloader
            .status()
            .error
            .map(|_| "\npolicy: the latest one was refused"),
    );
    (status, text)
}

async fn metrics(State(shared): App) -> Reply {
    shared.limiter.metrics.set(
        "weir_connections",
        &[("protocol", "grpc")],
        shared.grpc_connections.len(),
    );
    shared.limiter.metrics.set(
        "weir_connections",
        &[("protocol", "http")],
        shared.http_connections.len(),
    );
    let text = run_blocking(move || crate::limiter::metrics::render(&shared.limiter)).await?;
    Ok((
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        text,
    )
        .into_response())
}

/// The policy's headers are also set on the response, where Envoy's Lua can read them.
async fn settle(State(shared): App, body: Body) -> Reply {
    let settled = super::messages::v1::settle(
        &shared.limiter,
        &read_message("weir.v1.SettleRequest", body).await?,
    )
    .await?;
    let header = |(name, value): (&String, &String)| {
        Some((HeaderName::try_from(name).ok()?, value.try_into().ok()?))
    };
    let headers: HeaderMap = settled.headers.iter().filter_map(header).collect();
    let status = match settled.result() {
        v1::SettleResult::Accepted => StatusCode::OK,
        v1::SettleResult::Replayed => StatusCode::CONFLICT,
        _ => StatusCode::BAD_REQUEST,
    };
    Ok((status, headers, Json(v1_json("SettleResponse", &settled))).into_response())
}

fn private_json(body: String) -> Response {
    (
        [
            (CONTENT_TYPE, "application/json"),
            (CACHE_CONTROL, "no-store"),
        ],
        body,
    )
        .into_response()
}

async fn usage(State(shared): App, Query(mut query): Query<Vec<(String, String)>>) -> Reply {
    // Only the first is the domain, since an attribute may have that name too.
    let position = query.iter().position(|(name, _)| name == "domain");
    let (_, domain) =
        query.remove(position.ok_or_else(|| Status::invalid_argument("the query needs `domain`"))?);
    let request = Request::new(
        &domain,
        query.iter().map(|(name, value)| (&**name, &**value)),
    );
    rls::check(&request).map_err(|status| Status::invalid_argument(status.message()))?;
    let usage = crate::usage::look_up(&shared.limiter, &request).await?;
    Ok(private_json(
        v1_json("Usage", &usage_message(usage)).to_string(),
    ))
}

async fn own_usage(State(shared): App, headers: HeaderMap) -> Reply {
    let token = headers
        .get(USAGE_HEADER)
        .map(|token| token.as_bytes())
        .unwrap_or_default();
    // This answer reaches the API's client, who is not to learn where Redis is.
    let hide = |status: Status| match status {
        status if status.code() == Code::PermissionDenied => status,
        _ => Status::unavailable("the usage cannot be read right now"),
    };
    Ok(private_json(shared.own_usage(token).await.map_err(hide)?))
}
