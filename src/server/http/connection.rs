//! Serves one HTTP/1 connection.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::response::Response;
use http::HeaderValue;
use http::header::CONNECTION;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::time::Instant;
use tower::util::MapResponse;

use crate::net::io::Io;
use crate::server::shared::Shared;

/// Longer than the minute after which the generated Envoy configuration closes its side.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// Answers requests until the connection ends.
pub async fn serve(io: Box<dyn Io>, routes: Router, shared: &Shared) {
    let mut builder = Builder::new();
    // hyper's wait for a request's headers includes the idle time before them.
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
    let service = TowerToHyperService::new(routes);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(io), service));
    tokio::select! {
        _ = connection.as_mut() => return,
        () = shared.draining.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    // A request that is under way still gets its response.
    let _ = connection.await;
}
