//! Reads YAML values as envoyproxy/ratelimit does.

use std::ops::RangeInclusive;

use serde_json::{Map, Value as Json};

use crate::policy::Ratio;
use crate::policy::file::diagnostics::Diagnostics;
use crate::policy::file::yaml::{Content, Node};
use crate::text::parse_flag;

/// The prefixes of numbers that are not decimal, and their bases.
const BASES: [(&str, u32); 4] = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8)];

/// The text under `key`, which is empty when it is absent.
pub fn text<'n>(parent: &'n Node, key: &str, diagnostics: &Diagnostics<'_>) -> &'n str {
    parent
        .get(key)
        .and_then(|node| diagnostics.text(node))
        .unwrap_or_default()
}

/// The boolean under `key`, which is false when it is absent.
pub fn flag(parent: &Node, key: &str, diagnostics: &Diagnostics<'_>) -> bool {
    parent
        .get(key)
        .and_then(|node| diagnostics.boolean(&as_yaml_1_1(node)))
        .unwrap_or(false)
}

/// The whole number under `key`, if there is one.
pub fn whole(
    parent: &Node,
    key: &str,
    range: RangeInclusive<i64>,
    diagnostics: &Diagnostics<'_>,
) -> Option<i64> {
    diagnostics.whole(&as_yaml_1_1(parent.get(key)?), range)
}

/// The list under `key`, which is empty when it is absent.
pub fn list<'n>(parent: &'n Node, key: &str, diagnostics: &Diagnostics<'_>) -> &'n [Node] {
    let Some(node) = parent.get(key) else {
        return &[];
    };
    let Content::List(items) = &node.content else {
        let message = format!("`{key}` is a list; start each entry with `- `");
        diagnostics.error(node.at, message);
        return &[];
    };
    items
}

/// Respells a scalar for Weir's readers. That service reads YAML 1.1, in which `y` is true, `0x10`
/// is 16 and `010` is 8.
fn as_yaml_1_1(node: &Node) -> Node {
    if !node.is_plain() {
        return node.clone();
    }
    let text = node.text().unwrap_or_default();
    let respelled = match text.to_ascii_lowercase().replace('_', "").as_str() {
        "y" => "true".into(),
        "n" => "false".into(),
        text => match number_with_prefix(text) {
            Some(number) => number.to_string(),
            None => return node.clone(),
        },
    };
    Node {
        at: node.at,
        ..Node::plain(&respelled)
    }
}

fn number_with_prefix(text: &str) -> Option<i64> {
    BASES
        .into_iter()
        .find_map(|(prefix, base)| i64::from_str_radix(text.strip_prefix(prefix)?, base).ok())
}

/// A mapping's keys and values as a JSON object.
pub fn json_object<'n>(pairs: impl IntoIterator<Item = (&'n Node, &'n Node)>) -> Map<String, Json> {
    let mut object = Map::new();
    for (key, value) in pairs {
        object.insert(key.text().unwrap_or_default().into(), json(value));
    }
    object
}

fn json(node: &Node) -> Json {
    match &node.content {
        Content::Null => Json::Null,
        Content::List(items) => items.iter().map(json).collect(),
        Content::Map(pairs) => json_object(pairs.iter().map(|(key, value)| (key, value))).into(),
        Content::Scalar { text, .. } if node.is_plain() => unquoted_json(text),
        Content::Scalar { text, .. } => Json::from(&**text),
    }
}

fn unquoted_json(text: &str) -> Json {
    // Numbers come first, since `0` and `1` would pass for booleans too.
    if Ratio::parse(text.as_bytes()).is_some() {
        // The metadata is sent as a protobuf `Struct`, whose numbers are all doubles.
        let number = text.replace('_', "").parse::<f64>();
        number.map_or(Json::Null, Json::from)
    } else if let Some(flag) = parse_flag(text) {
        flag.into()
    } else {
        text.into()
    }
}
