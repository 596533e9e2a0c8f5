//! The environment variables of envoyproxy/ratelimit, as Weir's settings.

use std::cell::RefCell;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::text::parse_flag;

pub type Environment = config::Map<String, String>;

/// Variables that are a setting under another name.
const RENAMED: [(&str, &str); 8] = [
    ("SHADOW_MODE", "shadow"),
    ("QUOTA_MODE", "quota_mode"),
    ("NEAR_LIMIT_RATIO", "near_limit_ratio"),
    ("MERGE_DOMAIN_CONFIG", "merge_domains"),
    ("RESPONSE_DYNAMIC_METADATA", "descriptor_metadata"),
    ("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", "all_or_nothing"),
    ("LOG_FORMAT", "log_format"),
    ("FORCE_START_WITHOUT_INITIAL_CONFIG", "xds_optional"),
];

/// Any other variable that starts with one of these belongs to that service too.
const FAMILIES: [&str; 22] = [
    "BACKEND_TYPE",
    "CACHE_KEY_PREFIX",
    "CONFIG_GRPC_XDS_",
    "DISABLE_STATS",
    "EXPIRATION_JITTER_",
    "EXTRA_TAGS",
    "GRPC_CLIENT_TLS_",
    "GRPC_MAX_CONNECTION_",
    "GRPC_SERVER_",
    "HEALTHY_WITH_",
    "LIMIT_",
    "LOCAL_CACHE_",
    "MEMCACHE_",
    "PROMETHEUS_",
    "REDIS_",
    "RUNTIME_",
    "STATSD_",
    "STATS_FLUSH_",
    "TRACING_",
    "USE_DOG_STATSD",
    "USE_STATSD",
    "XDS_CLIENT_",
];

#[derive(Default)]
pub struct Translated {
    /// The setting, the variable that it came from, and its values.
    pub settings: Vec<(&'static str, &'static str, Vec<String>)>,
    pub warnings: Vec<String>,
}

/// Remembers what was read, so that everything else can be warned about.
struct Variables<'e> {
    environment: &'e Environment,
    read: RefCell<Vec<&'static str>>,
    out: RefCell<Translated>,
}

pub fn translate(environment: &Environment) -> Translated {
    let variables = Variables { environment, read: RefCell::default(), out: RefCell::default() };
    RENAMED.iter().for_each(|(variable, setting)| variables.copy(variable, setting));
    variables.listeners();
    variables.logs_and_headers();
    variables.redis();
    match variables.get("CONFIG_TYPE") {
        Some("GRPC_XDS_SOTW") => variables.xds(),
        _ => variables.files(),
    }
    let (read, mut out) = (variables.read.into_inner(), variables.out.into_inner());
    let is_ignored = |(name, value): &(&String, &String)| {
        let is_off = value.is_empty() || parse_flag(value) == Some(false);
        !is_off
            && !read.contains(&name.as_str())
            && FAMILIES.iter().any(|family| name.starts_with(family))
    };
    out.warnings.extend(
        environment
            .iter()
            .filter(is_ignored)
            .map(|(name, _)| format!("{name} is set, but has no effect in Weir")),
    );
    out.warnings.sort();
    out
}

