//! Envoy's `ShouldRateLimit`, from an encoded request to an encoded response.

use std::time::{Duration, Instant};

use prost::Message;
use tonic::{Code, Status};

use super::wire::{
    Field, Malformed, next_field, put_bytes, put_double, put_message, put_number, put_pair,
    read_pair, unwrap_number,
};
use crate::engine::{
    Decision, Descriptor, DescriptorStatus, LimitOverride, Request, ResponseSummary,
};
use crate::limit::{Micros, Millis, UNIT, ceil_seconds};
use crate::limiter::Limiter;
use crate::policy::expr::inputs::LimitStatus;
use crate::ratelimit::metrics::ServiceEvent;
use crate::ratelimit::rate::Unit;
use crate::telemetry::Span;

/// Envoy Gateway sends a descriptor for each of up to 256 rules, and a client's headers in each.
const MOST_DESCRIPTORS: usize = 1024;
const MOST_ENTRIES: usize = 32_768;
pub const LARGEST_CALL: usize = 4 << 20;
const OK: u64 = 1;
const OVER_LIMIT: u64 = 2;

/// Appends the response to `out`, and says whether the request is allowed.
pub async fn answer(
    limiter: &Limiter,
    message: &[u8],
    deadline: Option<Duration>,
    span: Option<&Span>,
    out: &mut Vec<u8>,
) -> Result<bool, Status> {
    let started = Instant::now();
    let mut request = decode_request(message)?;
    request.deadline = deadline;
    let execution = span.map(|span| span.child("ShouldRateLimit Execution"));
    let decision = match ResponseSummary::from_request(&request) {
        Some(summary) => Box::pin(settle(limiter, &summary)).await,
        None => limiter.decide(&request).await,
    };
    span.into_iter()
        .chain(&execution)
        .for_each(|span| decision.describe_in(span, request.domain));
    encode_response(&decision, request.descriptors.len(), out);
    let took = started.elapsed();
    limiter.metrics.record_decision(took);
    limiter.ratelimit.metrics.record_call(took);
    Ok(decision.is_allowed())
}

pub fn is_settlement(message: &[u8]) -> bool {
    decode_request(message).is_ok_and(|request| ResponseSummary::from_request(&request).is_some())
}

/// Envoy ignores this answer; other callers find what happened in the metadata's `code`.
async fn settle(limiter: &Limiter, summary: &ResponseSummary<'_>) -> Decision {
    if summary.receipt.is_empty() {
        return Decision::default();
    }
    let (mut decision, code) = match limiter.settle(summary).await {
        Ok(settlement) => (settlement.decision, settlement.result.name()),
        Err(_) => (Decision::default(), "unavailable"),
    };
    decision.code = code.into();
    decision
}

pub fn count_error(limiter: &Limiter, status: &Status) {
    let reason = match status.code() {
        Code::ResourceExhausted => "too_large",
        Code::DeadlineExceeded | Code::Cancelled => "incomplete",
        _ => "malformed",
    };
    limiter.metrics.count_refused_request(reason);
    limiter.ratelimit.metrics.count(ServiceEvent::ServiceError);
}

/// Only an operator can cause these errors, never the API's client.
pub fn check(request: &Request<'_>) -> Result<(), Status> {
    if request.domain.is_empty() {
        Err(Status::invalid_argument("the domain is empty"))
    } else if is_oversized(request) {
        Err(Status::resource_exhausted(format!(
            "a request has at most {MOST_DESCRIPTORS} descriptors and {MOST_ENTRIES} entries"
        )))
    } else {
        Ok(())
    }
}

pub(super) fn is_oversized(request: &Request<'_>) -> bool {
    request.descriptors.len() > MOST_DESCRIPTORS || request.entries.len() > MOST_ENTRIES
}

pub fn decode_request(message: &[u8]) -> Result<Request<'_>, Status> {
    let mut request = Request::default();
    read_request(message, &mut request)
        .map_err(|Malformed| Status::invalid_argument("the message is not a RateLimitRequest"))?;
    check(&request)?;
    if request.descriptors.is_empty() {
        Err(Status::invalid_argument("the request has no descriptors"))
    } else {
        Ok(request)
    }
}

fn read_request<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    while let Some(field) = next_field(&mut message)?.filter(|_| !is_oversized(request)) {
        match field {
            (1, Field::Bytes(domain)) => request.domain = domain,
            (2, Field::Bytes(descriptor)) => read_descriptor(descriptor, request)?,
            (3, Field::Number(hits)) => {
                request.hits = Some((hits as u32).into()).filter(|hits| *hits != 0)
            }
            _ => {}
        }
    }
    Ok(())
}

fn read_descriptor<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    let mut descriptor = Descriptor::default();
    while let Some(field) = next_field(&mut message)?.filter(|_| !is_oversized(request)) {
        match field {
            (1, Field::Bytes(entry)) => request.entries.push(read_pair(entry)?),
            (2, Field::Bytes(limit)) => descriptor.limit = Some(read_override(limit)?),
            (3, Field::Bytes(hits)) => descriptor.hits = Some(unwrap_number(hits)?),
            (4, Field::Number(flag)) => descriptor.is_refund = flag != 0,
            _ => {}
        }
    }
    request.descriptors.push(Descriptor {
        end: request.entries.len(),
        ..descriptor
    });
    Ok(())
}

