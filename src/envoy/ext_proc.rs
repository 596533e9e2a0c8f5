//! The ext_proc filter.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value as Json, json};

use super::clusters::{WEIR_GRPC, decision_retries, trace_context};
use super::yaml::{extension, seconds};
use crate::engine::{DOMAIN_HEADER, EXT_PROC_FILTER};
use crate::policy::Policy;
use crate::policy::value::source::Source;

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
