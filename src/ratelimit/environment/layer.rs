//! Adds that service's variables to the settings that `weir serve` has so far.

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::variables::{Environment, Translated, Variables};
use super::{listeners, redis, rules, telemetry};

/// The setting that asks `weir serve` to read the variables, which is `--ratelimit-env`.
pub const SWITCH: &str = "ratelimit_env";

/// Settings whose variables that service does not check. If one is wrong, Weir warns, and runs
/// without it.
const DISPENSABLE: [&str; 7] = [
    "debug_addr",
    "descriptor_headers",
    "metrics_addr",
    "statsd",
    "statsd_protocol",
    "statsd_tag",
    "xds_node_metadata",
];

/// What the operator is to be told about the variables.
pub struct Remarks {
    pub warnings: Vec<String>,
    pub mistakes: Vec<String>,
    /// The warning for counting in memory. It is due only if no other layer names a Redis either.
    pub without_redis: Option<String>,
}

/// Adds to `flags`, which are by the name of their setting, the settings that it does not have yet.
/// `to_flags` checks the values of a setting, and writes them as flags.
pub fn add_layer(
    environment: &Environment,
    flags: &mut BTreeMap<String, Vec<OsString>>,
    to_flags: impl Fn(&str, &[String]) -> Result<Vec<OsString>, String>,
) -> Remarks {
    let translated = translate(environment);
    let mut warnings = translated.warnings;
    let mut mistakes = Vec::new();
    for setting in translated.settings {
        let name = setting.name;
        let variable = setting.variable;
        let checked = to_flags(name, &setting.values);
        if let Some(own) = flags.get(name) {
            // That one of the service's defaults gives way is not worth a warning.
            if checked.is_ok_and(|new| new != *own) && environment.contains_key(variable) {
                let flag = name.replace('_', "-");
                warnings.push(format!(
                    "{variable} is set, but Weir's own setting for --{flag} wins"
                ));
            }
            continue;
        }
        match checked {
            // A switch that is off, or an empty list, leaves the setting to a later layer.
            Ok(new) if new.is_empty() => {}
            Ok(new) => {
                flags.insert(name.into(), new);
            }
            Err(why) if DISPENSABLE.contains(&name) => {
                warnings.push(format!("{variable} is ignored: {why}"));
            }
            Err(why) => mistakes.push(format!("{variable}: {why}")),
        }
    }
    Remarks {
        warnings,
        mistakes,
        without_redis: translated.without_redis,
    }
}

fn translate(environment: &Environment) -> Translated {
    let mut variables = Variables::new(environment);
    rules::translate_switches(&mut variables);
    listeners::translate(&mut variables);
    rules::translate_replies(&mut variables);
    redis::translate(&mut variables);
    telemetry::translate(&mut variables);
    rules::translate_source(&mut variables);
    variables.finish()
}
