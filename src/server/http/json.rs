//! What the routes share: reading a body, and answering with JSON or an error.

use std::sync::Arc;

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use serde_json::json;
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::net::io::READ_TIMEOUT;
use crate::proto;
use crate::server::messages::bounds::LARGEST_MESSAGE;
use crate::server::shared::Shared;

/// The argument through which a route gets the server's state.
pub type App = State<Arc<Shared>>;
/// What a route returns.
pub type Reply = Result<Response, Failure>;

/// A gRPC status, sent as the HTTP status that means the same.
pub struct Failure(Status);

impl<E: Into<Status>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.code() {
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::DeadlineExceeded => StatusCode::REQUEST_TIMEOUT,
            Code::OutOfRange => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, Json(json!({ "error": self.0.message() }))).into_response()
    }
}

/// A response with a JSON body about a subject's usage, which no cache may keep.
pub fn private_json(body: String) -> Response {
    let headers = [
        (CONTENT_TYPE, "application/json"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

/// Reads a body that holds the message `name` as JSON, and returns the message encoded as protobuf.
pub async fn read_json(name: &str, body: Body) -> Result<Vec<u8>, Status> {
    let Ok(read) = timeout(READ_TIMEOUT, to_bytes(body, LARGEST_MESSAGE)).await else {
        return Err(Status::deadline_exceeded("the body did not arrive in time"));
    };
    let Ok(json) = read else {
        return Err(Status::out_of_range(format!(
            "the body is cut short or larger than {LARGEST_MESSAGE} bytes"
        )));
    };
    proto::from_json(name, &json).map_err(Status::invalid_argument)
}

/// As [`read_json`], but returns the message's generated type.
pub async fn read_message<M: prost::Message + Default>(
    name: &str,
    body: Body,
) -> Result<M, Status> {
    let encoded = read_json(name, body).await?;
    M::decode(encoded.as_slice()).map_err(|error| Status::invalid_argument(error.to_string()))
}
