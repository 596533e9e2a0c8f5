//! Layers a command's settings: flags over `WEIR_*` over the settings file over the variables of
//! envoyproxy/ratelimit, which come second when Weir stands in for that service. Every value
//! becomes a flag, so each setting is defined and parsed once.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use config::{FileFormat, Source, Value, ValueKind};

use crate::ratelimit::environment;
use crate::ratelimit::environment::Environment;
use crate::text::{parse_flag, suggest};

pub struct Resolved<T> {
    pub args: Result<T, clap::Error>,
    pub warnings: Vec<String>,
    /// Settings that were left out of `args` because they are wrong.
    pub mistakes: Vec<String>,
}

struct Layers {
    command: Command,
    /// For each setting, the flags that stand for it. The first layer to give it wins.
    flags: BTreeMap<String, Vec<OsString>>,
    warnings: Vec<String>,
    mistakes: Vec<String>,
}

pub fn resolve<T: clap::Args>(
    given: &ArgMatches,
    environment: impl Iterator<Item = (OsString, OsString)>,
    is_ratelimit: bool,
) -> Resolved<T> {
    let command = T::augment_args(Command::new("serve").no_binary_name(true));
    let mut layers = Layers {
        command,
        flags: BTreeMap::new(),
        warnings: Vec::new(),
        mistakes: Vec::new(),
    };
    for arg in layers
        .command
        .get_arguments()
        .filter(|arg| given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine))
    {
        let values = given.get_raw(arg.get_id().as_str()).into_iter().flatten();
        layers.flags.insert(
            arg.get_id().to_string(),
            values.map(|value| flag(arg, value)).collect(),
        );
    }
    let text = |(name, value): (OsString, OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?))
    };
    let environment: Environment = environment.filter_map(text).collect();
    let mut without_redis = None;
    if is_ratelimit {
        without_redis = layers.add_ratelimit(&environment);
    }
    layers.add_environment(&environment);
    if let Some(path) = layers
        .parse()
        .ok()
        .and_then(|so_far| so_far.get_one::<std::path::PathBuf>("config").cloned())
    {
        layers.add_file(&path);
    }
    if layers.has(environment::SWITCH) && !is_ratelimit {
        without_redis = layers.add_ratelimit(&environment);
    }
    let has_redis = layers.has("redis");
    layers.warnings.extend(without_redis.filter(|_| !has_redis));
    let args = layers
        .parse()
        .and_then(|matches| T::from_arg_matches(&matches));
    Resolved {
        args,
        warnings: layers.warnings,
        mistakes: layers.mistakes,
    }
}

fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

fn flag(arg: &Arg, value: impl AsRef<std::ffi::OsStr>) -> OsString {
    let mut flag = OsString::from(format!("--{}", arg.get_long().unwrap_or_default()));
    if !is_switch(arg) {
        flag.extend(["=".as_ref(), value.as_ref()]);
    }
    flag
}

fn arg<'c>(command: &'c Command, name: &str) -> Result<&'c Arg, String> {
    let names = command.get_arguments().map(|arg| arg.get_id().as_str());
    command
        .get_arguments()
        .find(|arg| arg.get_id() == name)
        .ok_or_else(|| format!("unknown setting; {}", suggest(name, names)))
}

fn to_flags(command: &Command, name: &str, values: &[String]) -> Result<Vec<OsString>, String> {
    let arg = arg(command, name)?;
    if values.len() != 1 && !matches!(arg.get_action(), ArgAction::Append) {
        return Err("expected one value".into());
    }
    if is_switch(arg) && !parse_flag(&values[0]).ok_or("expected true or false")? {
        return Ok(Vec::new());
    }
    let flags: Vec<_> = values.iter().map(|value| flag(arg, value.trim())).collect();
    // The reason alone, since clap's own message would repeat a value that may be secret.
    command
        .clone()
        .try_get_matches_from(&flags)
        .map(|_| flags)
        .map_err(|error| match std::error::Error::source(&error) {
            Some(reason) => reason.to_string(),
            None if arg.get_possible_values().is_empty() => "the value is empty".into(),
            None => suggest(
                "",
                arg.get_possible_values()
                    .iter()
                    .map(|value| value.get_name()),
            ),
        })
}

