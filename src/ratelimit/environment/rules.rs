//! The variables for where the rules come from, and for how they answer.

use super::go;
use super::variables::Variables;

/// The variables that are one of Weir's switches under another name.
pub fn translate_switches(variables: &mut Variables<'_>) {
    variables.copy_switch("SHADOW_MODE", "shadow");
    variables.copy_switch("QUOTA_MODE", "quota_mode");
    variables.copy_switch("MERGE_DOMAIN_CONFIG", "merge_domains");
    variables.copy_switch("RESPONSE_DYNAMIC_METADATA", "descriptor_metadata");
    variables.copy_switch("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", "stop_increment");
    variables.copy_switch("FORCE_START_WITHOUT_INITIAL_CONFIG", "xds_optional");
    variables.copy_switch(
        "HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED",
        "health_needs_policy",
    );
}

/// When a request is near its limit, and which headers a reply has.
pub fn translate_replies(variables: &mut Variables<'_>) {
    variables.convert("NEAR_LIMIT_RATIO", "near_limit_ratio", go::ratio);
    if variables.is_on("LIMIT_RESPONSE_HEADERS_ENABLED") {
        let limit = variables
            .get("LIMIT_LIMIT_HEADER")
            .unwrap_or("RateLimit-Limit");
        let remaining = variables
            .get("LIMIT_REMAINING_HEADER")
            .unwrap_or("RateLimit-Remaining");
        let reset = variables
            .get("LIMIT_RESET_HEADER")
            .unwrap_or("RateLimit-Reset");
        let names = format!("{limit},{remaining},{reset}");
        variables.set("descriptor_headers", "LIMIT_*_HEADER", names);
    }
}

/// Whether the rules come from files or from xDS, and from which.
pub fn translate_source(variables: &mut Variables<'_>) {
    if variables.get("CONFIG_TYPE") == Some("GRPC_XDS_SOTW") {
        xds(variables);
    } else {
        files(variables);
    }
}

fn files(variables: &mut Variables<'_>) {
    let mut parts = vec![
        variables.get_or("RUNTIME_ROOT", "/srv/runtime_data/current"),
        variables.get_or("RUNTIME_SUBDIRECTORY", ""),
        variables.get_or("RUNTIME_APPDIRECTORY", "config"),
    ];
    parts.retain(|part| !part.is_empty());
    variables.set("policy", "RUNTIME_ROOT", parts.join("/"));
    variables.set("read_every_file", "RUNTIME_ROOT", true);
    // It chooses between two ways of changing the folder, and Weir always notices both.
    variables.accept("RUNTIME_WATCH_ROOT");
    if !variables.is_on("RUNTIME_IGNOREDOTFILES") {
        variables.warn("RUNTIME_IGNOREDOTFILES is not true, but Weir always skips hidden files");
    }
}

fn xds(variables: &mut Variables<'_>) {
    const URL: &str = "CONFIG_GRPC_XDS_SERVER_URL";
    const HEADERS: &str = "CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS";

    let is_tls = variables.is_on("CONFIG_GRPC_XDS_SERVER_USE_TLS");
    let scheme = if is_tls { "https://" } else { "" };
    let address = go::grpc_address(variables.get(URL).unwrap_or("localhost:18000"));
    variables.set("xds", URL, format!("{scheme}{address}"));
    variables.copy("CONFIG_GRPC_XDS_NODE_ID", "xds_node_id");
    variables.copy("CONFIG_GRPC_XDS_NODE_METADATA", "xds_node_metadata");
    let headers = go::map(variables.get_or(HEADERS, ""));
    variables.set_all("xds_header", HEADERS, headers);
    if is_tls {
        xds_tls(variables);
    }
    // Envoy Gateway sets these beside xDS, where they mean nothing to that service either.
    variables.accept("RUNTIME_ROOT");
    variables.accept("RUNTIME_SUBDIRECTORY");
    variables.accept("RUNTIME_WATCH_ROOT");
    variables.accept("RUNTIME_IGNOREDOTFILES");
}

fn xds_tls(variables: &mut Variables<'_>) {
    const CERTIFICATE: &str = "CONFIG_GRPC_XDS_CLIENT_TLS_CERT";
    const KEY: &str = "CONFIG_GRPC_XDS_CLIENT_TLS_KEY";

    variables.copy("CONFIG_GRPC_XDS_SERVER_TLS_CACERT", "xds_ca");
    variables.copy("CONFIG_GRPC_XDS_SERVER_TLS_SAN", "xds_server_name");
    // That service ignores one without the other.
    if variables.has(CERTIFICATE) && variables.has(KEY) {
        variables.copy(CERTIFICATE, "xds_cert");
        variables.copy(KEY, "xds_key");
    }
}
