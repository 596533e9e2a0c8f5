//! Envoy's way of spelling a configuration, built as JSON and written as YAML.

use std::time::Duration;

use serde_json::{Value as Json, json};
use yaml_rust2::{EmitError, Yaml, YamlEmitter};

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

/// An extension: its name, its type under `envoy.extensions`, and its settings.
pub fn extension(name: &str, kind: &str, settings: Json) -> Json {
    json!({ "name": name, "typed_config": typed(kind, settings) })
}

pub fn typed(kind: &str, settings: Json) -> Json {
    merged(
        json!({ "@type": format!("type.googleapis.com/envoy.extensions.{kind}") }),
        settings,
    )
}

/// The fields of one object, and then those of another.
pub fn merged(mut first: Json, second: Json) -> Json {
    if let (Some(fields), Json::Object(more)) = (first.as_object_mut(), second) {
        fields.extend(more);
    }
    first
}

pub fn seconds(duration: Duration) -> String {
    format!("{}s", duration.as_secs_f64())
}
