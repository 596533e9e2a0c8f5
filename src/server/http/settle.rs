//! `POST /v1/settle`.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Status;

use super::json::{App, Reply, read_message};
use crate::proto::{v1, v1_json};
use crate::server::messages;

/// Answers a `SettleRequest` with a `SettleResponse`, both as JSON.
pub async fn settle(State(shared): App, body: Body) -> Reply {
    let request = read_message("weir.v1.SettleRequest", body)
        .await
        .map_err(with_hint)?;
    let settled = messages::v1::settle(&shared.limiter, &request).await?;
    // The policy's headers are also set on the response, where Envoy's Lua can read them.
    let mut headers = HeaderMap::new();
    for (name, value) in &settled.headers {
        if let Ok(name) = HeaderName::try_from(name)
            && let Ok(value) = HeaderValue::try_from(value)
        {
            headers.append(name, value);
        }
    }
    let status = match settled.result() {
        v1::SettleResult::Accepted => StatusCode::OK,
        v1::SettleResult::Replayed => StatusCode::CONFLICT,
        _ => StatusCode::BAD_REQUEST,
    };
    Ok((status, headers, Json(v1_json("SettleResponse", &settled))).into_response())
}

/// Adds a hint to the error for a fraction among the measures, which does not name its field.
fn with_hint(error: Status) -> Status {
    let message = error.message();
    if !message.contains("integer") && !message.contains("digit") {
        return error;
    }
    let hint =
        "`measures` takes whole numbers, and `decimal_measures` takes strings such as \"0.5\"";
    Status::invalid_argument(format!("{message}; {hint}"))
}
