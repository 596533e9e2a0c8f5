//! Carries a call between `h2` and tonic's services.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Response};
use http_body::{Body as _, Frame};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep_until};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use super::call::{self, Call, is_cancelled, send_when_ready};
use super::framing;
use super::link::Link;
use crate::engine::Caller;
use crate::server::shared::Shared;

const HEALTH_WATCH: &str = "/grpc.health.v1.Health/Watch";

/// The caller of a method that tonic serves. Each request has one among its extensions.
#[derive(Clone)]
pub struct BridgedCaller {
    respond: Arc<Mutex<SendResponse<Bytes>>>,
    pub link: Arc<Link>,
}

impl Caller for BridgedCaller {
    async fn has_left(&mut self) -> bool {
        self.link.has_closed().await || is_cancelled(&mut self.respond.lock())
    }
}

/// What the caller sends, as a body that tonic can read.
struct Incoming(RecvStream);

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(chunk) = ready!(self.0.poll_data(context)) else {
            return Poll::Ready(None);
        };
        let chunk = chunk?;
        // This lets the caller send as much again.
        self.0.flow_control().release_capacity(chunk.len())?;
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }
}

/// When a response is ended early, if it is still being sent.
enum Cutoff {
    /// When the server starts to drain.
    Shutdown,
    /// When the caller stops waiting.
    Deadline(Instant),
    Never,
}

impl Cutoff {
    fn of(request: &http::Request<RecvStream>) -> Self {
        // A health watch never ends by itself, and would hold up the shutdown.
        if request.uri().path() == HEALTH_WATCH {
            return Self::Shutdown;
        }
        call::deadline(request.headers())
            .and_then(|wait| Instant::now().checked_add(wait))
            .map_or(Self::Never, Self::Deadline)
    }

    /// Waits for the cutoff, and returns the trailers that tell the caller of it.
    async fn reached(self, shared: &Shared) -> HeaderMap {
        let status = match self {
            Self::Shutdown => {
                shared.draining.cancelled().await;
                Status::unavailable("shutting down")
            }
            Self::Deadline(time) => {
                sleep_until(time).await;
                Status::deadline_exceeded("")
            }
            Self::Never => pending().await,
        };
        framing::failure(status)
    }
}

/// Has tonic answer the call, and sends its response to the caller.
pub async fn forward(call: Call, routes: Routes, shared: Arc<Shared>) {
    let Call {
        mut request,
        respond,
        link,
    } = call;
    let cutoff = Cutoff::of(&request);
    let respond = Arc::new(Mutex::new(respond));
    request.extensions_mut().insert(BridgedCaller {
        respond: respond.clone(),
        link,
    });
    // Not cancelled if the caller leaves: a charge across Redis slots must finish or be undone.
    let Ok(response) = routes.oneshot(request.map(Incoming)).await;
    let (head, body) = response.into_parts();
    // An error has no body, since its status is in the headers.
    let is_empty = body.is_end_stream();
    let head = Response::from_parts(head, ());
    let Ok(mut stream) = respond.lock().send_response(head, is_empty) else {
        return;
    };
    if is_empty {
        return;
    }
    let trailers = tokio::select! {
        biased;
        trailers = send_body(body, &mut stream) => trailers,
        trailers = cutoff.reached(&shared) => Ok(trailers),
    };
    let ended = trailers.and_then(|trailers| stream.send_trailers(trailers));
    if ended.is_err() {
        stream.send_reset(Reason::CANCEL);
    }
}

/// Asks for the next piece only when the peer has room, so that nothing piles up for a stalled
/// reader. Returns the trailers.
async fn send_body(mut body: Body, stream: &mut SendStream<Bytes>) -> Result<HeaderMap, h2::Error> {
    loop {
        let next = tokio::select! {
            biased;
            // This comes first, so that no further batch is decided for a caller that has left.
            reset = poll_fn(|context| stream.poll_reset(context)) => return Err(reset?.into()),
            next = body.frame() => next,
        };
        // A gRPC body ends with trailers, so one that just stops is broken too.
        let Some(Ok(frame)) = next else {
            return Err(Reason::INTERNAL_ERROR.into());
        };
        let data = match frame.into_data() {
            Ok(data) => data,
            Err(trailers) => return Ok(trailers.into_trailers().unwrap_or_default()),
        };
        send_when_ready(stream, data).await?;
        // A stream that always has more must not keep the thread from its other calls.
        yield_now().await;
    }
}
