//! One gRPC call, and what can be told about its caller.

use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::HeaderMap;
use tonic::Status;

/// A call as `h2` hands it over. Its headers have arrived, but its messages may not have.
pub struct Call {
    pub request: http::Request<RecvStream>,
    pub respond: SendResponse<Bytes>,
}

/// What a method that tonic serves returns.
pub type Answer<T> = Result<tonic::Response<T>, Status>;

/// Whether the caller has already given up on the call. This does not wait.
pub fn is_cancelled(respond: &mut SendResponse<Bytes>) -> bool {
    respond
        .poll_reset(&mut Context::from_waker(Waker::noop()))
        .is_ready()
}

/// How long the caller will wait. Its `grpc-timeout` header gives a number and a unit, as in `20m`.
pub fn deadline(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = headers.get("grpc-timeout")?.as_bytes().split_last()?;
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
