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

pub fn whole(policy: &Policy, options: &Options, upstream: &HostPort) -> Json {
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
            manager_settings(policy, options, filters),
        ),
    );
    let listener = json!({ "name": "api", "address": socket(&options.listen), "filter_chains": [{ "filters": [manager] }] });
    let clusters = [
        vec![clusters::api(upstream)],
        clusters::weir(policy, options),
    ]
    .concat();
    let mut config =
        json!({ "static_resources": { "listeners": [listener], "clusters": clusters } });
    if let Some(address) = &options.metrics_listen {
        // The rest of the administration port can stop Envoy.
        config["admin"] = json!({ "address": socket(address), "allow_paths": [{ "exact": "/stats/prometheus" }] });
    }
    config
}

/// All of [`whole`] that the limits depend on.
pub fn parts(policy: &Policy, options: &Options) -> Json {
    merged(
        manager_settings(policy, options, filters::all(policy, options.timeout)),
        json!({ "routes": routes(policy, options), "clusters": clusters::weir(policy, options) }),
    )
}

fn manager_settings(policy: &Policy, options: &Options, filters: Vec<Json>) -> Json {
    let settings = json!({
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
    match choice::ext_proc_reason(policy) {
        Some(_) => settings,
        None => merged(
            settings,
            json!({ "local_reply_config": { "mappers": rate_limit::status_mappers(policy) } }),
        ),
    }
}

fn routes(policy: &Policy, options: &Options) -> Vec<Json> {
    let usage = policy.routes.iter().filter(|route| route.usage.is_some());
    let api = json!({
        "match": { "prefix": "/" },
        "route": { "cluster": API, "timeout": seconds(options.route_timeout) },
        "request_headers_to_remove": [USAGE_HEADER],
    });
    if choice::ext_proc_reason(policy).is_some() {
        return vec![merged(
            api,
            json!({ "request_body_buffer_limit": policy.max_body }),
        )];
    }
    let paths = usage.flat_map(|route| &route.patterns);
    paths
        .map(|pattern| usage_route(pattern, policy.exact_paths))
        .chain([api])
        .collect()
}

/// Weir answers from the token that its decision put on the request, and from nothing else.
fn usage_route(pattern: &Pattern, is_exact: bool) -> Json {
    let escape = |c: char| {
        if c.is_ascii_punctuation() {
            format!("\\{c}")
        } else {
            c.into()
        }
    };
    let segment = |segment: &Segment| match segment {
        Segment::Literal(text) => format!("/{}", text.chars().map(escape).collect::<String>()),
        Segment::Any(_) => "/[^/]+".into(),
        Segment::Rest => "(/.*)?".into(),
    };
    let path: String = pattern.iter().map(segment).collect();
    json!({
        "match": { "safe_regex": { "regex": format!("{}{path}/?", if is_exact { "" } else { "(?i)" }) } },
        "route": { "cluster": WEIR_HTTP, "regex_rewrite": { "pattern": { "regex": "^.*$" }, "substitution": "/v1/usage/self" } },
    })
}
