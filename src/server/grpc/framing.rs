//! gRPC's framing, for the methods that are served without tonic.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tonic::Status;
use tonic::metadata::MetadataValue;

/// A frame is a message after a prefix of this many bytes: one that says whether the message is
/// compressed, and four for its length.
pub const PREFIX: usize = 5;
static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// The length of a frame's message, or `None` while its prefix is incomplete. Fails if the message
/// is compressed, or has more than `most` bytes.
pub fn declared_length(frame: &[u8], most: usize) -> Result<Option<usize>, Status> {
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
    if length > most {
        return Err(Status::resource_exhausted(format!(
            "the message has {length} bytes; the limit is {most}"
        )));
    }
    Ok(Some(length))
}

/// A frame with a blank prefix, and room for a message of `capacity` bytes to be appended.
pub fn blank_frame(capacity: usize) -> Vec<u8> {
    let mut frame = Vec::with_capacity(PREFIX + capacity);
    frame.extend([0; PREFIX]);
    frame
}

/// Fills in the prefix of a [`blank_frame`] that has its message.
pub fn finish_frame(frame: &mut [u8]) {
    let length = (frame.len() - PREFIX) as u32;
    frame[1..PREFIX].copy_from_slice(&length.to_be_bytes());
}

/// The head of a response. `headers` are the request's, and are wanted only for their memory, which
/// saves an allocation.
pub fn response_head(mut headers: HeaderMap) -> Response<()> {
    headers.clear();
    headers.insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static("application/grpc") },
    );
    let mut response = Response::new(());
    *response.headers_mut() = headers;
    response
}

/// The trailers that end a call with the status OK.
pub fn success() -> HeaderMap {
    let mut trailers = HeaderMap::with_capacity(1);
    trailers.insert(&GRPC_STATUS, const { HeaderValue::from_static("0") });
    trailers
}

/// The trailers that end a call with an error.
pub fn failure(status: Status) -> HeaderMap {
    let (head, ()) = status.into_http().into_parts();
    head.headers
}