impl Variables<'_> {
    fn get(&self, variable: &'static str) -> Option<&str> {
        self.read.borrow_mut().push(variable);
        self.environment.get(variable).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    fn is_on(&self, variable: &'static str) -> bool {
        self.get(variable)
            .is_some_and(|value| parse_flag(value) == Some(true) || value.eq_ignore_ascii_case("t"))
    }

    fn set(
        &self,
        setting: &'static str,
        variable: &'static str,
        values: impl IntoIterator<Item = String>,
    ) {
        self.out.borrow_mut().settings.push((setting, variable, values.into_iter().collect()));
    }

    fn copy(&self, variable: &'static str, setting: &'static str) {
        if let Some(value) = self.get(variable) {
            self.set(setting, variable, [value.into()]);
        }
    }

    fn address(&self, host: &'static str, port: &'static str, usual_port: &str) -> String {
        let (host, port) =
            (self.get(host).unwrap_or("0.0.0.0"), self.get(port).unwrap_or(usual_port));
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    fn listeners(&self) {
        let tcp = self.address("GRPC_HOST", "GRPC_PORT", "8081");
        self.set(
            "grpc_addr",
            "GRPC_PORT",
            [self.get("GRPC_UDS").map_or(tcp, |path| format!("unix:{path}"))],
        );
        let mut http = vec![self.address("HOST", "PORT", "8080")];
        if self.is_on("USE_PROMETHEUS") {
            http.push(self.get("PROMETHEUS_ADDR").unwrap_or(":9090").into());
        }
        if self.environment.get("PROMETHEUS_PATH").is_some_and(|path| path == "/metrics") {
            self.get("PROMETHEUS_PATH");
        }
        self.set("http_addr", "PORT or PROMETHEUS_ADDR", http);
        for variable in
            ["DEBUG_HOST", "DEBUG_PORT"].into_iter().filter(|variable| self.get(variable).is_some())
        {
            self.out
                .borrow_mut()
                .warnings
                .push(format!("{variable} is set, but Weir has no debug port"));
        }
        let age = self.get("GRPC_MAX_CONNECTION_AGE").unwrap_or("24h");
        self.set("max_connection_age", "GRPC_MAX_CONNECTION_AGE", [sum_of_durations(age)]);
        if self.is_on("GRPC_SERVER_USE_TLS") {
            // Set even if empty, so that a missing certificate is an error and not plain text.
            self.set(
                "tls_cert",
                "GRPC_SERVER_TLS_CERT",
                [self.get("GRPC_SERVER_TLS_CERT").unwrap_or_default().into()],
            );
            self.copy("GRPC_SERVER_TLS_KEY", "tls_key");
            self.copy("GRPC_CLIENT_TLS_CACERT", "tls_client_ca");
            self.copy("GRPC_CLIENT_TLS_SAN", "tls_client_name");
        }
    }

    fn logs_and_headers(&self) {
        let level = match self.get("LOG_LEVEL").unwrap_or("warn").to_lowercase().as_str() {
            "warning" => "warn".into(),
            "fatal" | "panic" => "error".into(),
            level => level.to_owned(),
        };
        self.set("log_level", "LOG_LEVEL", [level]);
        if self.is_on("LIMIT_RESPONSE_HEADERS_ENABLED") {
            let names = [
                self.get("LIMIT_LIMIT_HEADER").unwrap_or("RateLimit-Limit"),
                self.get("LIMIT_REMAINING_HEADER").unwrap_or("RateLimit-Remaining"),
                self.get("LIMIT_RESET_HEADER").unwrap_or("RateLimit-Reset"),
            ];
            self.set("descriptor_headers", "LIMIT_*_HEADER", [names.join(",")]);
        }
    }

    fn files(&self) {
        let parts = [
            self.get("RUNTIME_ROOT").unwrap_or("/srv/runtime_data/current"),
            self.get("RUNTIME_SUBDIRECTORY").unwrap_or_default(),
            self.get("RUNTIME_APPDIRECTORY").unwrap_or("config"),
        ];
        self.set(
            "policy",
            "RUNTIME_ROOT",
            [parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")],
        );
        self.set("read_every_file", "RUNTIME_ROOT", ["true".into()]);
        // Both ways of changing the folder are always noticed, and hidden files always skipped.
        self.get("RUNTIME_WATCH_ROOT");
        self.get("RUNTIME_IGNOREDOTFILES");
    }

    fn xds(&self) {
        let is_tls = self.is_on("CONFIG_GRPC_XDS_SERVER_USE_TLS");
        let address = self.get("CONFIG_GRPC_XDS_SERVER_URL").unwrap_or("localhost:18000");
        self.set(
            "xds",
            "CONFIG_GRPC_XDS_SERVER_URL",
            [format!("{}{address}", if is_tls { "https://" } else { "" })],
        );
        self.copy("CONFIG_GRPC_XDS_NODE_ID", "xds_node_id");
        self.copy("CONFIG_GRPC_XDS_NODE_METADATA", "xds_node_metadata");
        let headers = self
            .get("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS")
            .into_iter()
            .flat_map(|all| all.split(','));
        self.set(
            "xds_header",
            "CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS",
            headers.map(|header| header.replacen(':', "=", 1)),
        );
        if is_tls {
            self.copy("CONFIG_GRPC_XDS_SERVER_TLS_CACERT", "xds_ca");
            self.copy("CONFIG_GRPC_XDS_CLIENT_TLS_CERT", "xds_cert");
            self.copy("CONFIG_GRPC_XDS_CLIENT_TLS_KEY", "xds_key");
            self.copy("CONFIG_GRPC_XDS_SERVER_TLS_SAN", "xds_server_name");
        }
    }

    /// Without REDIS_URL, Weir counts in memory.
    fn redis(&self) {
        if self.environment.get("BACKEND_TYPE").is_some_and(|backend| backend == "redis") {
            self.get("BACKEND_TYPE");
        }
        let Some(hosts) = self.get("REDIS_URL") else { return };
        let hosts = hosts.trim_start_matches("redis://");
        let encode = |part| utf8_percent_encode(part, NON_ALPHANUMERIC);
        let login = self.get("REDIS_AUTH").map(|auth| auth.split_once(':').unwrap_or(("", auth)));
        let login = login
            .map(|(user, password)| format!("{}:{}@", encode(user), encode(password)))
            .unwrap_or_default();
        let scheme = if self.is_on("REDIS_TLS") { "rediss" } else { "redis" };
        let is_sentinel =
            self.get("REDIS_TYPE").is_some_and(|kind| kind.eq_ignore_ascii_case("sentinel"));
        // The address itself shows which it is.
        self.get("REDIS_SOCKET_TYPE");
        let url = match hosts.split_once(',') {
            Some((group, sentinels)) if is_sentinel => {
                format!("{scheme}+sentinel://{login}{sentinels}/{group}")
            }
            _ if hosts.starts_with('/') => format!("redis+unix://{login}{hosts}"),
            _ => format!("{scheme}://{login}{hosts}"),
        };
        self.set("redis", "REDIS_URL", [url]);
        self.copy("CACHE_KEY_PREFIX", "redis_prefix");
        self.copy("REDIS_SENTINEL_AUTH", "redis_sentinel_password");
        if scheme == "rediss" {
            self.copy("REDIS_TLS_CACERT", "redis_ca");
            self.copy("REDIS_TLS_CLIENT_CERT", "redis_cert");
            self.copy("REDIS_TLS_CLIENT_KEY", "redis_key");
            if self.is_on("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION") {
                let name = "REDIS_TLS_SKIP_HOSTNAME_VERIFICATION";
                self.set("redis_insecure_skip_verify", name, ["true".into()]);
            }
        }
    }
}

/// Go writes durations in parts, as in `1h30m`. What cannot be read is passed on to be reported.
fn sum_of_durations(text: &str) -> String {
    let parts = text.as_bytes().chunk_by(|a, b| !(a.is_ascii_alphabetic() && b.is_ascii_digit()));
    let total: Option<i64> =
        parts.map(|part| crate::policy::parse_duration(str::from_utf8(part).ok()?)).sum();
    total.map_or(text.into(), |millis| format!("{millis}ms"))
}
