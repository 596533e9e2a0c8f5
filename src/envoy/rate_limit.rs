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

pub fn filter(policy: &Policy, timeout: Duration) -> Json {
    let settings = json!({
        "domain": policy.domain,
        "timeout": seconds(timeout),
        "failure_mode_deny": policy.denies_when_unreachable,
        "status_on_error": { "code": "ServiceUnavailable" },
        "rate_limit_service": {
            "transport_api_version": "V3",
            "grpc_service": { "envoy_grpc": { "cluster_name": WEIR_GRPC }, "initial_metadata": trace_context() },
        },
        "rate_limits": descriptors::all(policy),
    });
    extension(RATE_LIMIT, "filters.http.ratelimit.v3.RateLimit", settings)
}

/// A descriptor cannot read a response's header, but it can read metadata.
pub fn keep_measures(policy: &Policy) -> Option<Json> {
    let rule = |measure: &Measure| match measure.sources.first()? {
        Source::Header(name) => Some(
            json!({ "header": name, "on_header_present": { "metadata_namespace": MEASURES, "key": measure.name } }),
        ),
        _ => None,
    };
    let rules: Vec<_> = policy.scope.measures.iter().filter_map(rule).collect();
    (!rules.is_empty()).then(|| {
        extension(
            "envoy.filters.http.header_to_metadata",
            "filters.http.header_to_metadata.v3.Config",
            json!({ "response_rules": rules }),
        )
    })
}

pub fn lua(policy: &Policy, timeout: Duration) -> Json {
    let quote = |text: &str| Json::from(text).to_string();
    let measure = |measure: &Measure| {
        let value = match measure.sources.first()? {
            Source::Metadata(filter, path) => {
                format!(
                    "metadata(handle, {})",
                    [filter]
                        .into_iter()
                        .chain(path)
                        .map(|key| quote(key))
                        .collect::<Vec<_>>()
                        .join(", ")
                )
            }
            Source::Header(name) => format!("handle:headers():get({})", quote(name)),
            _ => return None,
        };
        Some(format!("[{}] = {value}", quote(&measure.name)))
    };
    let ietf = ["ratelimit-policy", "ratelimit"]
        .into_iter()
        .filter(|_| policy.reply.ietf);
    let headers: Vec<_> = policy
        .reply
        .headers
        .iter()
        .map(|(name, _)| name.as_str())
        .chain(ietf)
        .map(quote)
        .collect();
    let source = include_str!("settle.lua")
        .replace("$DOMAIN", &quote(&policy.domain))
        .replace("$HEADERS", &headers.join(", "))
        .replace("$TIMEOUT", &timeout.as_millis().to_string())
        .replace(
            "$MEASURES",
            &policy
                .scope
                .measures
                .iter()
                .filter_map(measure)
                .collect::<Vec<_>>()
                .join(", "),
        );
    extension(
        "envoy.filters.http.lua",
        "filters.http.lua.v3.Lua",
        json!({ "default_source_code": { "inline_string": source } }),
    )
}

/// The filter answers every refusal with 429; these restore the status that the policy wants.
pub fn status_mappers(policy: &Policy) -> Json {
    let all = policy.refusals().map(|refusal| refusal.status);
    let statuses: BTreeSet<u16> = all.filter(|status| *status != 429).collect();
    let mapper = |status: u16| {
        let matcher = json!({ "filter": RATE_LIMIT, "path": [{ "key": "status" }], "value": { "double_match": { "exact": status } } });
        let mut filter =
            json!({ "metadata_filter": { "match_if_key_not_found": false, "matcher": matcher } });
        // An admitted request has this status too, and Envoy's own errors must stay errors.
        if status == 200 {
            let is_refused = json!({ "response_flag_filter": { "flags": ["RL"] } });
            filter = json!({ "and_filter": { "filters": [filter, is_refused] } });
        }
        json!({ "status_code": status, "filter": filter })
    };
    statuses.into_iter().map(mapper).collect()
}
