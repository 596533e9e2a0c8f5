//! What Envoy's rate-limit filter sends: one call before the request, and one to settle.
//!
//! Whatever is absent is skipped, since Envoy would otherwise drop the whole descriptor and let the
//! request through unasked.

use serde_json::{Value as Json, json};

use super::yaml::extension;
use crate::engine::{
    ANCHOR_KEY, COMPLETE_KEY, HEADER_PREFIX, MEASURE_PREFIX, ONLY_HEADERS, RECEIPT_KEY,
    REPEATS_PREFIX, STATUS_KEY, TARGET_KEY,
};
use crate::policy::Policy;
use crate::policy::expr::Measure;
use crate::policy::value::attribute::Attribute;
use crate::policy::value::source::{BEARER_HEADER, Source};

/// The filter's name, which is also the namespace of dynamic metadata that holds Weir's reply.
pub const RATE_LIMIT: &str = "envoy.filters.http.ratelimit";
/// The namespace to which the response's headers that hold measures are copied.
pub const MEASURES: &str = "weir.measures";

/// The filter's `rate_limits`: one entry for each descriptor.
pub fn all(policy: &Policy) -> Vec<Json> {
    let mut needs = Needs::default();
    for attribute in &policy.scope.attributes {
        for source in &attribute.sources {
            needs.add(attribute, source);
        }
    }
    let mut actions = vec![
        json!({ "generic_key": { "descriptor_key": ANCHOR_KEY, "descriptor_value": "envoy" } }),
    ];
    if needs.target {
        actions.push(from_header(TARGET_KEY, ":path"));
    }
    actions.extend(needs.actions);
    let mut descriptors = vec![json!({ "actions": actions })];
    if needs.remote_address {
        // It has a descriptor to itself, because this action cannot be skipped.
        descriptors.push(json!({ "actions": [{ "remote_address": {} }] }));
    }
    if policy.routes.iter().any(|route| route.settles) {
        descriptors.push(settlement(policy));
    }
    descriptors
}

/// What Envoy must send for Weir to read a policy's attributes.
#[derive(Default)]
struct Needs {
    /// Those that serve one source each. An action makes one entry of a descriptor.
    actions: Vec<Json>,
    /// The path with its query string, which is sent once however many sources read it.
    target: bool,
    remote_address: bool,
}

impl Needs {
    /// An entry that is not named after its attribute is read by `Binding::take_proxied`.
    fn add(&mut self, attribute: &Attribute, source: &Source) {
        let key = attribute.name.as_str();
        let takes_many = source.is_count() || attribute.list.is_some();
        match source.place() {
            // A pseudo-header, such as `:authority`, cannot be repeated.
            Source::Header(name) if name.starts_with(':') && !source.is_count() => {
                self.actions.push(from_header(key, name));
            }
            Source::Header(name) if takes_many => self.add_whole_header(name),
            Source::Header(name) => {
                // With all of the values beside the first, Weir can refuse those that disagree.
                let repeats_key = format!("{REPEATS_PREFIX}{key}");
                self.actions.push(from_header(key, name));
                self.actions.push(from_all_headers(&repeats_key, name));
            }
            Source::Bearer => self.add_whole_header(BEARER_HEADER),
            Source::TrustedHeader(name) => self.actions.push(from_header(key, name)),
            Source::Method => self.actions.push(from_header(key, ":method")),
            Source::Metadata(filter, path) => {
                self.actions.push(from_metadata(key, filter, path, true));
            }
            // Weir reads the query string itself, because Envoy sees only the first of a repeated
            // parameter.
            Source::Path | Source::Query(_) => self.target = true,
            Source::RemoteAddress => self.remote_address = true,
            // This filter cannot send a body. A policy whose routes read one gets ext_proc.
            Source::Body(_) | Source::BodySize | Source::Aggregate(_) => {}
            // `place` has taken the count off.
            Source::Count(_) => {}
        }
    }

    /// Sends every value of a header under the header's own name, for Weir to take apart.
    fn add_whole_header(&mut self, name: &str) {
        let key = format!("{HEADER_PREFIX}{name}");
        self.actions.push(from_all_headers(&key, name));
    }
}

/// The descriptor that settles when the response has ended. Envoy sends it only if there is a
/// receipt, since that action is not optional.
fn settlement(policy: &Policy) -> Json {
    let mut actions = vec![
        from_metadata(RECEIPT_KEY, RATE_LIMIT, &["receipt"], false),
        from_expression(STATUS_KEY, "response.code"),
        completeness(policy),
    ];
    actions.extend(policy.scope.measures.iter().filter_map(measure_action));
    json!({ "apply_on_stream_done": true, "actions": actions })
}

/// Says whether the settlement has every measure that the response had.
fn completeness(policy: &Policy) -> Json {
    if !policy.scope.measures.iter().any(Measure::reads_metadata) {
        return json!({ "generic_key": { "descriptor_key": COMPLETE_KEY, "descriptor_value": "true" } });
    }
    // Envoy sets one of its response flags whenever a stream ends early.
    let text = format!("response.flags == 0 ? 'true' : '{ONLY_HEADERS}'");
    from_expression(COMPLETE_KEY, &text)
}

/// Sends a measure as text, since Envoy drops a `hits_addend` of over a billion.
fn measure_action(measure: &Measure) -> Option<Json> {
    let key = format!("{MEASURE_PREFIX}{}", measure.name);
    // A policy with a measure of several sources gets ext_proc, so the first is the only one.
    match measure.sources.first()? {
        // This takes an expression, because the `metadata` action skips numbers.
        Source::Metadata(filter, path) => {
            let mut value = format!("metadata.filter_metadata[{}]", json!(filter));
            for step in path {
                value += &format!("[{}]", json!(step));
            }
            // `int` drops a fraction, which has to be rounded up.
            let whole = format!("int(double({value}))");
            let rounded = format!("{whole} + (double({value}) > double({whole}) ? 1 : 0)");
            Some(from_expression(&key, &rounded))
        }
        // `keep_measures` copies a header to this place. For the others Envoy finds nothing there,
        // and skips the entry.
        Source::Header(_)
        | Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::Body(_)
        | Source::BodySize
        | Source::Count(_)
        | Source::Aggregate(_) => Some(from_metadata(&key, MEASURES, &[&measure.name], true)),
    }
}

/// Every value of a header, joined with commas.
fn from_all_headers(key: &str, name: &str) -> Json {
    from_expression(key, &format!("request.headers['{name}']"))
}

/// The first value of a header.
fn from_header(key: &str, name: &str) -> Json {
    json!({
        "request_headers": { "descriptor_key": key, "header_name": name, "skip_if_absent": true },
    })
}

/// A string in a filter's dynamic metadata. Unless it `is_optional`, Envoy drops the whole
/// descriptor when it is absent.
fn from_metadata(key: &str, filter: &str, path: &[impl AsRef<str>], is_optional: bool) -> Json {
    let path: Json = path
        .iter()
        .map(|key| json!({ "key": key.as_ref() }))
        .collect();
    json!({
        "metadata": {
            "descriptor_key": key,
            "metadata_key": { "key": filter, "path": path },
            "skip_if_absent": is_optional,
        },
    })
}

/// The value of an expression in CEL, the language that Envoy evaluates.
fn from_expression(key: &str, text: &str) -> Json {
    let expression = extension(
        "envoy.rate_limit_descriptors.expr",
        "rate_limit_descriptors.expr.v3.Descriptor",
        json!({ "descriptor_key": key, "text": text, "skip_if_error": true }),
    );
    json!({ "extension": expression })
}
