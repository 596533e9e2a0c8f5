//! The `REDIS_*` variables, as `--redis` and its companions.

use std::path::{self, Path};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::go;
use super::variables::Variables;

/// Where that service looks for a proxy when `REDIS_URL` is unset.
const DEFAULT_SOCKET: &str = "/var/run/nutcracker/ratelimit.sock";

pub fn translate(variables: &mut Variables<'_>) {
    let mut addresses = variables.get("REDIS_URL");
    if addresses.is_none() && Path::new(DEFAULT_SOCKET).exists() {
        addresses = Some(DEFAULT_SOCKET);
    }
    let other_backend = variables
        .get("BACKEND_TYPE")
        .filter(|backend| *backend != "redis");
    let Some(addresses) = addresses else {
        variables.warn_without_redis(counts_alone_warning(other_backend));
        return;
    };
    if let Some(backend) = other_backend {
        variables.warn(format!(
            "BACKEND_TYPE is {backend}, which Weir does not have; it uses REDIS_URL"
        ));
    }

    let url = url(variables, addresses);
    if url.starts_with("rediss") {
        tls(variables);
    }
    variables.set("redis", "REDIS_URL", url);
    // In a cluster, braces would put every key in one slot.
    variables.convert("CACHE_KEY_PREFIX", "redis_prefix", |prefix| {
        Some(prefix.replace('{', "(").replace('}', ")"))
    });
    variables.copy_switch("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", "health_needs_redis");
    timeout(variables);
}

fn counts_alone_warning(other_backend: Option<&str>) -> String {
    let why = match other_backend {
        Some(backend) => {
            format!("BACKEND_TYPE is {backend}, which Weir does not have, and REDIS_URL is not set")
        }
        None => "REDIS_URL is not set".into(),
    };
    format!("{why}, so each replica counts alone, in its own memory, and grants the whole limit")
}

fn tls(variables: &mut Variables<'_>) {
    variables.copy("REDIS_TLS_CACERT", "redis_ca");
    // That service ignores one without the other.
    if variables.has("REDIS_TLS_CLIENT_CERT") && variables.has("REDIS_TLS_CLIENT_KEY") {
        variables.copy("REDIS_TLS_CLIENT_CERT", "redis_cert");
        variables.copy("REDIS_TLS_CLIENT_KEY", "redis_key");
    }
    variables.copy_switch(
        "REDIS_TLS_SKIP_HOSTNAME_VERIFICATION",
        "redis_insecure_skip_verify",
    );
}

fn timeout(variables: &mut Variables<'_>) {
    // Zero counts as unset, since `--redis-timeout` must be above it.
    let timeout = variables.get("REDIS_TIMEOUT");
    if timeout.is_none_or(|text| go::milliseconds(text) == Some(0)) {
        variables.warn(
            "REDIS_TIMEOUT is not set, so Weir waits for Redis only as long as its caller does, \
             and then answers by --on-store-failure rather than with an error",
        );
    } else {
        variables.convert("REDIS_TIMEOUT", "redis_timeout", go::duration);
    }
}

/// Makes one URL of the list in `REDIS_URL` and the variables that go with it.
fn url(variables: &mut Variables<'_>, addresses: &str) -> String {
    let mut addresses = addresses
        .split(',')
        .map(str::trim)
        .filter(|address| !address.is_empty());
    let is_sentinel = variables
        .get("REDIS_TYPE")
        .is_some_and(|kind| kind.eq_ignore_ascii_case("sentinel"));
    // With sentinels, the list starts with the name of the group that they watch.
    let group = if is_sentinel { addresses.next() } else { None };
    let servers: Vec<_> = addresses.map(Server::parse).collect();
    let hosts: Vec<_> = servers.iter().map(|server| server.host.as_str()).collect();
    let hosts = hosts.join(",");
    let login = login(variables, &servers, is_sentinel);

    let asks_for_socket = variables.get("REDIS_SOCKET_TYPE") == Some("unix");
    if hosts.starts_with('/') || (asks_for_socket && !hosts.contains(':')) {
        let path = path::absolute(&hosts).unwrap_or(hosts.into());
        return format!("redis+unix://{login}{}", path.display());
    }
    let is_tls = variables.is_on("REDIS_TLS") || servers.iter().any(|server| server.is_tls);
    let scheme = if is_tls { "rediss" } else { "redis" };
    if let Some(group) = group {
        format!("{scheme}+sentinel://{login}{hosts}/{group}")
    } else if let Some(first) = servers.first()
        && !first.database.is_empty()
    {
        format!("{scheme}://{login}{hosts}/{}", first.database)
    } else {
        format!("{scheme}://{login}{hosts}")
    }
}

/// The URL's `user:password@`, or nothing. The sentinels' own login becomes a setting instead.
fn login(variables: &mut Variables<'_>, servers: &[Server], is_sentinel: bool) -> String {
    let with_password = servers.iter().find(|server| !server.password.is_empty());
    if let Some(login) = variables.get("REDIS_SENTINEL_AUTH") {
        variables.set("redis_sentinel_password", "REDIS_SENTINEL_AUTH", login);
    } else if is_sentinel && let Some(sentinel) = with_password {
        // A login in a sentinel's URL is the sentinel's own.
        let login = format!("{}:{}", sentinel.user, sentinel.password);
        variables.set("redis_sentinel_password", "REDIS_SENTINEL_AUTH", login);
    }

    if let Some(login) = variables.get("REDIS_AUTH") {
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        encode_login(user, password)
    } else if !is_sentinel && let Some(server) = with_password {
        encode_login(&server.user, &server.password)
    } else {
        String::new()
    }
}

fn encode_login(user: &str, password: &str) -> String {
    let user = utf8_percent_encode(user, NON_ALPHANUMERIC);
    let password = utf8_percent_encode(password, NON_ALPHANUMERIC);
    format!("{user}:{password}@")
}

/// One address of `REDIS_URL`. A part that it does not have is empty.
#[derive(Default)]
struct Server {
    /// A host and a port, or the path of a socket.
    host: String,
    user: String,
    password: String,
    database: String,
    is_tls: bool,
}

impl Server {
    /// Reads `host:port`, or `redis://user:password@host:port/db?db=&username=&password=`.
    fn parse(address: &str) -> Self {
        let Some((scheme, rest)) = address.split_once("://") else {
            return Self {
                host: address.into(),
                ..Self::default()
            };
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        // The slashes in a socket's path do not start a database.
        let (host, database) = match rest.split_once('/') {
            Some(parts) if !rest.starts_with('/') => parts,
            _ => (rest, ""),
        };
        Self {
            host: host.into(),
            user: part_or_parameter(user, query, "username"),
            password: part_or_parameter(password, query, "password"),
            database: part_or_parameter(database, query, "db"),
            is_tls: scheme.eq_ignore_ascii_case("rediss"),
        }
    }
}

/// Decodes a `part` of a URL or, if it is empty, the parameter `name` of its query.
fn part_or_parameter(part: &str, query: &str, name: &str) -> String {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    if !part.is_empty() {
        return decode(part);
    }
    let value = query
        .split('&')
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    // Only in a query does `+` stand for a space.
    decode(&value.unwrap_or_default().replace('+', " "))
}
