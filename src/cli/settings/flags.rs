//! Turns a setting's values into the command-line flags that stand for them.

use std::error::Error;
use std::ffi::{OsStr, OsString};

use clap::{Arg, ArgAction, Command};

use crate::text::{parse_flag, suggest};

/// The setting called `name`, or a message that suggests another.
pub fn find<'c>(command: &'c Command, name: &str) -> Result<&'c Arg, String> {
    if let Some(arg) = command.get_arguments().find(|arg| arg.get_id() == name) {
        return Ok(arg);
    }
    let names = command.get_arguments().map(|arg| arg.get_id().as_str());
    Err(format!("unknown setting; {}", suggest(name, names)))
}

pub fn is_repeatable(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

/// Writes `--name=value`, or only `--name` for a switch.
pub fn flag(arg: &Arg, value: impl AsRef<OsStr>) -> OsString {
    let mut flag = OsString::from(format!("--{}", arg.get_long().unwrap_or_default()));
    if !is_switch(arg) {
        flag.push("=");
        flag.push(value);
    }
    flag
}

/// Checks `values` for the setting `name`, and gives their flags. A switch that is off has none.
pub fn to_flags(command: &Command, name: &str, values: &[String]) -> Result<Vec<OsString>, String> {
    let arg = find(command, name)?;
    if values.len() != 1 && !is_repeatable(arg) {
        return Err("expected one value".into());
    }
    if is_switch(arg) {
        let is_on = parse_flag(&values[0]).ok_or("expected true or false")?;
        if !is_on {
            return Ok(Vec::new());
        }
    }
    let flags: Vec<_> = values.iter().map(|value| flag(arg, value.trim())).collect();
    // Parsed alone, so that a mistake can be told with the place where it was written.
    match command.clone().try_get_matches_from(&flags) {
        Ok(_) => Ok(flags),
        Err(error) => Err(reason(arg, &error)),
    }
}

/// Why a value was refused. clap's own message would repeat the value, which may be secret.
fn reason(arg: &Arg, error: &clap::Error) -> String {
    if let Some(reason) = error.source() {
        return reason.to_string();
    }
    let choices = arg.get_possible_values();
    if choices.is_empty() {
        return "the value is empty".into();
    }
    suggest("", choices.iter().map(|choice| choice.get_name()))
}
