//! Writes JSON values as YAML.

use serde_json::Value as Json;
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
