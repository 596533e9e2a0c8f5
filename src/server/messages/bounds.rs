//! How large a message and a request may be.

use tonic::Status;

use crate::engine::Request;

/// The most bytes in a message of Weir's own gRPC services, or in an HTTP body.
pub const LARGEST_MESSAGE: usize = 1 << 20;
/// The most bytes in the message of a `ShouldRateLimit` call over gRPC.
pub const LARGEST_RATE_LIMIT_REQUEST: usize = 4 << 20;

/// Envoy Gateway sends a descriptor for each of up to 256 rules, and a client's headers in each.
const MOST_DESCRIPTORS: usize = 1024;
const MOST_ENTRIES: usize = 32_768;

/// Fails if a request has no domain or is too large. These are errors and not refusals, because
/// only an operator can cause them, never the API's client.
pub fn check_request(request: &Request<'_>) -> Result<(), Status> {
    if request.domain.is_empty() {
        return Err(Status::invalid_argument("the domain is empty"));
    }
    if is_oversized(request) {
        return Err(Status::resource_exhausted(format!(
            "a request has at most {MOST_DESCRIPTORS} descriptors and {MOST_ENTRIES} entries"
        )));
    }
    Ok(())
}

/// Whether [`check_request`] will find the request too large. Reading stops as soon as this holds,
/// so that a message of many tiny fields cannot take much memory.
pub(super) fn is_oversized(request: &Request<'_>) -> bool {
    request.descriptors.len() > MOST_DESCRIPTORS || request.entries.len() > MOST_ENTRIES
}
