//! The listener, the connection manager and the routes around the filters.

use std::time::Duration;

use serde_json::{Value as Json, json};

use super::clusters::{self, API, WEIR_HTTP, socket};
use super::options::{HostPort, Options};
use super::yaml::{extension, merged, seconds};
use super::{choice, filters, rate_limit};
use crate::engine::USAGE_HEADER;
use crate::policy::Policy;
use crate::policy::pattern::{Pattern, Segment};

/// A model may think for longer than the five minutes of silence that Envoy allows by default.
const LONGEST_SILENCE: Duration = Duration::from_secs(600);

/// A configuration that Envoy can run as it is, in front of the API at `upstream`.
pub fn whole(policy: &Policy, options: &Options, upstream: &HostPort) -> Json {
    let mut clusters = vec![clusters::api(upstream)];
    clusters.extend(clusters::weir(policy, options));
    let mut config = json!({
        "static_resources": { "listeners": [listener(policy, options)], "clusters": clusters },
    });
    if let Some(address) = &options.metrics_listen {
        // Only the metrics are served, since the rest of the administration port can stop Envoy.
        config["admin"] = json!({
            "address": socket(address),
            "allow_paths": [{ "exact": "/stats/prometheus" }],
        });
    }
    config
}

/// The parts of [`whole`] that the limits depend on, for an operator's own configuration.
pub fn parts(policy: &Policy, options: &Options) -> Json {
    merged(
        manager_config(policy, options, filters::all(policy, options.timeout)),
        json!({ "routes": routes(policy, options), "clusters": clusters::weir(policy, options) }),
    )
}

fn listener(policy: &Policy, options: &Options) -> Json {
    let host = json!({ "name": "api", "domains": ["*"], "routes": routes(policy, options) });
    let mut filters = filters::all(policy, options.timeout);
    filters.push(extension(
        "envoy.filters.http.router",
        "filters.http.router.v3.Router",
        json!({}),
    ));
    let manager = extension(
        "envoy.filters.network.http_connection_manager",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        merged(
            json!({ "stat_prefix": "api", "route_config": { "virtual_hosts": [host] } }),
            manager_config(policy, options, filters),
        ),
    );
    json!({
        "name": "api",
        "address": socket(&options.listen),
        "filter_chains": [{ "filters": [manager] }],
    })
}

/// The fields of Envoy's HTTP connection manager that the limits depend on.
fn manager_config(policy: &Policy, options: &Options, filters: Vec<Json>) -> Json {
    let mut config = json!({
        // The address is the connection's own, and not what a client writes in X-Forwarded-For.
        "use_remote_address": true,
        "xff_num_trusted_hops": options.trusted_hops,
        // The back end must see the path that was priced.
        "normalize_path": true,
        "merge_slashes": true,
        "path_with_escaped_slashes_action": "REJECT_REQUEST",
        "stream_idle_timeout": seconds(LONGEST_SILENCE.max(options.route_timeout)),
        "upgrade_configs": [{ "upgrade_type": "websocket" }],
        "http_filters": filters,
    });
    // ext_proc sets a refusal's status itself.
    if !choice::uses_ext_proc(policy) {
        config["local_reply_config"] = json!({ "mappers": rate_limit::status_mappers(policy) });
    }
    config
}

/// Envoy's routes. They send everything to the API, except a customer's look-up of its own usage.
fn routes(policy: &Policy, options: &Options) -> Vec<Json> {
    let mut api = json!({
        "match": { "prefix": "/" },
        "route": { "cluster": API, "timeout": seconds(options.route_timeout) },
        "request_headers_to_remove": [USAGE_HEADER],
    });
    // ext_proc answers a look-up of usage itself, and so needs no route for it.
    if choice::uses_ext_proc(policy) {
        api["request_body_buffer_limit"] = json!(policy.max_body);
        return vec![api];
    }
    let mut routes = Vec::new();
    for route in policy.routes.iter().filter(|route| route.usage.is_some()) {
        for pattern in &route.patterns {
            routes.push(usage_route(pattern, policy.exact_paths));
        }
    }
    // Envoy takes the first route that matches, and this one matches everything.
    routes.push(api);
    routes
}

/// Sends a look-up of usage to Weir's HTTP port. Weir answers from the token that its decision put
/// on the request, and from nothing else.
fn usage_route(pattern: &Pattern, is_exact: bool) -> Json {
    json!({
        "match": { "safe_regex": { "regex": path_regex(pattern, is_exact) } },
        "route": {
            "cluster": WEIR_HTTP,
            "regex_rewrite": { "pattern": { "regex": "^.*$" }, "substitution": "/v1/usage/self" },
        },
    })
}

/// A regular expression for the paths that `pattern` matches, in any case unless `is_exact`.
fn path_regex(pattern: &Pattern, is_exact: bool) -> String {
    let mut regex = String::from(if is_exact { "" } else { "(?i)" });
    for segment in pattern.iter() {
        match segment {
            Segment::Literal(text) => regex.extend(["/", &escaped(text)]),
            Segment::Framed(_, frame) => {
                regex.extend([
                    "/",
                    &escaped(&frame.before),
                    "[^/]+",
                    &escaped(&frame.after),
                ]);
            }
            Segment::Any(_) => regex += "/[^/]+",
            Segment::Rest => regex += "(/.*)?",
        }
    }
    // Weir ignores a trailing slash when it matches a route.
    regex + "/?"
}

/// A regular expression for just this text.
fn escaped(text: &str) -> String {
    let mut regex = String::new();
    for character in text.chars() {
        if character.is_ascii_punctuation() {
            regex.push('\\');
        }
        regex.push(character);
    }
    regex
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::pattern;

    #[test]
    fn the_text_around_a_wildcard_is_matched_literally() {
        let patterns = pattern::parse("/v*/usage.*.json", &[]).unwrap();
        assert_eq!(
            path_regex(&patterns[0], true),
            r"/v[^/]+/usage\.[^/]+\.json/?"
        );
    }
}
