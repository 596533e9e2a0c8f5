//! Carries a call between `h2` and tonic's services.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use super::{Call, unary};
use crate::server::shared::Shared;

struct Incoming(RecvStream);

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let chunk = ready!(self.0.poll_data(cx));
        Poll::Ready(chunk.map(|chunk| {
            let chunk = chunk?;
            self.0.flow_control().release_capacity(chunk.len())?;
            Ok(Frame::data(chunk))
        }))
    }
}

pub async fn forward((request, mut respond): Call, routes: Routes, shared: Arc<Shared>) {
    let deadline = unary::deadline(request.headers())
        .and_then(|span| tokio::time::Instant::now().checked_add(span));
    // A health watch never ends by itself, and would hold up the shutdown.
    let is_health_watch = request.uri().path() == "/grpc.health.v1.Health/Watch";
    // Nobody waits for this decision, so it must not be charged.
    if request.uri().path() == "/weir.v1.Weir/Decide" && unary::is_cancelled(&mut respond) {
        return shared.limiter.metrics.count_refused_request("incomplete");
    }
    // Not cancelled if the caller leaves: a charge across Redis slots must finish or be undone.
    let Ok(response) = routes.oneshot(request.map(Incoming)).await;
    let (head, body) = response.into_parts();
    let is_empty = http_body::Body::is_end_stream(&body);
    let Ok(mut stream) = respond.send_response(Response::from_parts(head, ()), is_empty) else {
        return;
    };
    if is_empty {
        return;
    }
    let cut_off = async {
        match deadline {
            _ if is_health_watch => shared.draining.cancelled().await,
            Some(deadline) => tokio::time::sleep_until(deadline).await,
            None => std::future::pending().await,
        }
    };
    let sent = tokio::select! {
        biased;
        sent = send_body(body, &mut stream) => sent,
        () = cut_off => {
            let status = if is_health_watch { Status::unavailable("shutting down") } else { Status::deadline_exceeded("") };
            Ok(status.into_http::<()>().into_parts().0.headers)
        }
    };
    if sent
        .and_then(|trailers| stream.send_trailers(trailers))
        .is_err()
    {
        stream.send_reset(Reason::CANCEL);
    }
}

/// Asks for the next piece only when the peer has room, so that nothing piles up for a stalled
/// reader. Returns the trailers.
async fn send_body(mut body: Body, stream: &mut SendStream<Bytes>) -> Result<HeaderMap, h2::Error> {
    loop {
        let frame = tokio::select! {
                    biased;
                    // First, so that no further batch is decided for a caller that has left.
        reset = poll_fn(|cx| stream.poll_reset(cx)) => return Err(reset?.into()),
                    frame = body.frame() => frame.and_then(Result::ok).ok_or(Reason::INTERNAL_ERROR)?,
                };
        let data = match frame.into_data() {
            Ok(data) => data,
            Err(trailers) => return Ok(trailers.into_trailers().unwrap_or_default()),
        };
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx))
                .await
                .ok_or(Reason::CANCEL)??;
        }
        stream.send_data(data, false)?;
        // A stream that always has more must not keep the thread from its other calls.
        tokio::task::yield_now().await;
    }
}
