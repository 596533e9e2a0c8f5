//! The variables for the ports and their TLS.

use super::go;
use super::variables::Variables;

pub fn translate(variables: &mut Variables<'_>) {
    let mut grpc = listening_address(variables, "GRPC_HOST", "GRPC_PORT", "8081");
    if let Some(path) = variables.get("GRPC_UDS") {
        grpc = format!("unix:{path}");
    }
    variables.set("grpc_addr", "GRPC_PORT", grpc);
    let http = listening_address(variables, "HOST", "PORT", "8080");
    variables.set("http_addr", "PORT", http);
    let debug = listening_address(variables, "DEBUG_HOST", "DEBUG_PORT", "6070");
    variables.set("debug_addr", "DEBUG_PORT", debug);

    let age = variables.get("GRPC_MAX_CONNECTION_AGE").unwrap_or("24h");
    let age = go::duration(age).unwrap_or(age.into());
    variables.set("max_connection_age", "GRPC_MAX_CONNECTION_AGE", age);

    if variables.is_on("GRPC_SERVER_USE_TLS") {
        tls(variables);
    }
}

/// The address that the variables `host` and `port` name.
fn listening_address(
    variables: &mut Variables<'_>,
    host: &'static str,
    port: &'static str,
    default_port: &str,
) -> String {
    let host = go::listening_host(variables.get(host).unwrap_or_default());
    variables.address(host, port, default_port)
}

fn tls(variables: &mut Variables<'_>) {
    // Set even if empty, so that a missing certificate is an error and not plain text.
    let certificate = variables.get_or("GRPC_SERVER_TLS_CERT", "");
    variables.set("tls_cert", "GRPC_SERVER_TLS_CERT", certificate);
    variables.copy("GRPC_SERVER_TLS_KEY", "tls_key");
    // A name without an authority would be a mistake in Weir's settings, and stop the start.
    if variables.get("GRPC_CLIENT_TLS_CACERT").is_some() {
        variables.copy("GRPC_CLIENT_TLS_CACERT", "tls_client_ca");
        variables.copy("GRPC_CLIENT_TLS_SAN", "tls_client_name");
    }
}
