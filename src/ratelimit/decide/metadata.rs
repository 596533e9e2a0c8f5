//! The dynamic metadata that envoyproxy/ratelimit returns.

use serde_json::{Map, Value as Json, json};

use super::matching::Matched;
use crate::engine::Request;
use crate::ratelimit::file::Rule;
use crate::ratelimit::rate::Unit;

/// The request itself, and the `metadata` of the rules that it `passed`.
pub fn describe(
    request: &Request<'_>,
    matches: &[Matched<'_>],
    passed: &[&Rule],
) -> Map<String, Json> {
    let mut fields = Map::new();
    let domain = String::from_utf8_lossy(request.domain);
    fields.insert("domain".into(), domain.into());
    let descriptors = matches.iter().map(describe_descriptor).collect();
    fields.insert("descriptors".into(), descriptors);
    if let Some(hits) = request.hits {
        fields.insert("hitsAddend".into(), hits.into());
    }
    let mut merged = Map::new();
    for rule in passed {
        merge(&mut merged, &rule.metadata);
    }
    if !merged.is_empty() {
        fields.insert("metadata".into(), merged.into());
    }
    fields
}

fn describe_descriptor(matched: &Matched<'_>) -> Json {
    let text = String::from_utf8_lossy;
    let entries: Json = matched
        .entries
        .iter()
        .map(|(key, value)| format!("{}={}", text(key), text(value)))
        .collect();
    let mut fields = json!({ "entries": entries });
    if let Some(limit) = matched.descriptor.limit {
        let unit = Unit::from_number(limit.unit.into())
            .map_or("unknown", Unit::name)
            .to_uppercase();
        fields["limit"] = format!("requests_per_unit:{} unit:{unit}", limit.requests).into();
    }
    if let Some(hits) = matched.descriptor.hits {
        fields["hitsAddend"] = hits.into();
    }
    fields
}

/// Adds the fields of `from`. Where both have one, mappings are joined, and otherwise the earlier
/// value stays.
fn merge(into: &mut Map<String, Json>, from: &Map<String, Json>) {
    for (key, value) in from {
        let Some(earlier) = into.get_mut(key) else {
            into.insert(key.clone(), value.clone());
            continue;
        };
        if let Json::Object(earlier) = earlier
            && let Json::Object(later) = value
        {
            merge(earlier, later);
        }
    }
}
