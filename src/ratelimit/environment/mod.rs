//! The environment variables of envoyproxy/ratelimit, as Weir's settings.

mod go;
mod layer;
mod redis;
mod telemetry;

use std::cell::RefCell;

pub use layer::{SWITCH, add_layer};

pub type Environment = config::Map<String, String>;

/// Variables that are a switch under another name.
const SWITCHES: [(&str, &str); 7] = [
    ("SHADOW_MODE", "shadow"),
    ("QUOTA_MODE", "quota_mode"),
    ("MERGE_DOMAIN_CONFIG", "merge_domains"),
    ("RESPONSE_DYNAMIC_METADATA", "descriptor_metadata"),
    ("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", "stop_increment"),
    ("FORCE_START_WITHOUT_INITIAL_CONFIG", "xds_optional"),
    (
        "HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED",
        "health_needs_policy",
    ),
];

/// Any other variable that starts with one of these belongs to that service too.
const FAMILIES: [&str; 17] = [
    "CACHE_KEY_PREFIX",
    "CONFIG_GRPC_XDS_",
    "EXPIRATION_JITTER_",
    "EXTRA_TAGS",
    "GRPC_CLIENT_TLS_",
    "GRPC_MAX_CONNECTION_",
    "GRPC_SERVER_",
    "LIMIT_",
    "LOCAL_CACHE_",
    "MEMCACHE_",
    "PROMETHEUS_",
    "REDIS_",
    "RUNTIME_",
    "STATSD_",
    "STATS_FLUSH_",
    "USE_DOG_STATSD_",
    "XDS_CLIENT_",
];

pub struct Setting {
    pub name: &'static str,
    /// The variable that it comes from, or whose default it is.
    pub variable: &'static str,
    pub values: Vec<String>,
}

#[derive(Default)]
pub struct Translated {
    pub settings: Vec<Setting>,
    pub warnings: Vec<String>,
    /// The warning for counting in memory, unless Weir's own settings name a Redis.
    pub without_redis: Option<String>,
}

/// Remembers what was read, so that everything else can be warned about.
struct Variables<'e> {
    environment: &'e Environment,
    read: RefCell<Vec<&'static str>>,
    out: RefCell<Translated>,
}

pub fn translate(environment: &Environment) -> Translated {
    let variables = Variables {
        environment,
        read: RefCell::default(),
        out: RefCell::default(),
    };
    SWITCHES
        .iter()
        .for_each(|(variable, setting)| variables.copy_switch(variable, setting));
    variables.listeners();
    variables.replies();
    variables.redis();
    variables.telemetry();
    match variables.get("CONFIG_TYPE") {
        Some("GRPC_XDS_SOTW") => variables.xds(),
        _ => variables.files(),
    }

    let read = variables.read.into_inner();
    let mut out = variables.out.into_inner();
    let is_ignored = |(name, value): &(&String, &String)| {
        let is_off = value.is_empty() || go::boolean(value) == Some(false);
        // What Kubernetes sets for a Service named `redis` or `statsd`.
        let is_link =
            name.contains("_SERVICE_") || name.contains("_PORT_") || value.starts_with("tcp://");
        let is_own = FAMILIES.iter().any(|family| name.starts_with(family));
        is_own && !is_off && !is_link && !read.contains(&name.as_str())
    };
    let ignored = environment.iter().filter(is_ignored);
    out.warnings
        .extend(ignored.map(|(name, _)| format!("{name} is set, but has no effect in Weir")));
    out.warnings.sort();
    out
}

