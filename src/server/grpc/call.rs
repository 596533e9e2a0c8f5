//! One gRPC call, and what can be told about its caller.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, HeaderValue};
use tonic::Status;

use super::link::Link;

/// A call as `h2` hands it over. Its headers have arrived, but its messages may not have.
pub struct Call {
    pub request: http::Request<RecvStream>,
    pub respond: SendResponse<Bytes>,
    pub link: Arc<Link>,
}

/// What a method that tonic serves returns.
pub type Answer<T> = Result<tonic::Response<T>, Status>;

/// Whether the caller has already given up on the call. This does not wait.
pub fn is_cancelled(respond: &mut SendResponse<Bytes>) -> bool {
    respond
        .poll_reset(&mut Context::from_waker(Waker::noop()))
        .is_ready()
}

/// Sends `data` once the peer has room, so that nothing piles up for a stalled reader.
pub async fn send_when_ready(stream: &mut SendStream<Bytes>, data: Bytes) -> Result<(), h2::Error> {
    // Room for one byte shows that the peer is reading. `h2` holds on to what does not fit.
    stream.reserve_capacity(1);
    while stream.capacity() == 0 {
        poll_fn(|context| stream.poll_capacity(context))
            .await
            .ok_or(Reason::CANCEL)??;
    }
    stream.send_data(data, false)
}

/// How long the caller will wait, if it has said.
pub fn deadline(headers: &HeaderMap) -> Option<Duration> {
    duration(headers.get("grpc-timeout")?)
}

/// Reads a length of time as gRPC writes it: a number and a unit, as in `20m`.
pub fn duration(text: &HeaderValue) -> Option<Duration> {
    let (unit, digits) = text.as_bytes().split_last()?;
    let nanoseconds_per_unit = match unit {
        b'H' => 3_600_000_000_000,
        b'M' => 60_000_000_000,
        b'S' => 1_000_000_000,
        b'm' => 1_000_000,
        b'u' => 1_000,
        b'n' => 1,
        _ => return None,
    };
    let count: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    Some(Duration::from_nanos(
        count.saturating_mul(nanoseconds_per_unit),
    ))
}
