//! The chain of HTTP filters that a policy needs.

use std::time::Duration;

use serde_json::{Value as Json, json};

use super::yaml::extension;
use super::{choice, ext_proc, rate_limit};
use crate::engine::{CONFIRMATION_HEADER, USAGE_HEADER};
use crate::policy::Policy;
use crate::policy::value::source::Source;

/// Without the router. Responses pass them in reverse, so the Lua sees the rate-limit filter's headers.
pub fn all(policy: &Policy, timeout: Duration) -> Vec<Json> {
    if choice::ext_proc_reason(policy).is_some() {
        return vec![strip_headers(policy), ext_proc::filter(policy, timeout)];
    }
    let filters = [
        Some(strip_headers(policy)),
        choice::settles_in_lua(policy).then(|| rate_limit::lua(policy, timeout)),
        Some(rate_limit::filter(policy, timeout)),
        rate_limit::keep_measures(policy),
    ];
    filters.into_iter().flatten().collect()
}

fn strip_headers(policy: &Policy) -> Json {
    let mut own = Vec::new();
    let mut trusted = vec![CONFIRMATION_HEADER, USAGE_HEADER];
    for source in policy
        .scope
        .attributes
        .iter()
        .flat_map(|attribute| &attribute.sources)
    {
        match source {
            Source::TrustedHeader(name) => trusted.push(name),
            Source::Header(_) | Source::Bearer | Source::Count(_) => {
                own.extend(source.client_header())
            }
            Source::Query(_)
            | Source::Metadata(..)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize => {}
        }
    }
    let read = [own, trusted.clone()].concat();
    let twins = read
        .iter()
        .flat_map(|name| underscored(name))
        .filter(|twin| !read.contains(&&**twin));
    let removals: Json = trusted
        .into_iter()
        .map(String::from)
        .chain(twins)
        .map(|name| json!({ "remove": name }))
        .collect();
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
    for (at, _) in name.match_indices('-').take(4) {
        let changed: Vec<_> = spellings
            .iter()
            .map(|own| format!("{}_{}", &own[..at], &own[at + 1..]))
            .collect();
        spellings.extend(changed);
    }
    spellings.split_off(1)
}
