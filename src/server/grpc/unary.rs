//! `ShouldRateLimit`, which is served without tonic.
//!
//! Sending fails only if the caller has gone, so those errors are ignored here.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::timeout;
use tonic::Status;

use super::call::{Call, deadline, is_cancelled};
use super::framing::{self, PREFIX};
use super::link::Link;
use crate::engine::Caller;
use crate::net::io::READ_TIMEOUT;
use crate::server::messages::bounds::LARGEST_RATE_LIMIT_REQUEST;
use crate::server::messages::rls;
use crate::server::shared::Shared;

/// The method's path. Without its first slash, this is also the name of its span.
pub const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

/// The bytes that are set aside for a reply at first.
const REPLY_CAPACITY: usize = 512;

/// The caller of one call.
struct UnaryCaller<'c> {
    respond: &'c mut SendResponse<Bytes>,
    link: &'c Link,
}

impl Caller for UnaryCaller<'_> {
    async fn has_left(&mut self) -> bool {
        self.link.has_closed().await || is_cancelled(self.respond)
    }
}

/// Reads the call's message, and sends the answer.
pub async fn should_rate_limit(call: Call, shared: Arc<Shared>) {
    let Call {
        request,
        mut respond,
        link,
    } = call;
    let (head, mut body) = request.into_parts();
    if let Some(status) = http_error(&head) {
        let mut response = Response::new(());
        *response.status_mut() = status;
        let _ = respond.send_response(response, true);
        return;
    }
    let span = shared.trace(&SHOULD_RATE_LIMIT[1..], &head.headers);
    let mut reply = framing::blank_frame(REPLY_CAPACITY);
    let waits_for = deadline(&head.headers);
    let answered = match read_frame(&mut body, &head.headers).await {
        Ok(frame) => {
            let mut caller = UnaryCaller {
                respond: &mut respond,
                link: &link,
            };
            rls::answer(
                &shared.limiter,
                &frame[PREFIX..],
                waits_for,
                span.as_ref(),
                &mut caller,
                &mut reply,
            )
            .await
        }
        Err(status) => Err(status),
    };
    if let Err(status) = answered {
        rls::count_error(&shared.limiter, &status);
        if let Some(span) = span {
            span.fail(status.message());
        }
        let _ = respond.send_response(status.into_http(), true);
        return;
    }
    let _ = send_reply(&mut respond, reply, head.headers);
}

/// The HTTP status with which to turn away a request that is not a gRPC call.
fn http_error(head: &Parts) -> Option<StatusCode> {
    let is_grpc = head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    if !is_grpc {
        Some(StatusCode::UNSUPPORTED_MEDIA_TYPE)
    } else if head.method != Method::POST {
        Some(StatusCode::METHOD_NOT_ALLOWED)
    } else {
        None
    }
}

/// Sends a frame whose prefix is still blank, and ends the call with the status OK. `headers` are
/// the request's.
fn send_reply(
    respond: &mut SendResponse<Bytes>,
    mut frame: Vec<u8>,
    headers: HeaderMap,
) -> Result<(), h2::Error> {
    framing::finish_frame(&mut frame);
    let mut stream = respond.send_response(framing::response_head(headers), false)?;
    stream.send_data(frame.into(), false)?;
    stream.send_trailers(framing::success())
}

/// The call's one message, with its prefix.
async fn read_frame(body: &mut RecvStream, headers: &HeaderMap) -> Result<Bytes, Status> {
    // The whole frame has usually arrived already, and then needs neither a copy nor a timer.
    let first = match body.poll_data(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Some(Ok(chunk))) => chunk,
        _ => Bytes::new(),
    };
    // Dropping the stream gives its window back, so a whole message needs no release.
    if body.is_end_stream() && declared_length(&first)? == Some(first.len()) {
        return Ok(first);
    }
    let longest_wait = deadline(headers).unwrap_or(READ_TIMEOUT).min(READ_TIMEOUT);
    // Boxed, so that the future of every other call need not have room for the timer.
    let rest = Box::pin(timeout(longest_wait, read_in_pieces(first, body)));
    rest.await
        .map_err(|_| Status::deadline_exceeded("the message did not arrive in time"))?
}

/// Joins `chunk` and the rest of the body into one frame.
async fn read_in_pieces(mut chunk: Bytes, body: &mut RecvStream) -> Result<Bytes, Status> {
    let mut frame = BytesMut::new();
    loop {
        // A message may be larger than the stream's window, and then the client waits for this.
        let _ = body.flow_control().release_capacity(chunk.len());
        frame.extend_from_slice(&chunk);
        let length = declared_length(&frame)?;
        if length.is_some_and(|length| frame.len() > length) {
            return Err(Status::invalid_argument("a call has one message"));
        }
        chunk = match body.data().await {
            Some(next) => next.map_err(|_| Status::cancelled("the stream was reset"))?,
            None if length == Some(frame.len()) => return Ok(frame.freeze()),
            None => return Err(Status::invalid_argument("the message is cut short")),
        };
    }
}

/// The length of the whole frame, or `None` while its prefix is incomplete. Fails if the message
/// is compressed or too large.
fn declared_length(frame: &[u8]) -> Result<Option<usize>, Status> {
    let length = framing::declared_length(frame, LARGEST_RATE_LIMIT_REQUEST)?;
    Ok(length.map(|length| PREFIX + length))
}
