//! The chain of HTTP filters that a policy needs.

use std::time::Duration;

use serde_json::{Value as Json, json};

use super::yaml::extension;
use super::{choice, ext_proc, rate_limit};
use crate::engine::{CONFIRMATION_HEADER, USAGE_HEADER};
use crate::policy::Policy;
use crate::policy::value::source::Source;

/// A header has a spelling for each choice of dashes, so only this many of them are varied.
const MOST_DASHES: usize = 4;

/// The filters in the order in which a request passes them, without the router.
pub fn all(policy: &Policy, timeout: Duration) -> Vec<Json> {
    let mut filters = vec![strip_headers(policy)];
    if choice::uses_ext_proc(policy) {
        filters.push(ext_proc::filter(policy, timeout));
        return filters;
    }
    // A response passes the filters in reverse, so the Lua sees the rate-limit filter's headers.
    if choice::settles_in_lua(policy) {
        filters.push(rate_limit::lua(policy, timeout));
    }
    filters.push(rate_limit::filter(policy, timeout));
    if let Some(filter) = rate_limit::keep_measures(policy) {
        filters.push(filter);
    }
    filters
}

/// Removes the headers that a client must not send: those that only a filter may set, and the
/// other spellings of every header that Weir reads.
fn strip_headers(policy: &Policy) -> Json {
    let mut from_client = Vec::new();
    let mut trusted = vec![CONFIRMATION_HEADER, USAGE_HEADER];
    let attributes = &policy.scope.attributes;
    for source in attributes.iter().flat_map(|attribute| &attribute.sources) {
        match source {
            Source::TrustedHeader(name) => trusted.push(name),
            Source::Header(_) | Source::Bearer | Source::Count(_) => {
                from_client.extend(source.client_header())
            }
            Source::Query(_)
            | Source::Metadata(..)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize
            | Source::Aggregate(_) => {}
        }
    }
    let mut removals = Vec::new();
    for name in &trusted {
        removals.push(json!({ "remove": name }));
    }
    let read = [from_client, trusted].concat();
    for spelling in read.iter().flat_map(|name| underscored(name)) {
        // A policy may read a header that really has an underscore.
        if !read.contains(&spelling.as_str()) {
            removals.push(json!({ "remove": spelling }));
        }
    }
    extension(
        "envoy.filters.http.header_mutation",
        "filters.http.header_mutation.v3.HeaderMutation",
        json!({ "mutations": { "request_mutations": removals } }),
    )
}

/// Back ends in the manner of CGI take `x_api-key` for `x-api-key`. These are the spellings with
/// `_` for any of the first few dashes.
fn underscored(name: &str) -> Vec<String> {
    let mut spellings = vec![name.to_owned()];
    for (at, _) in name.match_indices('-').take(MOST_DASHES) {
        let changed: Vec<_> = spellings
            .iter()
            .map(|own| format!("{}_{}", &own[..at], &own[at + 1..]))
            .collect();
        spellings.extend(changed);
    }
    // The first is the name itself.
    spellings.split_off(1)
}
