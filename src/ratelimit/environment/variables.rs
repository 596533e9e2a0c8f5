//! Reads variables, and collects the settings and warnings that they come to.

use super::go;

/// The process's environment variables, by name.
pub type Environment = config::Map<String, String>;

/// A variable that starts with one of these belongs to that service.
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

/// One of Weir's settings, with values that have not been checked yet.
pub struct Setting {
    pub name: &'static str,
    /// The variable that it comes from, or whose default it is.
    pub variable: &'static str,
    pub values: Vec<String>,
}

/// What the variables come to.
#[derive(Default)]
pub struct Translated {
    pub settings: Vec<Setting>,
    pub warnings: Vec<String>,
    /// The warning for counting in memory, if the variables name no Redis.
    pub without_redis: Option<String>,
}

/// A translation under way. It remembers which variables were read, so that all the others can be
/// warned about.
pub struct Variables<'e> {
    environment: &'e Environment,
    read: Vec<&'static str>,
    translated: Translated,
}

impl<'e> Variables<'e> {
    pub fn new(environment: &'e Environment) -> Self {
        Self {
            environment,
            read: Vec::new(),
            translated: Translated::default(),
        }
    }

    /// Spares `variable` the warning that it has no effect.
    pub fn accept(&mut self, variable: &'static str) {
        self.read.push(variable);
    }

    /// `None` if it is unset or empty.
    pub fn get(&mut self, variable: &'static str) -> Option<&'e str> {
        self.accept(variable);
        let value = self.environment.get(variable)?.trim();
        if value.is_empty() { None } else { Some(value) }
    }

    /// Gives `default` only if the variable is unset. An empty one stays empty, as in that service.
    pub fn get_or(&mut self, variable: &'static str, default: &'static str) -> &'e str {
        self.accept(variable);
        match self.environment.get(variable) {
            Some(value) => value.trim(),
            None => default,
        }
    }

    /// Whether it is set, even if only to spaces. This does not count as reading it.
    pub fn has(&self, variable: &str) -> bool {
        let value = self.environment.get(variable);
        value.is_some_and(|value| !value.is_empty())
    }

    /// `None` unless it is true or false.
    pub fn boolean(&mut self, variable: &'static str) -> Option<bool> {
        go::boolean(self.get(variable)?)
    }

    pub fn is_on(&mut self, variable: &'static str) -> bool {
        self.boolean(variable) == Some(true)
    }

    /// Joins `host` to the port in the variable `port`.
    pub fn address(&mut self, host: &str, port: &'static str, default_port: &str) -> String {
        let port = self.get(port).unwrap_or(default_port);
        let port = go::integer(port).map_or(port.into(), |number| number.to_string());
        let host = host.trim_matches(['[', ']']);
        if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.translated.warnings.push(warning.into());
    }

    /// Gives a warning that is to be left out if one of Weir's own settings names a Redis.
    pub fn warn_without_redis(&mut self, warning: String) {
        self.translated.without_redis = Some(warning);
    }

    /// Gives values to the repeatable setting `name`. Messages about them name `variable`.
    pub fn set_all(&mut self, name: &'static str, variable: &'static str, values: Vec<String>) {
        self.translated.settings.push(Setting {
            name,
            variable,
            values,
        });
    }

    /// Gives a value to the setting `name`. Messages about it name `variable`.
    pub fn set(&mut self, name: &'static str, variable: &'static str, value: impl ToString) {
        self.set_all(name, variable, vec![value.to_string()]);
    }

    /// Gives `setting` the value of `variable`, if it has one.
    pub fn copy(&mut self, variable: &'static str, setting: &'static str) {
        if let Some(value) = self.get(variable) {
            self.set(setting, variable, value);
        }
    }

    /// As [`Self::copy`], through `convert`. A value that it cannot convert is passed on as it is,
    /// so that the setting's own parser says what is wrong.
    pub fn convert<T: ToString>(
        &mut self,
        variable: &'static str,
        setting: &'static str,
        convert: impl Fn(&str) -> Option<T>,
    ) {
        let Some(value) = self.get(variable) else {
            return;
        };
        match convert(value) {
            Some(converted) => self.set(setting, variable, converted),
            None => self.set(setting, variable, value),
        }
    }

    /// As [`Self::copy`], for a boolean.
    pub fn copy_switch(&mut self, variable: &'static str, setting: &'static str) {
        self.convert(variable, setting, go::boolean);
    }

    /// Ends the translation, with a warning for each of that service's variables that nothing read.
    pub fn finish(mut self) -> Translated {
        for (name, value) in self.environment {
            if !self.read.contains(&name.as_str()) && asks_for_something(name, value) {
                self.warn(format!("{name} is set, but has no effect in Weir"));
            }
        }
        // The environment has no order of its own.
        self.translated.warnings.sort();
        self.translated
    }
}

/// Whether an operator has set this variable to change what that service does.
fn asks_for_something(name: &str, value: &str) -> bool {
    let is_own = FAMILIES.iter().any(|family| name.starts_with(family));
    let is_off = value.is_empty() || go::boolean(value) == Some(false);
    // Kubernetes sets such variables for a Service named `redis` or `statsd`.
    let is_from_kubernetes =
        name.contains("_SERVICE_") || name.contains("_PORT_") || value.starts_with("tcp://");
    is_own && !is_off && !is_from_kubernetes
}
