//! Chooses between Envoy's two ways of asking Weir. The rate-limit filter is the faster, so it is
//! used unless the policy needs something that only ext_proc can do.

use crate::policy::expr::{Measure, MeasureKind};
use crate::policy::value::source::Source;
use crate::policy::{Policy, Route};

pub fn uses_ext_proc(policy: &Policy) -> bool {
    ext_proc_reason(policy).is_some()
}

/// Why the policy needs ext_proc, in words for the operator. `None` if it does not.
pub fn ext_proc_reason(policy: &Policy) -> Option<String> {
    // A route with no path is often for calls from the back end itself, and so makes a poor
    // example. Those with paths are tried first.
    let with_paths = policy
        .routes
        .iter()
        .filter(|route| !route.patterns.is_empty());
    for route in with_paths.chain(&policy.routes) {
        if let Some(reason) = route_reason(policy, route) {
            return Some(format!("the route `{}` {reason}", route.name));
        }
    }
    for measure in &policy.scope.measures {
        if let Some(reason) = measure_reason(policy, measure) {
            return Some(format!("the measure `{}` {reason}", measure.name));
        }
    }
    None
}

/// Why this measure needs ext_proc, if it does.
fn measure_reason(policy: &Policy, measure: &Measure) -> Option<&'static str> {
    let is_metadata = matches!(measure.sources[..], [Source::Metadata(..)]);
    if measure.sources.len() > 1 {
        Some("has several sources")
    } else if is_metadata && measure.kind == MeasureKind::Decimal {
        // The rate-limit filter would send only its first six digits.
        Some("is a decimal in the metadata")
    } else if is_metadata && measure.optional && policy.reply.after_settling {
        // Lua settles at the response's head, and would take the measure for absent too soon.
        Some("is optional, and may be set after the response's headers")
    } else {
        None
    }
}

/// Why this route needs ext_proc, if it does.
fn route_reason(policy: &Policy, route: &Route) -> Option<&'static str> {
    if policy.reads_request_body(route) {
        Some("needs the request's body")
    } else if policy.reads_response_body(route) {
        Some("is measured by the response's body")
    } else if route.counts_in_flight && policy.reply.after_settling {
        Some("is settled before its response ends, and counts as in flight until then")
    } else {
        None
    }
}

/// Whether a Lua filter must settle. The rate-limit filter does so only when the stream is done,
/// which is too late for the response's headers to show the final cost.
pub fn settles_in_lua(policy: &Policy) -> bool {
    let settles = policy.routes.iter().any(|route| route.settles);
    policy.reply.after_settling && settles && !uses_ext_proc(policy)
}
