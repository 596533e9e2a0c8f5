//! How Envoy reaches the API and Weir. A call to Weir that fails may let a request through unasked,
//! so everything here is about not failing one.

use std::time::Duration;

use serde_json::{Value as Json, json};

use super::choice;
use super::options::{HostPort, Options};
use super::yaml::{extension, merged, seconds, typed};
use crate::policy::Policy;

// The clusters' names.
pub const API: &str = "api";
pub const WEIR_GRPC: &str = "weir_grpc";
pub const WEIR_HTTP: &str = "weir_http";

/// For Envoy's circuit breakers, which by default fail every call past 1,024 at once.
const NO_LIMIT: u32 = 1_000_000_000;
/// Further calls wait their turn, so that a burst stays well inside Weir's `--max-connections`.
const HTTP_CONNECTIONS: u32 = 128;
/// How many pings Envoy sends within `--timeout`. A hang is found at most one such pause late.
const PINGS_IN_A_TIMEOUT: u32 = 10;
/// The least pause between two pings.
const SHORTEST_PING_PAUSE: Duration = Duration::from_millis(10);
/// How many HTTP/2 frames may wait in Envoy for one connection before Envoy closes it. The usual
/// 10,000 are too few for the events of a thousand streams, and Weir's windows bound them anyway.
const MOST_WAITING_FRAMES: u32 = 1_000_000;

/// The cluster of the operator's own back end.
pub fn api(address: &HostPort) -> Json {
    cluster(API, std::slice::from_ref(address), NO_LIMIT)
}

/// The clusters of Weir's ports: gRPC always, and HTTP if something calls it.
pub fn weir(policy: &Policy, options: &Options) -> Vec<Json> {
    let mut clusters = vec![grpc(policy, options)];
    let has_usage = policy.routes.iter().any(|route| route.usage.is_some());
    if choice::settles_in_lua(policy) || (has_usage && !choice::uses_ext_proc(policy)) {
        clusters.push(http(options));
    }
    clusters
}

/// A decision is sent again only if it cannot have been read, or it might be charged twice.
pub fn decision_retries() -> Json {
    retries("connect-failure,refused-stream,reset-before-request")
}

/// The gRPC metadata that joins Weir's spans to the request's trace. Envoy leaves out a value that
/// is empty. If it has a tracer of its own, it sends that tracer's context instead.
pub fn trace_context() -> Vec<Json> {
    let copy = |name: &str| json!({ "key": name, "value": format!("%REQ({name})%") });
    vec![copy("traceparent"), copy("tracestate")]
}

fn grpc(policy: &Policy, options: &Options) -> Json {
    let mut http2 = json!({ "max_concurrent_streams": 1000 });
    if choice::uses_ext_proc(policy) {
        http2["max_outbound_frames"] = json!(MOST_WAITING_FRAMES);
        if !options.timeout.is_zero() {
            http2["connection_keepalive"] = pings(options.timeout);
        }
    }
    let protocol = json!({
        "explicit_http_config": { "http2_protocol_options": http2 },
        "retry_policy": decision_retries(),
    });
    let cluster = cluster(WEIR_GRPC, &options.grpc_addr, NO_LIMIT);
    merged(
        cluster,
        replicas(json!({ "grpc_health_check": {} }), protocol),
    )
}

/// Has Envoy give up a connection, and all its calls, once Weir has been silent on it for `timeout`.
/// Any frame starts that time again, so a Weir that is only busy is waited for.
fn pings(timeout: Duration) -> Json {
    let pause = (timeout / PINGS_IN_A_TIMEOUT).max(SHORTEST_PING_PAUSE);
    json!({ "interval": seconds(pause), "timeout": seconds(timeout) })
}

/// A receipt works once and a look-up changes nothing, so these calls can always be sent again.
fn http(options: &Options) -> Json {
    let protocol = json!({
        "common_http_protocol_options": { "idle_timeout": "60s" },
        "explicit_http_config": { "http_protocol_options": {} },
        "retry_policy": retries("connect-failure,reset"),
    });
    let cluster = cluster(WEIR_HTTP, &options.http_addr, HTTP_CONNECTIONS);
    merged(
        cluster,
        replicas(
            json!({ "http_health_check": { "path": "/healthcheck" } }),
            protocol,
        ),
    )
}

/// A retry policy that tries another replica after any of `causes`, for about half a second.
fn retries(causes: &str) -> Json {
    let elsewhere = extension(
        "envoy.retry_host_predicates.previous_hosts",
        "retry.host.previous_hosts.v3.PreviousHostsPredicate",
        json!({}),
    );
    json!({
        "retry_on": causes,
        "num_retries": 12,
        "retry_back_off": { "base_interval": "0.005s", "max_interval": "0.1s" },
        "retry_host_predicate": [elsewhere],
        "host_selection_retry_max_attempts": 5,
    })
}

/// The fields that both of Weir's clusters have. They take a dead or draining replica out at its
/// first failed call, or else by the health check.
fn replicas(check: Json, protocol: Json) -> Json {
    let pace = json!({
        "interval": "0.5s",
        "no_traffic_interval": "0.5s",
        "timeout": "1s",
        "unhealthy_threshold": 2,
        "healthy_threshold": 1,
    });
    let protocol = typed("upstreams.http.v3.HttpProtocolOptions", protocol);
    json!({
        "connect_timeout": "1s",
        "health_checks": [merged(pace, check)],
        "outlier_detection": {
            "split_external_local_origin_errors": true,
            "consecutive_local_origin_failure": 1,
            "enforcing_consecutive_5xx": 0,
            "max_ejection_percent": 100,
        },
        "common_lb_config": {
            // Only when none seems well are all tried: one may have come back since its last check.
            "healthy_panic_threshold": { "value": 1 },
            // Envoy would otherwise tell its workers of a change up to a second late. They could
            // then spend all of a call's retries on a replica that has gone.
            "update_merge_window": "0s",
        },
        "ignore_health_on_host_removal": true,
        "typed_extension_protocol_options": {
            "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": protocol,
        },
    })
}

/// What every cluster has. `connections` is the most that Envoy may open to it.
fn cluster(name: &str, addresses: &[HostPort], connections: u32) -> Json {
    let is_static = addresses
        .iter()
        .all(|address| address.host.parse::<std::net::IpAddr>().is_ok());
    let endpoints: Json = addresses
        .iter()
        .map(|address| json!({ "endpoint": { "address": socket(address) } }))
        .collect();
    let breakers = json!({
        "max_connections": connections,
        "max_pending_requests": NO_LIMIT,
        "max_requests": NO_LIMIT,
        "max_retries": NO_LIMIT,
    });
    json!({
        "name": name,
        "type": if is_static { "STATIC" } else { "STRICT_DNS" },
        "dns_lookup_family": "V4_PREFERRED",
        "load_assignment": { "cluster_name": name, "endpoints": [{ "lb_endpoints": endpoints }] },
        "circuit_breakers": { "thresholds": [breakers] },
    })
}

pub fn socket(address: &HostPort) -> Json {
    json!({ "socket_address": { "address": address.host, "port_value": address.port } })
}
