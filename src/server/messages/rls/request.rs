//! Reads a `RateLimitRequest` in place.

use tonic::Status;

use crate::engine::{Descriptor, LimitOverride, Request};
use crate::server::messages::bounds::{check_request, is_oversized};
use crate::server::messages::fields::{
    rate_limit_descriptor, rate_limit_override, rate_limit_request,
};
use crate::server::messages::wire::{Field, Malformed, next_field, read_pair, unwrap_number};

/// Reads a `RateLimitRequest`. The result borrows its texts from `message`.
pub fn decode_request(message: &[u8]) -> Result<Request<'_>, Status> {
    let mut request = Request::default();
    read_request(message, &mut request)
        .map_err(|Malformed| Status::invalid_argument("the message is not a RateLimitRequest"))?;
    check_request(&request)?;
    if request.descriptors.is_empty() {
        return Err(Status::invalid_argument("the request has no descriptors"));
    }
    Ok(request)
}

fn read_request<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    use rate_limit_request::{DESCRIPTORS, DOMAIN, HITS_ADDEND};

    while let Some(field) = next_field(&mut message)? {
        if is_oversized(request) {
            break;
        }
        match field {
            (DOMAIN, Field::Bytes(domain)) => request.domain = domain,
            (DESCRIPTORS, Field::Bytes(descriptor)) => read_descriptor(descriptor, request)?,
            (HITS_ADDEND, Field::Number(hits)) => {
                // The field is a `uint32`, and zero means that it is not set.
                request.hits = match hits as u32 {
                    0 => None,
                    hits => Some(hits.into()),
                };
            }
            _ => {}
        }
    }
    Ok(())
}

/// Adds a `RateLimitDescriptor` to `request`.
fn read_descriptor<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    use rate_limit_descriptor::{ENTRIES, HITS_ADDEND, IS_NEGATIVE_HITS, LIMIT};

    let mut descriptor = Descriptor::default();
    while let Some(field) = next_field(&mut message)? {
        if is_oversized(request) {
            break;
        }
        match field {
            (ENTRIES, Field::Bytes(entry)) => request.entries.push(read_pair(entry)?),
            (LIMIT, Field::Bytes(limit)) => descriptor.limit = Some(read_override(limit)?),
            (HITS_ADDEND, Field::Bytes(hits)) => descriptor.hits = Some(unwrap_number(hits)?),
            (IS_NEGATIVE_HITS, Field::Number(flag)) => descriptor.is_refund = flag != 0,
            _ => {}
        }
    }
    // All descriptors share the request's one list of entries, and each notes where its own end.
    descriptor.end = request.entries.len();
    request.descriptors.push(descriptor);
    Ok(())
}

/// Reads a `RateLimitOverride`.
fn read_override(mut message: &[u8]) -> Result<LimitOverride, Malformed> {
    use rate_limit_override::{REQUESTS_PER_UNIT, UNIT, UNIT_MULTIPLIER};

    let mut limit = LimitOverride::default();
    while let Some(field) = next_field(&mut message)? {
        match field {
            (REQUESTS_PER_UNIT, Field::Number(requests)) => limit.requests = requests as u32,
            (UNIT, Field::Number(unit)) => limit.unit = unit as u32,
            (UNIT_MULTIPLIER, Field::Bytes(multiplier)) => {
                limit.multiplier = unwrap_number(multiplier)? as u32;
            }
            _ => {}
        }
    }
    Ok(limit)
}
