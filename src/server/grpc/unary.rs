//! gRPC's framing for the one method that is served directly.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use tonic::Status;

use super::{Call, SHOULD_RATE_LIMIT};
use crate::net::io::READ_TIMEOUT;
use crate::server::messages::rls;
use crate::server::messages::rls::LARGEST_CALL;
use crate::server::shared::Shared;

/// A flag for compression, and the message's length.
const PREFIX: usize = 5;
static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

pub async fn should_rate_limit((request, mut respond): Call, shared: Arc<Shared>) {
    let (head, mut body) = request.into_parts();
    let is_grpc = head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    let mut response = Response::new(());
    if !is_grpc || head.method != Method::POST {
        *response.status_mut() = if is_grpc {
            StatusCode::METHOD_NOT_ALLOWED
        } else {
            StatusCode::UNSUPPORTED_MEDIA_TYPE
        };
        let _ = respond.send_response(response, true);
        return;
    }
    let span = shared.trace(&SHOULD_RATE_LIMIT[1..], &head.headers);
    let mut reply = Vec::with_capacity(512);
    reply.extend([0; PREFIX]);
    let waits_for = deadline(&head.headers);
    let answered = match read_message(&mut body, &head.headers).await {
        // Nobody waits for this decision, so it must not be charged. A settlement still counts.
        Ok(message) if is_cancelled(&mut respond) && !rls::is_settlement(&message[PREFIX..]) => {
            Err(Status::cancelled("the caller has left"))
        }
        Ok(message) => rls::answer(
            &shared.limiter,
            &message[PREFIX..],
            waits_for,
            span.as_ref(),
            &mut reply,
        )
        .await
        .map(drop),
        Err(status) => Err(status),
    };
    // Sending fails only if the caller has gone.
    if let Err(status) = answered {
        rls::count_error(&shared.limiter, &status);
        span.inspect(|span| span.fail(status.message()));
        let _ = respond.send_response(status.into_http(), true);
        return;
    }
    let length = (reply.len() - PREFIX) as u32;
    reply[1..PREFIX].copy_from_slice(&length.to_be_bytes());
    // The request's map already has the memory.
    *response.headers_mut() = head.headers;
    response.headers_mut().clear();
    response.headers_mut().insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static("application/grpc") },
    );
    let mut trailers = HeaderMap::with_capacity(1);
    trailers.insert(&GRPC_STATUS, const { HeaderValue::from_static("0") });
    let _ = respond
        .send_response(response, false)
        .and_then(|mut stream| {
            stream.send_data(reply.into(), false)?;
            stream.send_trailers(trailers)
        });
}

pub fn is_cancelled(respond: &mut SendResponse<Bytes>) -> bool {
    respond
        .poll_reset(&mut Context::from_waker(Waker::noop()))
        .is_ready()
}

/// The call's one message, with its prefix.
async fn read_message(body: &mut RecvStream, headers: &HeaderMap) -> Result<Bytes, Status> {
    let first = match body.poll_data(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Some(Ok(chunk))) => chunk,
        _ => Bytes::new(),
    };
    // Dropping the stream gives its window back, so a whole message needs no release.
    if body.is_end_stream() && declared_length(&first)? == Some(first.len()) {
        return Ok(first);
    }
    let timeout = deadline(headers).map_or(READ_TIMEOUT, |deadline| deadline.min(READ_TIMEOUT));
    let rest = Box::pin(tokio::time::timeout(timeout, read_in_pieces(first, body)));
    rest.await
        .map_err(|_| Status::deadline_exceeded("the message did not arrive in time"))?
}

async fn read_in_pieces(mut chunk: Bytes, body: &mut RecvStream) -> Result<Bytes, Status> {
    let mut message = BytesMut::new();
    loop {
        let _ = body.flow_control().release_capacity(chunk.len());
        message.extend_from_slice(&chunk);
        let length = declared_length(&message)?;
        if length.is_some_and(|length| message.len() > length) {
            return Err(Status::invalid_argument("a call has one message"));
        }
        chunk = match body.data().await {
            Some(next) => next.map_err(|_| Status::cancelled("the stream was reset"))?,
            None if length == Some(message.len()) => return Ok(message.freeze()),
            None => return Err(Status::invalid_argument("the message is cut short")),
        };
    }
}

/// The length of the whole frame, once its prefix is there.
fn declared_length(frame: &[u8]) -> Result<Option<usize>, Status> {
    let Some([is_compressed, length @ ..]) = frame.first_chunk::<PREFIX>() else {
        return Ok(None);
    };
    match u32::from_be_bytes(*length) as usize {
        _ if *is_compressed != 0 => {
            let mut status = Status::unimplemented("compressed messages are not supported");
            status.metadata_mut().insert(
                "grpc-accept-encoding",
                tonic::metadata::MetadataValue::from_static("identity"),
            );
            Err(status)
        }
        length if length > LARGEST_CALL => Err(Status::resource_exhausted(format!(
            "the message has {length} bytes; the limit is {LARGEST_CALL}"
        ))),
        length => Ok(Some(PREFIX + length)),
    }
}

pub fn deadline(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = headers.get("grpc-timeout")?.as_bytes().split_last()?;
    let nanoseconds = match unit {
        b'H' => 3_600_000_000_000,
        b'M' => 60_000_000_000,
        b'S' => 1_000_000_000,
        b'm' => 1_000_000,
        b'u' => 1_000,
        b'n' => 1,
        _ => return None,
    };
    Some(Duration::from_nanos(
        str::from_utf8(digits)
            .ok()?
            .parse::<u64>()
            .ok()?
            .saturating_mul(nanoseconds),
    ))
}
