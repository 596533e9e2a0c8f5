//! `REDIS_*`, as `--redis` and its companions.

use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Variables, go};

/// Where that service looks for a proxy when `REDIS_URL` is unset.
const USUAL_SOCKET: &str = "/var/run/nutcracker/ratelimit.sock";
const COUNTS_ALONE: &str =
    "so each replica counts alone, in its own memory, and grants the whole limit";

/// One address of `REDIS_URL`: `host:port`, or `redis://user:password@host:port/db?db=&username=&password=`.
#[derive(Default)]
struct Server {
    host: String,
    user: String,
    password: String,
    database: String,
    is_tls: bool,
}

impl Server {
    fn parse(address: &str) -> Self {
        let Some((scheme, rest)) = address.split_once("://") else {
            return Self {
                host: address.into(),
                ..Self::default()
            };
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (host, database) = rest
            .split_once('/')
            .filter(|_| !rest.starts_with('/'))
            .unwrap_or((rest, ""));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let part = |own: &str, name: &str| {
            let asked = query
                .split('&')
                .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
            let text = if own.is_empty() {
                asked.unwrap_or_default().replace('+', " ")
            } else {
                own.into()
            };
            percent_decode_str(&text).decode_utf8_lossy().into_owned()
        };
        Self {
            host: host.into(),
            user: part(user, "username"),
            password: part(password, "password"),
            database: part(database, "db"),
            is_tls: scheme.eq_ignore_ascii_case("rediss"),
        }
    }

    fn login(&self) -> Option<(&str, &str)> {
        (!self.password.is_empty()).then_some((&self.user, &self.password))
    }
}

impl Variables<'_> {
    pub(super) fn redis(&self) {
        let has_socket = Path::new(USUAL_SOCKET).exists();
        let address = self.get("REDIS_URL").or(has_socket.then_some(USUAL_SOCKET));
        let backend = self
            .get("BACKEND_TYPE")
            .filter(|backend| *backend != "redis");
        let Some(address) = address else {
            let why = backend.map_or("REDIS_URL is not set".into(), |backend| {
                format!(
                    "BACKEND_TYPE is {backend}, which Weir does not have, and REDIS_URL is not set"
                )
            });
            self.out.borrow_mut().without_redis = Some(format!("{why}, {COUNTS_ALONE}"));
            return;
        };
        if let Some(backend) = backend {
            self.warn(format!(
                "BACKEND_TYPE is {backend}, which Weir does not have; it uses REDIS_URL"
            ));
        }

        let url = self.redis_url(address);
        if url.starts_with("rediss") {
            self.copy("REDIS_TLS_CACERT", "redis_ca");
            self.copy_pair([
                ("REDIS_TLS_CLIENT_CERT", "redis_cert"),
                ("REDIS_TLS_CLIENT_KEY", "redis_key"),
            ]);
            self.copy_switch(
                "REDIS_TLS_SKIP_HOSTNAME_VERIFICATION",
                "redis_insecure_skip_verify",
            );
        }
        self.set("redis", "REDIS_URL", url);
        // Braces would put every key in one slot.
        self.convert("CACHE_KEY_PREFIX", "redis_prefix", |own| {
            Some(own.replace('{', "(").replace('}', ")"))
        });
        self.copy_switch("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", "health_needs_redis");
        match self.get("REDIS_TIMEOUT").map(go::milliseconds) {
            None | Some(Some(0)) => self.warn(
                "REDIS_TIMEOUT is not set, so Weir waits for Redis only as long as its caller does, and then \
                 answers by --on-store-failure rather than with an error",
            ),
            _ => self.convert("REDIS_TIMEOUT", "redis_timeout", |own| Some(format!("{}ms", go::milliseconds(own)?))),
        }
    }

    fn redis_url(&self, addresses: &str) -> String {
        let mut addresses = addresses
            .split(',')
            .map(str::trim)
            .filter(|part| !part.is_empty());
        let is_sentinel = self
            .get("REDIS_TYPE")
            .is_some_and(|kind| kind.eq_ignore_ascii_case("sentinel"));
        let group = is_sentinel.then(|| addresses.next()).flatten();
        let servers: Vec<_> = addresses.map(Server::parse).collect();
        let hosts = servers
            .iter()
            .map(|server| &*server.host)
            .collect::<Vec<_>>()
            .join(",");

        // A login in a sentinel's URL is the sentinel's own.
        let in_url = servers.iter().find_map(Server::login);
        let of_sentinel = in_url
            .filter(|_| is_sentinel)
            .map(|(user, password)| format!("{user}:{password}"));
        if let Some(login) = self
            .get("REDIS_SENTINEL_AUTH")
            .map(String::from)
            .or(of_sentinel)
        {
            self.set("redis_sentinel_password", "REDIS_SENTINEL_AUTH", login);
        }
        let auth = self
            .get("REDIS_AUTH")
            .map(|auth| auth.split_once(':').unwrap_or(("", auth)));
        let encode = |part| utf8_percent_encode(part, NON_ALPHANUMERIC);
        let login = auth
            .or(in_url.filter(|_| !is_sentinel))
            .map(|(user, password)| format!("{}:{}@", encode(user), encode(password)))
            .unwrap_or_default();

        let is_unix = hosts.starts_with('/')
            | (self.get("REDIS_SOCKET_TYPE") == Some("unix") && !hosts.contains(':'));
        if is_unix {
            let path = std::path::absolute(&hosts).unwrap_or(hosts.into());
            return format!("redis+unix://{login}{}", path.display());
        }
        let is_tls = self.is_on("REDIS_TLS") || servers.iter().any(|server| server.is_tls);
        let scheme = if is_tls { "rediss" } else { "redis" };
        match (
            group,
            servers.first().filter(|server| !server.database.is_empty()),
        ) {
            (Some(group), _) => format!("{scheme}+sentinel://{login}{hosts}/{group}"),
            (None, Some(server)) => format!("{scheme}://{login}{hosts}/{}", server.database),
            (None, None) => format!("{scheme}://{login}{hosts}"),
        }
    }
}
