//! Envoy's ext_proc filter, which shows Weir a request and its response as they pass.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value as Json, json};

use super::clusters::{WEIR_GRPC, decision_retries, trace_context};
use super::yaml::{extension, seconds};
use crate::engine::{DOMAIN_HEADER, EXT_PROC_FILTER, TIMEOUT_HEADER};
use crate::policy::Policy;
use crate::policy::value::source::Source;

/// The longest that Envoy accepts. A message's time includes its wait behind others, so a short one
/// would let an overload pass unpaid, or cut it short. The cluster's pings find a Weir that hangs.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(3600);

/// The filter sends no body until Weir asks for it, which Weir does only on routes that need one.
pub fn filter(policy: &Policy, timeout: Duration) -> Json {
    let mut metadata = vec![json!({ "key": DOMAIN_HEADER, "value": policy.domain })];
    if !timeout.is_zero() {
        let milliseconds = format!("{}m", timeout.as_millis());
        metadata.push(json!({ "key": TIMEOUT_HEADER, "value": milliseconds }));
    }
    metadata.extend(trace_context());
    let config = json!({
        "grpc_service": {
            "envoy_grpc": { "cluster_name": WEIR_GRPC },
            // The cluster has the same policy, but with that alone Envoy would not keep the first
            // message for a retry.
            "retry_policy": decision_retries(),
            "initial_metadata": metadata,
        },
        "message_timeout": seconds(MESSAGE_TIMEOUT),
        "failure_mode_allow": !policy.denies_when_unreachable,
        "status_on_error": { "code": "ServiceUnavailable" },
        "processing_mode": {
            "request_header_mode": "SEND",
            "response_header_mode": "SEND",
            // With trailers sent, the stream lasts as long as the response.
            "response_trailer_mode": "SEND",
        },
        "allow_mode_override": true,
        "request_attributes": ["source.address"],
        "metadata_options": {
            "forwarding_namespaces": { "untyped": namespaces(policy) },
            "receiving_namespaces": { "untyped": [EXT_PROC_FILTER] },
        },
    });
    extension(
        EXT_PROC_FILTER,
        "filters.http.ext_proc.v3.ExternalProcessor",
        config,
    )
}

/// The namespaces of dynamic metadata that the policy reads. Envoy forwards no others.
fn namespaces(policy: &Policy) -> BTreeSet<&str> {
    let scope = &policy.scope;
    let of_attributes = scope.attributes.iter().flat_map(|own| &own.sources);
    let of_measures = scope.measures.iter().flat_map(|own| &own.sources);
    let mut namespaces = BTreeSet::new();
    for source in of_attributes.chain(of_measures) {
        match source {
            Source::Metadata(filter, _) => {
                namespaces.insert(filter.as_str());
            }
            // The filter's `request_attributes` always ask for it.
            Source::RemoteAddress => {}
            // These are in the headers, which are always sent, or in a body, which Weir asks for.
            Source::Header(_)
            | Source::TrustedHeader(_)
            | Source::Bearer
            | Source::Query(_)
            | Source::Path
            | Source::Method
            | Source::Body(_)
            | Source::BodySize
            | Source::Count(_)
            | Source::Aggregate(_) => {}
        }
    }
    namespaces
}
