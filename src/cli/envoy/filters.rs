//! The HTTP filters and reply mappers that a policy needs.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value as Json, json};

use crate::engine::{
    ANCHOR_KEY, CONFIRMATION_HEADER, MEASURE_KEY, RECEIPT_KEY, STATUS_KEY, USAGE_HEADER,
};
use crate::policy::attribute::{Attribute, Source};
use crate::policy::{Fallback, Measure, Policy};

const RATE_LIMIT: &str = "envoy.filters.http.ratelimit";

/// An extension: its name, its type under `envoy.extensions`, and its settings.
pub fn extension(name: &str, kind: &str, settings: Json) -> Json {
    json!({ "name": name, "typed_config": typed(kind, settings) })
}

pub fn typed(kind: &str, mut settings: Json) -> Json {
    let mut config = serde_json::Map::from_iter([(
        "@type".into(),
        format!("type.googleapis.com/envoy.extensions.{kind}").into(),
    )]);
    config.extend(settings.as_object_mut().map(std::mem::take).unwrap_or_default());
    config.into()
}

pub fn settles_in_lua(policy: &Policy) -> bool {
    policy.reply.after_settling && policy.routes.iter().any(|route| route.settles)
}

/// `http_filters` without the router, and `local_reply_config`.
pub fn connection_manager_part(policy: &Policy, timeout: Duration) -> Json {
    // Responses pass the filters in reverse, so the Lua sees the rate-limit filter's headers.
    let filters = [
        Some(strip_headers(policy)),
        settles_in_lua(policy).then(|| lua(policy, timeout)),
        Some(rate_limit(policy, timeout)),
    ];
    json!({ "http_filters": filters.into_iter().flatten().collect::<Json>(), "local_reply_config": { "mappers": mappers(policy) } })
}

fn strip_headers(policy: &Policy) -> Json {
    let trusted = policy.scope.attributes.iter().filter_map(|attribute| match &attribute.source {
        Some(Source::TrustedHeader(name)) => Some(name.as_str()),
        _ => None,
    });
    let removals: Json = trusted
        .chain([CONFIRMATION_HEADER, USAGE_HEADER])
        .map(|name| json!({ "remove": name }))
        .collect();
    let settings = json!({ "mutations": { "request_mutations": removals } });
    extension(
        "envoy.filters.http.header_mutation",
        "filters.http.header_mutation.v3.HeaderMutation",
        settings,
    )
}

fn constant(key: &str, value: &str) -> Json {
    json!({ "generic_key": { "descriptor_key": key, "descriptor_value": value } })
}

fn from_metadata(key: &str, filter: &str, path: &[impl AsRef<str>], is_optional: bool) -> Json {
    let path: Json = path.iter().map(|key| json!({ "key": key.as_ref() })).collect();
    json!({ "metadata": { "descriptor_key": key, "metadata_key": { "key": filter, "path": path }, "skip_if_absent": is_optional } })
}

/// Whatever is absent is skipped, since Envoy would otherwise drop the whole descriptor and
/// let the request through unasked.
fn action(attribute: &Attribute) -> Option<Json> {
    let header = |name: &str| json!({ "request_headers": { "descriptor_key": attribute.name, "header_name": name, "skip_if_absent": true } });
    Some(match attribute.source.as_ref()? {
        Source::Header(name) | Source::TrustedHeader(name) => header(name),
        Source::Path => header(":path"),
        Source::Method => header(":method"),
        Source::Query(name) => {
            json!({ "query_parameters": { "descriptor_key": attribute.name, "query_parameter_name": name, "skip_if_absent": true } })
        }
        Source::Metadata(filter, path) => from_metadata(&attribute.name, filter, path, true),
        Source::RemoteAddress => return None,
    })
}

