//! What the routes share: reading a body, and answering with an error.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;
use tonic::{Code, Status};

use crate::net::io::READ_TIMEOUT;
use crate::proto;
use crate::server::messages::LARGEST_MESSAGE;
use crate::server::shared::Shared;

pub type App = State<Arc<Shared>>;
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

/// Encodes a body that holds the message `name` as JSON.
pub async fn read_json(name: &str, body: Body) -> Result<Vec<u8>, Status> {
    let body =
        tokio::time::timeout(READ_TIMEOUT, axum::body::to_bytes(body, LARGEST_MESSAGE)).await;
    let body = body.map_err(|_| Status::deadline_exceeded("the body did not arrive in time"))?;
    let body = body.map_err(|_| {
        Status::out_of_range(format!(
            "the body is cut short or larger than {LARGEST_MESSAGE} bytes"
        ))
    })?;
    proto::from_json(name, &body).map_err(Status::invalid_argument)
}

pub async fn read_message<M: prost::Message + Default>(
    name: &str,
    body: Body,
) -> Result<M, Status> {
    M::decode(&*read_json(name, body).await?)
        .map_err(|error| Status::invalid_argument(error.to_string()))
}