impl Variables<'_> {
    /// `None` if it is unset or empty.
    fn get(&self, variable: &'static str) -> Option<&str> {
        self.read.borrow_mut().push(variable);
        self.environment
            .get(variable)
            .map(|value| value.trim())
            .filter(|value| !value.is_empty())
    }

    /// An empty variable stays empty, as in that service.
    fn get_or(&self, variable: &'static str, default: &'static str) -> &str {
        self.get(variable)
            .unwrap_or(if self.environment.contains_key(variable) {
                ""
            } else {
                default
            })
    }

    fn is_on(&self, variable: &'static str) -> bool {
        self.get(variable).and_then(go::boolean) == Some(true)
    }

    fn warn(&self, warning: impl Into<String>) {
        self.out.borrow_mut().warnings.push(warning.into());
    }

    fn set_all(&self, name: &'static str, variable: &'static str, values: Vec<String>) {
        self.out.borrow_mut().settings.push(Setting {
            name,
            variable,
            values,
        });
    }

    fn set(&self, name: &'static str, variable: &'static str, value: impl ToString) {
        self.set_all(name, variable, vec![value.to_string()]);
    }

    fn copy(&self, variable: &'static str, setting: &'static str) {
        self.convert(variable, setting, |_| None::<String>);
    }

    /// What cannot be converted is passed on as it is, to be reported.
    fn convert<T: ToString>(
        &self,
        variable: &'static str,
        setting: &'static str,
        read: impl Fn(&str) -> Option<T>,
    ) {
        if let Some(value) = self.get(variable) {
            self.set(
                setting,
                variable,
                read(value).map_or(value.into(), |read| read.to_string()),
            );
        }
    }

    fn copy_switch(&self, variable: &'static str, setting: &'static str) {
        self.convert(variable, setting, go::boolean);
    }

    /// A certificate and its key. That service ignores one without the other.
    fn copy_pair(&self, pair: [(&'static str, &'static str); 2]) {
        let is_set = |variable| {
            self.environment
                .get(variable)
                .is_some_and(|value| !value.is_empty())
        };
        if pair.iter().all(|(variable, _)| is_set(*variable)) {
            pair.iter()
                .for_each(|(variable, setting)| self.copy(variable, setting));
        }
    }

    fn address(&self, host: &str, port: &'static str, usual_port: &str) -> String {
        let port = self.get(port).unwrap_or(usual_port);
        let port = go::integer(port).map_or(port.into(), |number| number.to_string());
        match host.trim_matches(['[', ']']) {
            host if host.contains(':') => format!("[{host}]:{port}"),
            host => format!("{host}:{port}"),
        }
    }

    fn listener(&self, host: &'static str, port: &'static str, usual_port: &str) -> String {
        self.address(
            go::listening_host(self.get(host).unwrap_or_default()),
            port,
            usual_port,
        )
    }

    fn listeners(&self) {
        let tcp = self.listener("GRPC_HOST", "GRPC_PORT", "8081");
        self.set(
            "grpc_addr",
            "GRPC_PORT",
            self.get("GRPC_UDS")
                .map_or(tcp, |path| format!("unix:{path}")),
        );
        self.set("http_addr", "PORT", self.listener("HOST", "PORT", "8080"));
        self.set(
            "debug_addr",
            "DEBUG_PORT",
            self.listener("DEBUG_HOST", "DEBUG_PORT", "6070"),
        );

        let age = self.get("GRPC_MAX_CONNECTION_AGE").unwrap_or("24h");
        let age = go::milliseconds(age).map_or(age.into(), |millis| format!("{millis}ms"));
        self.set("max_connection_age", "GRPC_MAX_CONNECTION_AGE", age);

        if self.is_on("GRPC_SERVER_USE_TLS") {
            // Set even if empty, so that a missing certificate is an error and not plain text.
            self.set(
                "tls_cert",
                "GRPC_SERVER_TLS_CERT",
                self.get_or("GRPC_SERVER_TLS_CERT", ""),
            );
            self.copy("GRPC_SERVER_TLS_KEY", "tls_key");
            if self.get("GRPC_CLIENT_TLS_CACERT").is_some() {
                self.copy("GRPC_CLIENT_TLS_CACERT", "tls_client_ca");
                self.copy("GRPC_CLIENT_TLS_SAN", "tls_client_name");
            }
        }
    }

    fn replies(&self) {
        self.convert("NEAR_LIMIT_RATIO", "near_limit_ratio", go::ratio);
        if self.is_on("LIMIT_RESPONSE_HEADERS_ENABLED") {
            let names = [
                self.get("LIMIT_LIMIT_HEADER").unwrap_or("RateLimit-Limit"),
                self.get("LIMIT_REMAINING_HEADER")
                    .unwrap_or("RateLimit-Remaining"),
                self.get("LIMIT_RESET_HEADER").unwrap_or("RateLimit-Reset"),
            ];
            self.set("descriptor_headers", "LIMIT_*_HEADER", names.join(","));
        }
    }

    fn files(&self) {
        let parts = [
            self.get_or("RUNTIME_ROOT", "/srv/runtime_data/current"),
            self.get_or("RUNTIME_SUBDIRECTORY", ""),
            self.get_or("RUNTIME_APPDIRECTORY", "config"),
        ];
        let parts: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
        self.set("policy", "RUNTIME_ROOT", parts.join("/"));
        self.set("read_every_file", "RUNTIME_ROOT", true);
        // Both ways of changing the folder are always noticed.
        self.get("RUNTIME_WATCH_ROOT");
        if !self.is_on("RUNTIME_IGNOREDOTFILES") {
            self.warn("RUNTIME_IGNOREDOTFILES is not true, but Weir always skips hidden files");
        }
    }

    fn xds(&self) {
        let is_tls = self.is_on("CONFIG_GRPC_XDS_SERVER_USE_TLS");
        let target = self
            .get("CONFIG_GRPC_XDS_SERVER_URL")
            .unwrap_or("localhost:18000");
        let scheme = if is_tls { "https://" } else { "" };
        self.set(
            "xds",
            "CONFIG_GRPC_XDS_SERVER_URL",
            format!("{scheme}{}", go::grpc_address(target)),
        );
        self.copy("CONFIG_GRPC_XDS_NODE_ID", "xds_node_id");
        self.copy("CONFIG_GRPC_XDS_NODE_METADATA", "xds_node_metadata");
        let headers = "CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS";
        self.set_all("xds_header", headers, go::map(self.get_or(headers, "")));
        if is_tls {
            self.copy("CONFIG_GRPC_XDS_SERVER_TLS_CACERT", "xds_ca");
            self.copy("CONFIG_GRPC_XDS_SERVER_TLS_SAN", "xds_server_name");
            self.copy_pair([
                ("CONFIG_GRPC_XDS_CLIENT_TLS_CERT", "xds_cert"),
                ("CONFIG_GRPC_XDS_CLIENT_TLS_KEY", "xds_key"),
            ]);
        }
        // Envoy Gateway sets these beside xDS, where they mean nothing to that service either.
        for unused in [
            "RUNTIME_ROOT",
            "RUNTIME_SUBDIRECTORY",
            "RUNTIME_WATCH_ROOT",
            "RUNTIME_IGNOREDOTFILES",
        ] {
            self.get(unused);
        }
    }
}
