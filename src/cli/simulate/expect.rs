//! Checks a decision against what its line of the trace expects.

use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::trace::{self, Step};
use crate::engine::Decision;
use crate::policy::Ratio;
use crate::text::{excerpt, parse_flag};

/// One message for each expectation that is not met. Fails if an expectation cannot be read.
pub fn mismatches(step: &Step, decision: &Decision) -> Result<Vec<String>, String> {
    let mut found = Vec::new();
    for (key, expected) in &step.expect {
        match *key {
            "headers" => check_headers(expected, decision, &mut found)?,
            "body" => check_body(expected, decision, &mut found),
            key => check_value(key, expected, field(decision, key).as_deref(), &mut found)?,
        }
    }
    Ok(found)
}

/// The decision's value for one of the simple keys of `expect`. `None` if it is empty.
fn field(decision: &Decision, key: &str) -> Option<String> {
    let text = match key {
        "allowed" => decision.is_allowed().to_string(),
        "status" => decision.status.to_string(),
        "cost" => decision.cost(),
        "route" => decision.route.as_str().to_string(),
        "code" => decision.code.to_string(),
        "limit" => decision.limit.to_string(),
        _ => return None,
    };
    if text.is_empty() { None } else { Some(text) }
}

/// Checks the headers that are named. The decision may have others too.
fn check_headers(
    expected: &RawValue,
    decision: &Decision,
    found: &mut Vec<String>,
) -> Result<(), String> {
    let headers = decision.headers();
    for (name, value) in trace::fields("`headers`", expected.get())? {
        let actual = headers
            .iter()
            .find(|(own_name, _)| own_name.eq_ignore_ascii_case(name.trim()))
            .map(|(_, own_value)| &**own_value);
        let label = format!("header {}", excerpt(name.as_bytes()));
        check_value(&label, &value, actual, found)?;
    }
    Ok(())
}

fn check_body(expected: &RawValue, decision: &Decision, found: &mut Vec<String>) {
    let wanted: Json = serde_json::from_str(expected.get()).unwrap_or_default();
    let body: Json = serde_json::from_str(&decision.body).unwrap_or_default();
    if !contains(&body, &wanted) {
        found.push(format!("body: expected {wanted} within {body}"));
    }
}

/// Whether `whole` has every field of `part`.
fn contains(whole: &Json, part: &Json) -> bool {
    match part {
        Json::Object(fields) => fields
            .iter()
            .all(|(name, part)| contains(&whole[name], part)),
        _ => whole == part,
    }
}

/// Checks one value. To expect `null` is to expect that there is none.
fn check_value(
    name: &str,
    expected: &RawValue,
    actual: Option<&str>,
    found: &mut Vec<String>,
) -> Result<(), String> {
    let is_met = match trace::text(name, expected)? {
        Some(expected) => actual.is_some_and(|actual| is_same(name, &expected, actual)),
        None => actual.is_none(),
    };
    if !is_met {
        let actual = actual.unwrap_or("none");
        found.push(format!("{name}: expected {expected}, got {actual}"));
    }
    Ok(())
}

/// Traces are written by hand, so any spelling of the same number or boolean will do.
fn is_same(name: &str, expected: &str, actual: &str) -> bool {
    let is_same_number = Ratio::parse_literal(expected)
        .is_some_and(|number| Ratio::parse(actual.as_bytes()) == Some(number));
    let is_same_boolean = name == "allowed" && parse_flag(expected) == parse_flag(actual);
    expected.trim() == actual || is_same_number || is_same_boolean
}