impl Layers {
    fn parse(&self) -> Result<ArgMatches, clap::Error> {
        self.command
            .clone()
            .try_get_matches_from(self.flags.values().flatten())
    }

    fn has(&self, name: &str) -> bool {
        self.flags.get(name).is_some_and(|flags| !flags.is_empty())
    }

    /// `origin` says where the user wrote it.
    fn add(&mut self, name: &str, origin: &str, values: &[String]) {
        match to_flags(&self.command, name, values) {
            Ok(flags) => drop(self.flags.entry(name.into()).or_insert(flags)),
            Err(why) => self.mistakes.push(format!("{origin}: {why}")),
        }
    }

    fn add_environment(&mut self, environment: &Environment) {
        let source = config::Environment::with_prefix("WEIR")
            .ignore_empty(true)
            .source(Some(environment.clone()));
        for (name, value) in source
            .collect()
            .unwrap_or_default()
            .into_iter()
            .collect::<BTreeMap<_, _>>()
        {
            let origin = format!("WEIR_{}", name.to_uppercase());
            let value = value.to_string();
            match arg(&self.command, &name).map(|arg| matches!(arg.get_action(), ArgAction::Append))
            {
                Ok(true) => self.add(
                    &name,
                    &origin,
                    &value.split(',').map(String::from).collect::<Vec<_>>(),
                ),
                Ok(false) => self.add(&name, &origin, &[value]),
                // The client commands' own, and what Kubernetes sets for a service named weir.
                Err(_)
                    if name == "addr"
                        || name.starts_with("port")
                        || name.starts_with("service_") => {}
                Err(why) => self.warnings.push(format!("{origin}: {why}")),
            }
        }
    }

    /// Returns the warning that is due if no layer names a Redis.
    fn add_ratelimit(&mut self, environment: &Environment) -> Option<String> {
        let check = |name: &str, values: &[String]| to_flags(&self.command, name, values);
        let remarks = environment::add_layer(environment, &mut self.flags, check);
        self.warnings.extend(remarks.warnings);
        self.mistakes.extend(remarks.mistakes);
        remarks.without_redis
    }

    fn add_file(&mut self, path: &Path) {
        let settings = match read_file(path) {
            Ok(settings) => settings,
            Err(why) => return self.mistakes.push(format!("{}: {why}", path.display())),
        };
        let mut seen = Vec::new();
        for (key, value) in settings.into_iter().collect::<BTreeMap<_, _>>() {
            let name = key.trim().to_lowercase().replace('-', "_");
            let origin = format!("{}: {key}", path.display());
            let values: Result<Vec<_>, _> = match value.kind {
                ValueKind::Nil => continue,
                ValueKind::Array(items) => items.into_iter().map(Value::into_string).collect(),
                _ => value.into_string().map(|value| vec![value]),
            };
            match values {
                _ if seen.contains(&name) => self
                    .mistakes
                    .push(format!("{origin}: this setting appears twice")),
                Ok(values) => self.add(&name, &origin, &values),
                Err(_) => self.mistakes.push(format!(
                    "{origin}: expected a value or a list; settings are not nested"
                )),
            }
            seen.push(name);
        }
    }
}

fn read_file(path: &Path) -> Result<config::Map<String, Value>, Box<dyn std::error::Error>> {
    let format = match path
        .extension()
        .and_then(|ending| ending.to_str())
        .map(str::to_lowercase)
        .as_deref()
    {
        Some("yaml" | "yml") => FileFormat::Yaml,
        Some("toml") => FileFormat::Toml,
        Some("json") => FileFormat::Json,
        _ => return Err("the name of a settings file ends in .yaml, .toml or .json".into()),
    };
    let text = crate::text::read_file(path, 1 << 20)?;
    if format == FileFormat::Yaml {
        crate::policy::check_yaml_size(&text)?;
    }
    config::File::from_str(&text, format)
        .collect()
        .map_err(|error| {
            // TOML's messages quote the line, which may hold a token.
            let is_quote = |line: &str| {
                line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit())
                    .starts_with('|')
            };
            let message = error.to_string();
            message
                .lines()
                .filter(|line| !line.is_empty() && !is_quote(line))
                .collect::<Vec<_>>()
                .join(": ")
                .into()
        })
}
