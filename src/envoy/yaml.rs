//! Envoy's way of spelling a configuration, built as JSON and written as YAML.

use std::time::Duration;

use serde_json::{Value as Json, json};
use yaml_rust2::{EmitError, Yaml, YamlEmitter};

/// The same value as YAML text, with no marker at the start of the document.
pub fn emit(json: &Json) -> Result<String, EmitError> {
    let mut text = String::new();
    let mut emitter = YamlEmitter::new(&mut text);
    emitter.multiline_strings(true);
    emitter.dump(&convert(json))?;
    Ok(text.trim_start_matches("---\n").into())
}

fn convert(json: &Json) -> Yaml {
    match json {
        Json::Null => Yaml::Null,
        Json::Bool(flag) => Yaml::Boolean(*flag),
        // A `Real` is written as its text stands, so it serves for whole numbers too.
        Json::Number(number) => Yaml::Real(number.to_string()),
        Json::String(text) => Yaml::String(text.clone()),
        Json::Array(items) => Yaml::Array(items.iter().map(convert).collect()),
        Json::Object(fields) => Yaml::Hash(
            fields
                .iter()
                .map(|(name, value)| (Yaml::String(name.clone()), convert(value)))
                .collect(),
        ),
    }
}

/// An extension: its name, its type under `envoy.extensions`, and its configuration.
pub fn extension(name: &str, kind: &str, config: Json) -> Json {
    json!({ "name": name, "typed_config": typed(kind, config) })
}

/// `config` with the `@type` by which Envoy knows its message. `kind` is under `envoy.extensions`.
pub fn typed(kind: &str, config: Json) -> Json {
    merged(
        json!({ "@type": format!("type.googleapis.com/envoy.extensions.{kind}") }),
        config,
    )
}

/// The fields of one object, and then those of another.
pub fn merged(mut first: Json, second: Json) -> Json {
    if let Some(fields) = first.as_object_mut()
        && let Json::Object(more) = second
    {
        fields.extend(more);
    }
    first
}

/// A duration as Envoy writes one, such as `0.5s`.
pub fn seconds(duration: Duration) -> String {
    format!("{}s", duration.as_secs_f64())
}
