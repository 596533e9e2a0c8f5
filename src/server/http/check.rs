//! `/v1/check/DOMAIN`, which nginx, Caddy and Traefik ask before they pass a request on.

use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Status;

use super::json::{App, Reply};
use crate::engine::{Body, Decision, Entry, Http, Request};
use crate::server::shared::Shared;

/// nginx takes only 401 and 403 for a refusal, and drops its body. With this header a refusal is a
/// 403, and has its real status and body in two headers.
const WRAP_HEADER: &str = "x-weir-wrap-refusals";

/// Decides on the request that the headers describe, and reads no `trusted_header`.
pub async fn check(State(shared): App, Path(domain): Path<String>, headers: HeaderMap) -> Reply {
    decide(&shared, &domain, &headers, false).await
}

/// As [`check`], for a proxy that sets or removes every `trusted_header` itself.
pub async fn check_trusted(
    State(shared): App,
    Path(domain): Path<String>,
    headers: HeaderMap,
) -> Reply {
    decide(&shared, &domain, &headers, true).await
}

async fn decide(shared: &Shared, domain: &str, headers: &HeaderMap, is_trusted: bool) -> Reply {
    let span = shared.trace("/v1/check", headers);
    let Some(http) = forwarded_request(headers, is_trusted) else {
        let message = "the proxy must send X-Forwarded-Method and X-Forwarded-Uri";
        return Err(Status::invalid_argument(message).into());
    };
    let request = Request {
        http: Some(http.into()),
        // These proxies ask once, and never say when the response has ended.
        is_never_settled: true,
        ..Request::new(domain, [])
    };
    let decision = shared.decide(&request, span.as_ref()).await;
    Ok(respond(decision, headers.contains_key(WRAP_HEADER)))
}

/// The client's request, as the proxy's headers describe it. `None` without its method or target.
fn forwarded_request(headers: &HeaderMap, is_trusted: bool) -> Option<Http<'_>> {
    let method = last_value(headers, "x-forwarded-method")?;
    let target = last_value(headers, "x-forwarded-uri")?;
    // The proxy adds the last address. The client may have written any before it.
    let addresses = last_value(headers, "x-forwarded-for").unwrap_or_default();
    let remote_address = addresses.rsplit(|byte| *byte == b',').next();

    // This call's `Host` names Weir. The one that the client sent is in `X-Forwarded-Host`.
    let mut client_headers: Vec<Entry<'_>> = Vec::new();
    for (name, value) in headers {
        if name != "host" {
            client_headers.push((name.as_ref(), value.as_bytes()));
        }
    }
    if let Some(host) = last_value(headers, "x-forwarded-host") {
        client_headers.push((b"host", host));
    }
    Some(Http {
        method,
        target,
        remote_address: remote_address.unwrap_or_default(),
        headers: client_headers,
        is_trusted,
        body: Body::Unseen,
    })
}

/// The proxy's own value of a header. It is the last, since a client's may stand before it.
fn last_value<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h [u8]> {
    let last = headers.get_all(name).iter().next_back();
    last.map(HeaderValue::as_bytes)
}

/// A 200 to let the request through, or else the refusal. For `is_wrapped` see [`WRAP_HEADER`].
fn respond(mut decision: Decision, is_wrapped: bool) -> Response {
    // A policy may refuse with a 200, but these proxies would then let the request through.
    if !decision.is_allowed() && decision.status == 200 {
        decision.status = 429;
    }
    let status = if decision.is_allowed() {
        StatusCode::OK
    } else if is_wrapped {
        let body = ascii_json(&std::mem::take(&mut decision.body));
        decision.add_header("x-weir-status", decision.status.to_string());
        decision.add_header("x-weir-body", body);
        StatusCode::FORBIDDEN
    } else {
        StatusCode::from_u16(decision.status).unwrap_or(StatusCode::FORBIDDEN)
    };
    let for_client = decision
        .headers
        .iter()
        .map(|(name, value)| (&**name, &**value));
    let mut headers = HeaderMap::new();
    for (name, value) in for_client.chain(decision.request_headers()) {
        if let Ok(name) = HeaderName::try_from(name)
            && let Ok(value) = HeaderValue::try_from(value)
        {
            headers.append(name, value);
        }
    }
    (status, headers, decision.body).into_response()
}

/// The same JSON with everything but printable ASCII escaped, so that it fits in a header.
fn ascii_json(json: &str) -> String {
    let mut ascii = String::new();
    // JSON's escapes are of UTF-16 units, so a character may take two.
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => ascii.push(byte.into()),
            _ => ascii += &format!("\\u{unit:04x}"),
        }
    }
    ascii
}
