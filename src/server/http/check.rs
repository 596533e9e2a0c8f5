//! `/v1/check/DOMAIN`, which nginx, Caddy and Traefik ask before they pass a request on.

use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Status;

use super::json::{App, Reply};
use crate::engine::{Body, Decision, Http, Request};
use crate::server::shared::Shared;

/// nginx takes only 401 and 403 for a refusal, and drops its body. With this header a refusal is a
/// 403, and has its real status and body in two headers.
const WRAP_HEADER: &str = "x-weir-wrap-refusals";

pub async fn check(State(shared): App, Path(domain): Path<String>, headers: HeaderMap) -> Reply {
    decide(&shared, &domain, &headers, false).await
}

/// For a proxy that sets or removes every `trusted_header` itself.
pub async fn check_trusted(
    State(shared): App,
    Path(domain): Path<String>,
    headers: HeaderMap,
) -> Reply {
    decide(&shared, &domain, &headers, true).await
}

async fn decide(shared: &Shared, domain: &str, headers: &HeaderMap, is_trusted: bool) -> Reply {
    let span = shared.trace("/v1/check", headers);
    // The proxy's own value is the last, wherever a client's may stand before it.
    let forwarded = |name: &str| {
        headers
            .get_all(name)
            .iter()
            .next_back()
            .map(HeaderValue::as_bytes)
    };
    let (Some(method), Some(target)) = (
        forwarded("x-forwarded-method"),
        forwarded("x-forwarded-uri"),
    ) else {
        return Err(Status::invalid_argument(
            "the proxy must send X-Forwarded-Method and X-Forwarded-Uri",
        )
        .into());
    };
    let addresses = forwarded("x-forwarded-for").unwrap_or_default();
    let own = headers
        .iter()
        .filter(|(name, _)| *name != "host")
        .map(|(name, value)| (name.as_ref(), value.as_bytes()));
    let http = Http {
        method,
        target,
        remote_address: addresses
            .rsplit(|byte| *byte == b',')
            .next()
            .unwrap_or_default(),
        headers: own
            .chain(forwarded("x-forwarded-host").map(|host| (&b"host"[..], host)))
            .collect(),
        is_trusted,
        body: Body::Unseen,
    };
    let request = Request {
        http: Some(http.into()),
        is_never_settled: true,
        ..Request::new(domain, [])
    };
    let decision = shared.decide(&request, span.as_ref()).await;
    Ok(respond(decision, headers.contains_key(WRAP_HEADER)))
}

fn respond(mut decision: Decision, is_wrapped: bool) -> Response {
    // These proxies take a 200 for leave to go on.
    if !decision.is_allowed() && decision.status == 200 {
        decision.status = 429;
    }
    let mut status = StatusCode::from_u16(decision.status).unwrap_or(StatusCode::FORBIDDEN);
    if decision.is_allowed() {
        status = StatusCode::OK;
    } else if is_wrapped {
        status = StatusCode::FORBIDDEN;
        let body = ascii_json(&std::mem::take(&mut decision.body));
        decision.add_header("x-weir-status", decision.status.to_string());
        decision.add_header("x-weir-body", body);
    }
    let all = decision
        .headers
        .iter()
        .map(|(name, value)| (&**name, &**value))
        .chain(decision.request_headers());
    let header = |(name, value): (&str, &str)| {
        Some((HeaderName::try_from(name).ok()?, value.try_into().ok()?))
    };
    let headers: HeaderMap = all.filter_map(header).collect();
    (status, headers, decision.body).into_response()
}

/// The same JSON, fit for a header.
fn ascii_json(json: &str) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') => char::from(byte).into(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(escape).collect()
}