fn read_override(mut message: &[u8]) -> Result<LimitOverride, Malformed> {
    let mut limit = LimitOverride::default();
    while let Some(field) = next_field(&mut message)? {
        match field {
            (1, Field::Number(requests)) => limit.requests = requests as u32,
            (2, Field::Number(unit)) => limit.unit = unit as u32,
            (3, Field::Bytes(multiplier)) => limit.multiplier = unwrap_number(multiplier)? as u32,
            _ => {}
        }
    }
    Ok(limit)
}

fn encode_response(decision: &Decision, descriptors: usize, out: &mut Vec<u8>) {
    let code = if decision.is_allowed() {
        OK
    } else {
        OVER_LIMIT
    };
    put_number(out, 1, code);
    if let Some(ratelimit) = &decision.ratelimit {
        for status in &ratelimit.statuses {
            put_message(out, 2, |out| match *status {
                DescriptorStatus::NoRule => put_number(out, 1, OK),
                DescriptorStatus::Unlimited => [(1, OK), (3, u32::MAX.into())]
                    .into_iter()
                    .for_each(|(field, value)| put_number(out, field, value)),
                DescriptorStatus::Counted {
                    limit,
                    unit,
                    multiplier,
                } => {
                    let limit = &decision.limits[limit];
                    put_number(
                        out,
                        1,
                        if limit.exceeded && !limit.shadow {
                            OVER_LIMIT
                        } else {
                            OK
                        },
                    );
                    put_limit(out, limit, Some((unit, multiplier)), decision.time);
                }
            });
        }
    } else {
        // The descriptors are one request, so each gets the same status.
        let start = out.len();
        put_message(out, 2, |out| {
            put_number(out, 1, code);
            if let Some(limit) = decision.shown_limit.map(|index| &decision.limits[index]) {
                put_limit(out, limit, limit.window.and_then(as_units), decision.time);
            }
        });
        let status = start..out.len();
        (1..descriptors).for_each(|_| out.extend_from_within(status.clone()));
    }
    decision
        .headers
        .iter()
        .for_each(|(name, value)| put_pair(out, 3, name, value));
    decision
        .request_headers()
        .for_each(|(name, value)| put_pair(out, 4, name, value));
    put_bytes(out, 5, decision.body.as_bytes());
    match decision
        .ratelimit
        .as_ref()
        .map(|ratelimit| &ratelimit.metadata)
    {
        Some(Some(metadata)) => {
            put_bytes(out, 6, &crate::proto::to_struct(metadata).encode_to_vec())
        }
        Some(None) => {}
        None => put_message(out, 6, |out| put_metadata(out, decision)),
    }
}

/// The longest unit that measures `window` exactly, and how many of it.
fn as_units(window: Millis) -> Option<(u8, u32)> {
    let exact = Unit::ALL
        .iter()
        .find(|(_, unit)| unit.length() == window)
        .map(|(_, unit)| (*unit as u8, 1));
    let multiple = || {
        Unit::ALL[..4]
            .iter()
            .rev()
            .find(|(_, unit)| window % unit.length() == 0)
    };
    exact.or_else(|| {
        multiple()
            .and_then(|(_, unit)| Some((*unit as u8, (window / unit.length()).try_into().ok()?)))
    })
}

fn put_limit(out: &mut Vec<u8>, limit: &LimitStatus, units: Option<(u8, u32)>, now: Millis) {
    let saturated = |amount: Micros| (amount / UNIT).clamp(0, u32::MAX.into()) as u64;
    put_message(out, 2, |out| {
        put_number(out, 1, saturated(limit.size));
        put_number(out, 2, units.map_or(0, |(unit, _)| unit.into()));
        put_bytes(out, 3, limit.name.as_bytes());
        if let Some((_, multiplier @ 2..)) = units {
            put_message(out, 4, |out| put_number(out, 1, multiplier.into()));
        }
    });
    put_number(out, 3, saturated(limit.remaining));
    // A Duration holds ten thousand years.
    if let Some(seconds) = limit
        .reset
        .map(|reset| ceil_seconds(reset - now).min(315_576_000_000))
    {
        put_message(out, 4, |out| put_number(out, 1, seconds as u64));
    }
}

/// A `google.protobuf.Struct`.
fn put_metadata(out: &mut Vec<u8>, decision: &Decision) {
    fn put_field(out: &mut Vec<u8>, name: &str, value: impl FnOnce(&mut Vec<u8>)) {
        put_message(out, 1, |out| {
            put_bytes(out, 1, name.as_bytes());
            put_message(out, 2, value);
        });
    }
    put_field(out, "status", |out| {
        put_double(out, 2, decision.status.into())
    });
    put_field(out, "cost", |out| {
        put_double(out, 2, decision.cost as f64 / UNIT as f64)
    });
    let texts = [
        ("code", &*decision.code),
        ("limit", &decision.limit),
        ("receipt", &decision.receipt),
        ("confirmation_token", &decision.confirmation_token),
    ];
    for (name, text) in texts.into_iter().filter(|(_, text)| !text.is_empty()) {
        put_field(out, name, |out| put_bytes(out, 3, text.as_bytes()));
    }
}