fn rate_limit(policy: &Policy, timeout: Duration) -> Json {
    let attributes = &policy.scope.attributes;
    let actions: Json = [constant(ANCHOR_KEY, "envoy")]
        .into_iter()
        .chain(attributes.iter().filter_map(action))
        .collect();
    let mut descriptors = vec![json!({ "actions": actions })];
    // By itself, because this action cannot be skipped.
    if attributes.iter().any(|attribute| attribute.source == Some(Source::RemoteAddress)) {
        descriptors.push(json!({ "actions": [{ "remote_address": {} }] }));
    }
    if policy.routes.iter().any(|route| route.settles) && !settles_in_lua(policy) {
        let status =
            json!({ "descriptor_key": STATUS_KEY, "text": "response.code", "skip_if_error": true });
        let status = json!({ "extension": extension("envoy.rate_limit_descriptors.expr", "rate_limit_descriptors.expr.v3.Descriptor", status) });
        let receipt = from_metadata(RECEIPT_KEY, RATE_LIMIT, &["receipt"], false);
        descriptors.push(json!({ "apply_on_stream_done": true, "actions": [receipt, status] }));
        descriptors.extend(policy.scope.measures.iter().filter_map(measure_descriptor));
    }
    let settings = json!({
        "domain": policy.domain,
        "timeout": format!("{}s", timeout.as_secs_f64()),
        "failure_mode_deny": policy.on_store_failure == Some(Fallback::Deny),
        "status_on_error": { "code": "ServiceUnavailable" },
        "rate_limit_service": { "transport_api_version": "V3", "grpc_service": { "envoy_grpc": { "cluster_name": "weir_grpc" } } },
        "rate_limits": descriptors,
    });
    extension(RATE_LIMIT, "filters.http.ratelimit.v3.RateLimit", settings)
}

/// A descriptor whose amount is missing is dropped whole, so each measure has its own.
fn measure_descriptor(measure: &Measure) -> Option<Json> {
    let format = match measure.source.as_ref()? {
        Source::Metadata(filter, path) => {
            format!("%DYNAMIC_METADATA({filter}:{})%", path.join(":"))
        }
        Source::Header(name) => format!("%RESP({name})%"),
        _ => return None,
    };
    Some(
        json!({ "apply_on_stream_done": true, "hits_addend": { "format": format }, "actions": [constant(MEASURE_KEY, &measure.name)] }),
    )
}

fn lua(policy: &Policy, timeout: Duration) -> Json {
    let quote = |text: &str| Json::from(text).to_string();
    let measure = |measure: &Measure| {
        let value = match measure.source.as_ref()? {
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
    let ietf = ["ratelimit-policy", "ratelimit"].into_iter().filter(|_| policy.reply.ietf);
    let headers: Vec<_> =
        policy.reply.headers.iter().map(|(name, _)| name.as_str()).chain(ietf).map(quote).collect();
    let source = include_str!("settle.lua")
        .replace("$DOMAIN", &quote(&policy.domain))
        .replace("$HEADERS", &headers.join(", "))
        .replace("$TIMEOUT", &timeout.as_millis().to_string())
        .replace(
            "$MEASURES",
            &policy.scope.measures.iter().filter_map(measure).collect::<Vec<_>>().join(", "),
        );
    extension(
        "envoy.filters.http.lua",
        "filters.http.lua.v3.Lua",
        json!({ "default_source_code": { "inline_string": source } }),
    )
}

/// The filter answers every refusal with 429; these restore the status that the policy wants.
fn mappers(policy: &Policy) -> Json {
    let of_guards =
        policy.routes.iter().flat_map(|route| &route.guards).map(|guard| &guard.refusal);
    let all = policy
        .reply
        .refusals
        .iter()
        .chain(policy.limits.iter().map(|limit| &limit.refusal))
        .chain(of_guards);
    let statuses: BTreeSet<u16> =
        all.map(|refusal| refusal.status).filter(|status| *status != 429).collect();
    let mapper = |status: u16| {
        let matcher = json!({ "filter": RATE_LIMIT, "path": [{ "key": "status" }], "value": { "double_match": { "exact": status } } });
        json!({ "status_code": status, "filter": { "metadata_filter": { "match_if_key_not_found": false, "matcher": matcher } } })
    };
    statuses.into_iter().map(mapper).collect()
}
