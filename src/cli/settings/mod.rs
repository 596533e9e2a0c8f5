//! Gathers the settings of `weir serve` from its layers. The first layer to give a setting wins:
//!
//! 1. the command line;
//! 2. the variables of envoyproxy/ratelimit, if Weir was started as that service;
//! 3. the `WEIR_*` variables;
//! 4. the settings file;
//! 5. the variables of envoyproxy/ratelimit, with `--ratelimit-env`.
//!
//! Every value becomes a flag, so each setting is defined and parsed in one place.

mod file;
mod flags;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};
use config::{Source, Value, ValueKind};

use crate::ratelimit::environment::{self, Environment};
use flags::{find, flag, is_repeatable, to_flags};

/// What the layers come to.
pub struct Resolved<T> {
    pub args: Result<T, clap::Error>,
    pub warnings: Vec<String>,
    /// Settings that were left out of `args` because they are wrong.
    pub mistakes: Vec<String>,
}

/// Adds the other layers to the flags that were `given`. `is_ratelimit` says that Weir was started
/// as envoyproxy/ratelimit.
pub fn resolve<T: clap::Args>(
    given: &ArgMatches,
    variables: impl Iterator<Item = (OsString, OsString)>,
    is_ratelimit: bool,
) -> Resolved<T> {
    let environment = unicode_only(variables);
    let mut layers = Layers {
        command: T::augment_args(Command::new("serve").no_binary_name(true)),
        flags: BTreeMap::new(),
        warnings: Vec::new(),
        mistakes: Vec::new(),
        without_redis: None,
    };
    layers.add_command_line(given);
    if is_ratelimit {
        layers.add_ratelimit(&environment);
    }
    layers.add_environment(&environment);
    if let Some(path) = layers.settings_file() {
        layers.add_file(&path);
    }
    if !is_ratelimit && layers.has(environment::SWITCH) {
        layers.add_ratelimit(&environment);
    }
    layers.finish()
}

/// Leaves out the variables whose name or value is not UTF-8.
fn unicode_only(variables: impl Iterator<Item = (OsString, OsString)>) -> Environment {
    let mut environment = Environment::new();
    for (name, value) in variables {
        if let Ok(name) = name.into_string()
            && let Ok(value) = value.into_string()
        {
            environment.insert(name, value);
        }
    }
    environment
}

/// The settings of the layers that have been added so far.
struct Layers {
    /// Defines the settings.
    command: Command,
    /// By each setting's name, the flags that stand for it. A switch that a layer has turned off
    /// is here with no flags, so that a later layer cannot turn it on.
    flags: BTreeMap<String, Vec<OsString>>,
    warnings: Vec<String>,
    mistakes: Vec<String>,
    /// A warning that is due only if no layer names a Redis.
    without_redis: Option<String>,
}

impl Layers {
    fn parse(&self) -> Result<ArgMatches, clap::Error> {
        let flags = self.flags.values().flatten();
        self.command.clone().try_get_matches_from(flags)
    }

    fn has(&self, name: &str) -> bool {
        self.flags.get(name).is_some_and(|flags| !flags.is_empty())
    }

    /// The file that `--config` or `WEIR_CONFIG` names.
    fn settings_file(&self) -> Option<PathBuf> {
        self.parse().ok()?.get_one::<PathBuf>("config").cloned()
    }

    /// Adds a setting, unless an earlier layer has it. `origin` says where the user wrote it.
    fn add(&mut self, name: &str, origin: &str, values: &[String]) {
        match to_flags(&self.command, name, values) {
            Ok(flags) => {
                self.flags.entry(name.into()).or_insert(flags);
            }
            Err(why) => self.mistakes.push(format!("{origin}: {why}")),
        }
    }

    fn add_command_line(&mut self, given: &ArgMatches) {
        for arg in self.command.get_arguments() {
            let name = arg.get_id().as_str();
            // `given` has the defaults too, and those must not hide the later layers.
            if given.value_source(name) == Some(ValueSource::CommandLine) {
                let values = given.get_raw(name).into_iter().flatten();
                let flags = values.map(|value| flag(arg, value)).collect();
                self.flags.insert(name.into(), flags);
            }
        }
    }

    /// Adds the `WEIR_*` variables.
    fn add_environment(&mut self, environment: &Environment) {
        let source = config::Environment::with_prefix("WEIR")
            .ignore_empty(true)
            .source(Some(environment.clone()));
        // Sorted, so that mistakes always come in the same order.
        let settings: BTreeMap<_, _> = source.collect().unwrap_or_default().into_iter().collect();
        for (name, value) in settings {
            let origin = format!("WEIR_{}", name.to_uppercase());
            let value = value.to_string();
            match find(&self.command, &name) {
                Ok(arg) if is_repeatable(arg) => {
                    let values: Vec<_> = value.split(',').map(String::from).collect();
                    self.add(&name, &origin, &values);
                }
                Ok(_) => self.add(&name, &origin, &[value]),
                Err(_) if has_another_purpose(&name) => {}
                Err(why) => self.warnings.push(format!("{origin}: {why}")),
            }
        }
    }

    fn add_ratelimit(&mut self, environment: &Environment) {
        let check = |name: &str, values: &[String]| to_flags(&self.command, name, values);
        let remarks = environment::add_layer(environment, &mut self.flags, check);
        self.warnings.extend(remarks.warnings);
        self.mistakes.extend(remarks.mistakes);
        self.without_redis = remarks.without_redis;
    }

    fn add_file(&mut self, path: &Path) {
        let settings = match file::read(path) {
            Ok(settings) => settings,
            Err(why) => {
                self.mistakes.push(format!("{}: {why}", path.display()));
                return;
            }
        };
        let mut seen = Vec::new();
        for (key, value) in settings {
            let name = key.trim().to_lowercase().replace('-', "_");
            let origin = format!("{}: {key}", path.display());
            let values: Result<Vec<_>, _> = match value.kind {
                ValueKind::Nil => continue,
                ValueKind::Array(items) => items.into_iter().map(Value::into_string).collect(),
                _ => value.into_string().map(|value| vec![value]),
            };
            // To the file's format, `max-keys` and `MAX_KEYS` are different keys.
            if seen.contains(&name) {
                self.mistakes
                    .push(format!("{origin}: this setting appears twice"));
            } else if let Ok(values) = values {
                self.add(&name, &origin, &values);
            } else {
                let why = "expected a value or a list; settings are not nested";
                self.mistakes.push(format!("{origin}: {why}"));
            }
            seen.push(name);
        }
    }

    fn finish<T: clap::Args>(mut self) -> Resolved<T> {
        if let Some(warning) = self.without_redis.take()
            && !self.has("redis")
        {
            self.warnings.push(warning);
        }
        Resolved {
            args: self
                .parse()
                .and_then(|matches| T::from_arg_matches(&matches)),
            warnings: self.warnings,
            mistakes: self.mistakes,
        }
    }
}

/// Whether a `WEIR_*` variable that is no setting is to be expected. `WEIR_ADDR` is for the client
/// commands, and Kubernetes sets the others for a Service named `weir`.
fn has_another_purpose(name: &str) -> bool {
    name == "addr" || name.starts_with("port") || name.starts_with("service_")
}
