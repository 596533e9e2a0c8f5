//! The `RateLimit-Policy` and `RateLimit` headers of the IETF draft.

use super::decision::Decision;
use crate::limit::{Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::Limit;

/// Adds both headers, with an item for each limit that they can describe. `limits` are the policy's.
pub fn add_fields(decision: &mut Decision, limits: &[Limit]) {
    let mut policies = Vec::new();
    let mut states = Vec::new();
    for status in &decision.limits {
        if status.shadow || status.remaining == UNLIMITED {
            continue;
        }
        let Some(unit) = unit_parameter(&limits[status.position]) else {
            continue;
        };
        let name = &status.name;

        let quota = status.size / UNIT;
        let window = seconds_parameter("w", status.window);
        policies.push(format!("\"{name}\";q={quota}{unit}{window}"));

        let remaining = status.remaining / UNIT;
        let wait = seconds_parameter("t", status.next.map(|next| next - decision.time));
        states.push(format!("\"{name}\";r={remaining}{wait}"));
    }
    if !policies.is_empty() {
        decision.add_header("ratelimit-policy", policies.join(", "));
        decision.add_header("ratelimit", states.join(", "));
    }
}

/// The parameter that says what a limit counts. `None` if the limit has to be left out.
fn unit_parameter(limit: &Limit) -> Option<String> {
    if let Some(unit) = &limit.unit {
        Some(format!(";qu=\"{unit}\""))
    } else if limit.is_in_flight() {
        Some(";qu=\"concurrent-requests\"".into())
    } else if limit.whole && !limit.counts_outcomes() {
        Some(String::new())
    } else {
        // A client takes an item with no unit for a count of requests, which would be wrong for
        // money or for a count of failures.
        None
    }
}

/// A parameter whose value is a length of time. It is empty if there is no such time.
fn seconds_parameter(name: &str, time: Option<Millis>) -> String {
    match time {
        Some(time) => format!(";{name}={}", ceil_seconds(time)),
        None => String::new(),
    }
}
