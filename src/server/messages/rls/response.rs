//! Writes a decision as a `RateLimitResponse`.

use prost::Message as _;

use crate::engine::{Decision, DescriptorStatus};
use crate::limit::{Micros, Millis, UNIT, ceil_seconds};
use crate::policy::expr::inputs::LimitStatus;
use crate::proto::to_struct;
use crate::ratelimit::rate::Unit;
use crate::server::messages::fields::{
    descriptor_status, duration, rate_limit, rate_limit_response, wrapper,
};
use crate::server::messages::metadata::put_decision;
use crate::server::messages::wire::{put_bytes, put_message, put_number, put_pair};

// The values of `RateLimitResponse.Code`.
const OK: u64 = 1;
const OVER_LIMIT: u64 = 2;

/// A `google.protobuf.Duration` holds at most ten thousand years.
const LONGEST_DURATION_SECONDS: i64 = 315_576_000_000;

/// The length of a window as Envoy states it: so many of one unit.
#[derive(Clone, Copy)]
struct Period {
    /// Envoy's number for the unit.
    unit: u8,
    multiplier: u32,
}

impl Period {
    /// The unit that is as long as `window`, or else a multiple of the longest unit up to a day
    /// that measures it exactly.
    fn of(window: Millis) -> Option<Self> {
        for (_, unit) in Unit::ALL {
            if unit.length() == window {
                return Some(Self {
                    unit: unit as u8,
                    multiplier: 1,
                });
            }
        }
        for unit in [Unit::Day, Unit::Hour, Unit::Minute, Unit::Second] {
            if window % unit.length() == 0 {
                let multiplier = u32::try_from(window / unit.length()).ok()?;
                return Some(Self {
                    unit: unit as u8,
                    multiplier,
                });
            }
        }
        None
    }
}

/// Appends the response to a request that had this many descriptors.
pub fn encode_response(decision: &Decision, descriptors: usize, out: &mut Vec<u8>) {
    use rate_limit_response::{
        DYNAMIC_METADATA, OVERALL_CODE, RAW_BODY, REQUEST_HEADERS_TO_ADD, RESPONSE_HEADERS_TO_ADD,
        STATUSES,
    };

    put_number(out, OVERALL_CODE, code(decision.is_allowed()));
    if let Some(ratelimit) = &decision.ratelimit {
        for status in &ratelimit.statuses {
            put_message(out, STATUSES, |out| put_rule_status(out, status, decision));
        }
    } else {
        // To a policy the descriptors are one request, so each gets a copy of the same status.
        let start = out.len();
        put_message(out, STATUSES, |out| put_policy_status(out, decision));
        let end = out.len();
        for _ in 1..descriptors {
            out.extend_from_within(start..end);
        }
    }
    for (name, value) in &decision.headers {
        put_pair(out, RESPONSE_HEADERS_TO_ADD, name, value);
    }
    for (name, value) in decision.request_headers() {
        put_pair(out, REQUEST_HEADERS_TO_ADD, name, value);
    }
    put_bytes(out, RAW_BODY, decision.body.as_bytes());
    if let Some(ratelimit) = &decision.ratelimit {
        if let Some(metadata) = &ratelimit.metadata {
            put_bytes(out, DYNAMIC_METADATA, &to_struct(metadata).encode_to_vec());
        }
    } else {
        put_message(out, DYNAMIC_METADATA, |out| put_decision(out, decision));
    }
}

fn code(is_allowed: bool) -> u64 {
    if is_allowed { OK } else { OVER_LIMIT }
}

/// Writes the fields of a `DescriptorStatus`, for one descriptor under a `descriptors` file.
fn put_rule_status(out: &mut Vec<u8>, status: &DescriptorStatus, decision: &Decision) {
    match *status {
        DescriptorStatus::NoRule => put_number(out, descriptor_status::CODE, OK),
        DescriptorStatus::Unlimited => {
            put_number(out, descriptor_status::CODE, OK);
            put_number(out, descriptor_status::LIMIT_REMAINING, u32::MAX.into());
        }
        DescriptorStatus::Counted {
            limit,
            unit,
            multiplier,
        } => {
            let limit = &decision.limits[limit];
            let is_allowed = !limit.exceeded || limit.shadow;
            put_number(out, descriptor_status::CODE, code(is_allowed));
            put_limit(out, limit, Some(Period { unit, multiplier }), decision.time);
        }
    }
}

/// Writes the fields of a `DescriptorStatus`, for a whole request under a policy.
fn put_policy_status(out: &mut Vec<u8>, decision: &Decision) {
    put_number(out, descriptor_status::CODE, code(decision.is_allowed()));
    if let Some(position) = decision.shown_limit {
        let limit = &decision.limits[position];
        put_limit(out, limit, limit.window.and_then(Period::of), decision.time);
    }
}

/// Writes the fields of a `DescriptorStatus` that describe its limit.
fn put_limit(out: &mut Vec<u8>, limit: &LimitStatus, period: Option<Period>, now: Millis) {
    use descriptor_status::{CURRENT_LIMIT, DURATION_UNTIL_RESET, LIMIT_REMAINING};

    put_message(out, CURRENT_LIMIT, |out| put_rate_limit(out, limit, period));
    put_number(out, LIMIT_REMAINING, as_requests(limit.remaining));
    if let Some(reset) = limit.reset {
        let seconds = ceil_seconds(reset - now).min(LONGEST_DURATION_SECONDS);
        put_message(out, DURATION_UNTIL_RESET, |out| {
            put_number(out, duration::SECONDS, seconds as u64);
        });
    }
}

/// Writes the fields of a `RateLimit`.
fn put_rate_limit(out: &mut Vec<u8>, limit: &LimitStatus, period: Option<Period>) {
    put_number(out, rate_limit::REQUESTS_PER_UNIT, as_requests(limit.size));
    if let Some(period) = period {
        put_number(out, rate_limit::UNIT, period.unit.into());
    }
    put_bytes(out, rate_limit::NAME, limit.name.as_bytes());
    if let Some(period) = period
        && period.multiplier > 1
    {
        put_message(out, rate_limit::UNIT_MULTIPLIER, |out| {
            put_number(out, wrapper::VALUE, period.multiplier.into());
        });
    }
}

/// An amount as Envoy counts it: rounded down, and no more than a `uint32` holds.
fn as_requests(amount: Micros) -> u64 {
    (amount / UNIT).clamp(0, u32::MAX.into()) as u64
}
