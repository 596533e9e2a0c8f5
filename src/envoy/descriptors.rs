//! What Envoy's rate-limit filter sends: one call before the request, and one to settle.
//!
//! Whatever is absent is skipped, since Envoy would otherwise drop the whole descriptor and let the
//! request through unasked.

use serde_json::{Value as Json, json};

use super::yaml::extension;
use crate::engine::{
    ANCHOR_KEY, HEADER_PREFIX, MEASURE_PREFIX, RECEIPT_KEY, REPEATS_PREFIX, STATUS_KEY, TARGET_KEY,
};
use crate::policy::Policy;
use crate::policy::expr::Measure;
use crate::policy::value::attribute::Attribute;
use crate::policy::value::source::Source;

/// Namespaces of dynamic metadata: Weir's reply, and the response headers that hold measures.
pub const RATE_LIMIT: &str = "envoy.filters.http.ratelimit";
pub const MEASURES: &str = "weir.measures";

pub fn all(policy: &Policy) -> Vec<Json> {
    let attributes = &policy.scope.attributes;
    let sources = || attributes.iter().flat_map(|attribute| &attribute.sources);
    let mut actions = vec![
        json!({ "generic_key": { "descriptor_key": ANCHOR_KEY, "descriptor_value": "envoy" } }),
    ];
    // Weir reads the query string itself, because Envoy sees only the first of a repeated parameter.
    if sources().any(|source| matches!(source.place(), Source::Path | Source::Query(_))) {
        actions.push(from_header(TARGET_KEY, ":path"));
    }
    for attribute in attributes {
        actions.extend(
            attribute
                .sources
                .iter()
                .flat_map(|source| actions_for(attribute, source)),
        );
    }
    let mut descriptors = vec![json!({ "actions": actions })];
    // By itself, because this action cannot be skipped.
    if sources().any(|source| *source == Source::RemoteAddress) {
        descriptors.push(json!({ "actions": [{ "remote_address": {} }] }));
    }
    if policy.routes.iter().any(|route| route.settles) {
        descriptors.push(settlement(policy));
    }
    descriptors
}

fn actions_for(attribute: &Attribute, source: &Source) -> Vec<Json> {
    let key = attribute.name.as_str();
    // The action gives the first of repeated headers, and the expression gives them all.
    let all =
        |key: String, name: &str| from_expression(&key, &format!("request.headers['{name}']"));
    match (source, source.client_header()) {
        (Source::Header(name), _) if name.starts_with(':') => vec![from_header(key, name)],
        (Source::Header(name), _) if attribute.list.is_none() => {
            vec![
                from_header(key, name),
                all(format!("{REPEATS_PREFIX}{key}"), name),
            ]
        }
        (_, Some(name)) => vec![all(format!("{HEADER_PREFIX}{name}"), name)],
        (Source::TrustedHeader(name), _) => vec![from_header(key, name)],
        (Source::Method, _) => vec![from_header(key, ":method")],
        (Source::Metadata(filter, path), _) => vec![from_metadata(key, filter, path, true)],
        _ => Vec::new(),
    }
}

/// Sent only if there is a receipt. Measures go as text, since Envoy drops a `hits_addend` of
/// over a billion.
fn settlement(policy: &Policy) -> Json {
    let measure = |measure: &Measure| {
        let key = format!("{MEASURE_PREFIX}{}", measure.name);
        match measure.sources.first()? {
            // Not the `metadata` action, which skips numbers.
            Source::Metadata(filter, path) => {
                let keys = [filter]
                    .into_iter()
                    .chain(path)
                    .map(|key| format!("[{}]", json!(key)));
                let value = format!("metadata.filter_metadata{}", keys.collect::<String>());
                Some(from_expression(&key, &format!("int(double({value}))")))
            }
            _ => Some(from_metadata(&key, MEASURES, &[&measure.name], true)),
        }
    };
    let actions: Json = [
        from_metadata(RECEIPT_KEY, RATE_LIMIT, &["receipt"], false),
        from_expression(STATUS_KEY, "response.code"),
    ]
    .into_iter()
    .chain(policy.scope.measures.iter().filter_map(measure))
    .collect();
    json!({ "apply_on_stream_done": true, "actions": actions })
}

fn from_header(key: &str, name: &str) -> Json {
    json!({ "request_headers": { "descriptor_key": key, "header_name": name, "skip_if_absent": true } })
}

fn from_metadata(key: &str, filter: &str, path: &[impl AsRef<str>], is_optional: bool) -> Json {
    let path: Json = path
        .iter()
        .map(|key| json!({ "key": key.as_ref() }))
        .collect();
    json!({ "metadata": { "descriptor_key": key, "metadata_key": { "key": filter, "path": path }, "skip_if_absent": is_optional } })
}

fn from_expression(key: &str, text: &str) -> Json {
    let settings = json!({ "descriptor_key": key, "text": text, "skip_if_error": true });
    json!({ "extension": extension("envoy.rate_limit_descriptors.expr", "rate_limit_descriptors.expr.v3.Descriptor", settings) })
}
