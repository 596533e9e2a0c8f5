//! The ext_proc filter, and when a policy needs it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value as Json, json};

use super::clusters::{WEIR_GRPC, decision_retries, trace_context};
use super::yaml::{extension, seconds};
use crate::engine::{DOMAIN_HEADER, EXT_PROC_FILTER};
use crate::policy::value::source::Source;
use crate::policy::{Policy, Route};

/// Why the rate-limit filter will not do, if it will not.
pub fn reason(policy: &Policy) -> Option<String> {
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

/// Weir asks for each body that it needs. With trailers sent, the stream lasts as long as the response.
pub fn filter(policy: &Policy, timeout: Duration) -> Json {
    let of_measures = policy
        .scope
        .measures
        .iter()
        .flat_map(|measure| &measure.sources);
    let sources = policy
        .scope
        .attributes
        .iter()
        .flat_map(|own| &own.sources)
        .chain(of_measures);
    let namespaces: BTreeSet<_> = sources
        .filter_map(|source| {
            if let Source::Metadata(filter, _) = source {
                Some(filter)
            } else {
                None
            }
        })
        .collect();
    let mut metadata = vec![json!({ "key": DOMAIN_HEADER, "value": policy.domain })];
    metadata.extend(trace_context());
    let settings = json!({
        "grpc_service": {
            "envoy_grpc": { "cluster_name": WEIR_GRPC },
            // With only the cluster's, Envoy would not keep the first message for a retry.
            "retry_policy": decision_retries(),
            "initial_metadata": metadata,
        },
        "message_timeout": seconds(timeout),
        "failure_mode_allow": !policy.denies_when_unreachable,
        "status_on_error": { "code": "ServiceUnavailable" },
        "processing_mode": { "request_header_mode": "SEND", "response_header_mode": "SEND", "response_trailer_mode": "SEND" },
        "allow_mode_override": true,
        "request_attributes": ["source.address"],
        "metadata_options": {
            "forwarding_namespaces": { "untyped": namespaces },
            "receiving_namespaces": { "untyped": [EXT_PROC_FILTER] },
        },
    });
    extension(
        EXT_PROC_FILTER,
        "filters.http.ext_proc.v3.ExternalProcessor",
        settings,
    )
}
