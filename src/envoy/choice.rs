//! Which of Envoy's filters a policy needs.

use crate::policy::{Policy, Route};

/// Why the rate-limit filter will not do, if it will not.
pub fn ext_proc_reason(policy: &Policy) -> Option<String> {
    let of_route = |route: &Route| {
        let why = if policy.reads_request_body(route) {
            "needs the request's body"
        } else if policy.reads_response_body(route) {
            "is measured by the response's body"
        } else if route.counts_in_flight && policy.reply.after_settling {
            "is settled before its response ends, and counts as in flight until then"
        } else {
            return None;
        };
        Some(format!("the route `{}` {why}", route.name))
    };
    let of_measures = || {
        let measure = policy
            .scope
            .measures
            .iter()
            .find(|measure| measure.sources.len() > 1)?;
        Some(format!(
            "the measure `{}` has several sources",
            measure.name
        ))
    };
    // One with no path is often for the back end's own reports, and so makes a poor example.
    let with_paths = policy
        .routes
        .iter()
        .filter(|route| !route.patterns.is_empty());
    with_paths
        .chain(&policy.routes)
        .find_map(of_route)
        .or_else(of_measures)
}

pub fn settles_in_lua(policy: &Policy) -> bool {
    let settles = policy.routes.iter().any(|route| route.settles);
    policy.reply.after_settling && settles && ext_proc_reason(policy).is_none()
}
