//! `GET /v1/usage` and `/v1/usage/self`.

use axum::extract::{Query, State};
use http::{HeaderMap, HeaderValue};
use tonic::{Code, Status};

use super::json::{App, Reply, private_json};
use crate::engine::{Request, USAGE_HEADER};
use crate::proto::v1_json;
use crate::server::messages::bounds::check_request;
use crate::server::messages::v1::usage_message;
use crate::usage::look_up;

/// The usage of the subject whose domain and attributes are in the query.
pub async fn usage(State(shared): App, Query(mut query): Query<Vec<(String, String)>>) -> Reply {
    // Only the first is the domain, since an attribute may have that name too.
    let Some(position) = query.iter().position(|(name, _)| name == "domain") else {
        return Err(Status::invalid_argument("the query needs `domain`").into());
    };
    let (_, domain) = query.remove(position);
    let attributes = query
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()));
    let subject = Request::new(&domain, attributes);
    // Every error here is the caller's, but one for too large a request would be sent as a 503.
    check_request(&subject).map_err(|status| Status::invalid_argument(status.message()))?;
    let usage = usage_message(look_up(&shared.limiter, &subject).await?);
    Ok(private_json(v1_json("Usage", &usage).to_string()))
}

/// The usage of one of the API's own clients, whom the token in [`USAGE_HEADER`] names.
pub async fn own_usage(State(shared): App, headers: HeaderMap) -> Reply {
    let token = headers.get(USAGE_HEADER).map(HeaderValue::as_bytes);
    match shared.own_usage(token.unwrap_or_default()).await {
        Ok(body) => Ok(private_json(body)),
        Err(status) if status.code() == Code::PermissionDenied => Err(status.into()),
        // This answer reaches the API's client, who is not to learn where Redis is.
        Err(_) => Err(Status::unavailable("the usage cannot be read right now").into()),
    }
}
