//! Envoy's rate-limit filter, and the filters and reply mappers that go with it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value as Json, json};

use super::clusters::{WEIR_GRPC, trace_context};
use super::descriptors::{self, MEASURES, RATE_LIMIT};
use super::yaml::{extension, seconds};
use crate::policy::Policy;
use crate::policy::expr::Measure;
use crate::policy::value::source::Source;

/// The filter that asks Weir about each request, and settles when its stream is done.
pub fn filter(policy: &Policy, timeout: Duration) -> Json {
    let config = json!({
        "domain": policy.domain,
        "timeout": seconds(timeout),
        "failure_mode_deny": policy.denies_when_unreachable,
        "status_on_error": { "code": "ServiceUnavailable" },
        "rate_limit_service": {
            "transport_api_version": "V3",
            "grpc_service": {
                "envoy_grpc": { "cluster_name": WEIR_GRPC },
                "initial_metadata": trace_context(),
            },
        },
        "rate_limits": descriptors::all(policy),
    });
    extension(RATE_LIMIT, "filters.http.ratelimit.v3.RateLimit", config)
}

/// The filter that copies measures from a response's headers to the metadata, if any are in
/// headers. A descriptor cannot read a response's header, but it can read metadata.
pub fn keep_measures(policy: &Policy) -> Option<Json> {
    let measures = &policy.scope.measures;
    let rules: Vec<_> = measures.iter().filter_map(header_rule).collect();
    if rules.is_empty() {
        return None;
    }
    Some(extension(
        "envoy.filters.http.header_to_metadata",
        "filters.http.header_to_metadata.v3.Config",
        json!({ "response_rules": rules }),
    ))
}

/// Copies a measure's header to the metadata, if it comes from one.
fn header_rule(measure: &Measure) -> Option<Json> {
    match measure.sources.first()? {
        Source::Header(name) => Some(json!({
            "header": name,
            "on_header_present": { "metadata_namespace": MEASURES, "key": measure.name },
        })),
        Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Metadata(..)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::Body(_)
        | Source::BodySize
        | Source::Count(_)
        | Source::Aggregate(_) => None,
    }
}

/// The filter that settles before the response leaves, so that its headers show the final cost.
pub fn lua(policy: &Policy, timeout: Duration) -> Json {
    let mut headers = Vec::new();
    for (name, _) in &policy.reply.headers {
        headers.push(quote(name));
    }
    if policy.reply.ietf {
        headers.push(quote("ratelimit-policy"));
        headers.push(quote("ratelimit"));
    }
    let measures = &policy.scope.measures;
    let fields: Vec<_> = measures.iter().filter_map(lua_measure).collect();
    // The script is printed with its comments, so any edit of it changes the generated files.
    let source = include_str!("settle.lua")
        .replace("$DOMAIN", &quote(&policy.domain))
        .replace("$HEADERS", &headers.join(", "))
        .replace("$TIMEOUT", &timeout.as_millis().to_string())
        .replace("$MEASURES", &fields.join(", "));
    extension(
        "envoy.filters.http.lua",
        "filters.http.lua.v3.Lua",
        json!({ "default_source_code": { "inline_string": source } }),
    )
}

/// A field of a Lua table: the measure's name, and the code that reads it from the response.
fn lua_measure(measure: &Measure) -> Option<String> {
    let value = match measure.sources.first()? {
        Source::Header(name) => format!("handle:headers():get({})", quote(name)),
        Source::Metadata(filter, path) => {
            let mut keys = vec![quote(filter)];
            keys.extend(path.iter().map(|key| quote(key)));
            format!("metadata(handle, {})", keys.join(", "))
        }
        // A policy whose routes are measured by a body gets ext_proc.
        Source::Body(_) | Source::Count(_) | Source::Aggregate(_) => return None,
        // A measure cannot come from these.
        Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::BodySize => return None,
    };
    Some(format!("[{}] = {value}", quote(&measure.name)))
}

/// A string in Lua, quoted as JSON quotes it.
fn quote(text: &str) -> String {
    Json::from(text).to_string()
}

/// The filter answers every refusal with 429. These restore the status that the policy wants.
pub fn status_mappers(policy: &Policy) -> Json {
    let mut statuses: BTreeSet<u16> = policy.refusals().map(|refusal| refusal.status).collect();
    statuses.remove(&429);
    statuses.into_iter().map(status_mapper).collect()
}

/// Gives Envoy's own reply this status, if Weir has put it in the metadata.
fn status_mapper(status: u16) -> Json {
    let matcher = json!({
        "filter": RATE_LIMIT,
        "path": [{ "key": "status" }],
        "value": { "double_match": { "exact": status } },
    });
    let mut filter =
        json!({ "metadata_filter": { "match_if_key_not_found": false, "matcher": matcher } });
    // An admitted request has this status too, and Envoy's own errors must stay errors.
    if status == 200 {
        let is_refused = json!({ "response_flag_filter": { "flags": ["RL"] } });
        filter = json!({ "and_filter": { "filters": [filter, is_refused] } });
    }
    json!({ "status_code": status, "filter": filter })
}
