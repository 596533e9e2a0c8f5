//! The listener, routes and clusters around the filters.

use serde_json::{Value as Json, json};

use super::filters::{self, extension, typed};
use super::{Args, HostPort};
use crate::engine::USAGE_HEADER;
use crate::policy::Policy;
use crate::policy::path::{Pattern, Segment};

pub fn bootstrap(policy: &Policy, args: &Args, upstream: &HostPort) -> Json {
    let usage_paths = policy
        .routes
        .iter()
        .filter(|route| route.usage.is_some())
        .flat_map(|route| &route.patterns);
    let mut routes: Vec<Json> = usage_paths.map(usage_route).collect();
    let mut clusters = vec![cluster("api", upstream, None)];
    clusters.push(cluster(
        "weir_grpc",
        &args.grpc_addr,
        Some(json!({ "explicit_http_config": { "http2_protocol_options": {} } })),
    ));
    if !routes.is_empty() || filters::settles_in_lua(policy) {
        let options = json!({ "common_http_protocol_options": { "idle_timeout": "60s" }, "explicit_http_config": { "http_protocol_options": {} } });
        clusters.push(cluster("weir_http", &args.http_addr, Some(options)));
    }
    routes.push(json!({ "match": { "prefix": "/" }, "route": { "cluster": "api" }, "request_headers_to_remove": [USAGE_HEADER] }));

    let mut part = filters::connection_manager_part(policy, args.timeout);
    if let Some(filters) = part["http_filters"].as_array_mut() {
        filters.push(extension(
            "envoy.filters.http.router",
            "filters.http.router.v3.Router",
            json!({}),
        ));
    }
    let manager = json!({
        "stat_prefix": "api",
        // The address is the connection's own, and not what a client writes in X-Forwarded-For.
        "use_remote_address": true,
        // The back end must see the path that was priced.
        "normalize_path": true,
        "merge_slashes": true,
        "path_with_escaped_slashes_action": "REJECT_REQUEST",
        "route_config": { "virtual_hosts": [{ "name": "api", "domains": ["*"], "routes": routes }] },
        "http_filters": part["http_filters"],
        "local_reply_config": part["local_reply_config"],
    });
    let manager = extension(
        "envoy.filters.network.http_connection_manager",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        manager,
    );
    let listener = json!({ "name": "api", "address": socket(&args.listen), "filter_chains": [{ "filters": [manager] }] });
    json!({ "static_resources": { "listeners": [listener], "clusters": clusters } })
}

fn socket((host, port): &HostPort) -> Json {
    json!({ "socket_address": { "address": host, "port_value": port } })
}

fn cluster(name: &str, address: &HostPort, protocol: Option<Json>) -> Json {
    let mut cluster = json!({
        "name": name,
        "type": if address.0.parse::<std::net::IpAddr>().is_ok() { "STATIC" } else { "STRICT_DNS" },
        "dns_lookup_family": "V4_PREFERRED",
        "load_assignment": { "cluster_name": name, "endpoints": [{ "lb_endpoints": [{ "endpoint": { "address": socket(address) } }] }] },
    });
    if let Some(protocol) = protocol {
        let options = typed("upstreams.http.v3.HttpProtocolOptions", protocol);
        cluster["typed_extension_protocol_options"] =
            json!({ "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options });
    }
    cluster
}

/// Weir answers from the token that its decision put on the request, and from nothing else.
fn usage_route(pattern: &Pattern) -> Json {
    let escape = |c: char| if c.is_ascii_punctuation() { format!("\\{c}") } else { c.into() };
    let segment = |segment: &Segment| match segment {
        Segment::Literal(text) => format!("/{}", text.chars().map(escape).collect::<String>()),
        Segment::Any(_) => "/[^/]+".into(),
        Segment::Rest => "(/.*)?".into(),
    };
    json!({
        "match": { "safe_regex": { "regex": format!("{}/?", pattern.iter().map(segment).collect::<String>()) } },
        "route": { "cluster": "weir_http", "regex_rewrite": { "pattern": { "regex": "^.*$" }, "substitution": "/v1/usage/self" } },
    })
}
