//! gRPC's framing for `ShouldRateLimit`, the one method that is served without tonic.
//!
//! Sending fails only if the caller has gone, so those errors are ignored here.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use tokio::time::timeout;
use tonic::Status;
use tonic::metadata::MetadataValue;

use super::call::{Call, deadline, is_cancelled};
use crate::net::io::READ_TIMEOUT;
use crate::server::messages::bounds::LARGEST_RATE_LIMIT_REQUEST;
use crate::server::messages::rls;
use crate::server::shared::Shared;

/// The method's path. Without its first slash, this is also the name of its span.
pub const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

/// A frame is a message after a prefix of this many bytes: one that says whether the message is
/// compressed, and four for its length.
const PREFIX: usize = 5;
/// The bytes that are set aside for a reply at first.
const REPLY_CAPACITY: usize = 512;
static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// Reads the call's message, and sends the answer.
pub async fn should_rate_limit(call: Call, shared: Arc<Shared>) {
    let Call {
        request,
        mut respond,
    } = call;
    let (head, mut body) = request.into_parts();
    if let Some(status) = http_error(&head) {
        let mut response = Response::new(());
        *response.status_mut() = status;
        let _ = respond.send_response(response, true);
        return;
    }
    let span = shared.trace(&SHOULD_RATE_LIMIT[1..], &head.headers);
    // The prefix is filled in when the length of the message is known.
    let mut reply = Vec::with_capacity(REPLY_CAPACITY);
    reply.extend([0; PREFIX]);
    let waits_for = deadline(&head.headers);
    let answered = match read_frame(&mut body, &head.headers).await {
        Ok(frame) => {
            let message = &frame[PREFIX..];
            // Nobody waits for this decision, so it must not be charged. A settlement still counts.
            if is_cancelled(&mut respond) && !rls::is_settlement(message) {
                Err(Status::cancelled("the caller has left"))
            } else {
                rls::answer(
                    &shared.limiter,
                    message,
                    waits_for,
                    span.as_ref(),
                    &mut reply,
                )
                .await
            }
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
/// the request's, and are wanted only for their memory, which saves an allocation.
fn send_reply(
    respond: &mut SendResponse<Bytes>,
    mut frame: Vec<u8>,
    mut headers: HeaderMap,
) -> Result<(), h2::Error> {
    let length = (frame.len() - PREFIX) as u32;
    frame[1..PREFIX].copy_from_slice(&length.to_be_bytes());

    headers.clear();
    headers.insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static("application/grpc") },
    );
    let mut response = Response::new(());
    *response.headers_mut() = headers;

    let mut trailers = HeaderMap::with_capacity(1);
    trailers.insert(&GRPC_STATUS, const { HeaderValue::from_static("0") });

    let mut stream = respond.send_response(response, false)?;
    stream.send_data(frame.into(), false)?;
    stream.send_trailers(trailers)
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
    let Some([is_compressed, length @ ..]) = frame.first_chunk::<PREFIX>() else {
        return Ok(None);
    };
    if *is_compressed != 0 {
        let mut status = Status::unimplemented("compressed messages are not supported");
        let uncompressed = MetadataValue::from_static("identity");
        status
            .metadata_mut()
            .insert("grpc-accept-encoding", uncompressed);
        return Err(status);
    }
    let length = u32::from_be_bytes(*length) as usize;
    if length > LARGEST_RATE_LIMIT_REQUEST {
        return Err(Status::resource_exhausted(format!(
            "the message has {length} bytes; the limit is {LARGEST_RATE_LIMIT_REQUEST}"
        )));
    }
    Ok(Some(PREFIX + length))
}
