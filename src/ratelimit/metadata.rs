//! The dynamic metadata that envoyproxy/ratelimit returns.

use serde_json::{Map, Value as Json, json};

use super::matching::Matched;
use super::rate::Unit;
use crate::engine::Request;

/// The request itself, and the `metadata` of the rules that it `passed`.
pub fn describe<'r>(
    request: &Request<'_>,
    matches: &[Matched<'_>],
    passed: impl Iterator<Item = &'r Map<String, Json>>,
) -> Map<String, Json> {
    let text = String::from_utf8_lossy;
    let descriptor = |matched: &Matched<'_>| {
        let entries: Json = matched
            .entries
            .iter()
            .map(|(key, value)| format!("{}={}", text(key), text(value)))
            .collect();
        let mut fields = json!({ "entries": entries });
        if let Some(limit) = matched.descriptor.limit {
            let unit = Unit::from_number(limit.unit.into())
                .map_or("unknown", |(name, _)| name)
                .to_uppercase();
            fields["limit"] = format!("requests_per_unit:{} unit:{unit}", limit.requests).into();
        }
        if let Some(hits) = matched.descriptor.hits {
            fields["hitsAddend"] = hits.into();
        }
        fields
    };
    let mut fields = Map::new();
    fields.insert("domain".into(), text(request.domain).into());
    fields.insert(
        "descriptors".into(),
        matches.iter().map(descriptor).collect(),
    );
    fields.extend(request.hits.map(|hits| ("hitsAddend".into(), hits.into())));
    let mut merged = Map::new();
    passed.for_each(|metadata| merge(&mut merged, metadata));
    fields.extend((!merged.is_empty()).then(|| ("metadata".into(), merged.into())));
    fields
}

/// Mappings are joined; otherwise the earlier value stays.
fn merge(into: &mut Map<String, Json>, from: &Map<String, Json>) {
    for (key, value) in from {
        match (into.get_mut(key), value) {
            (Some(Json::Object(inner)), Json::Object(value)) => merge(inner, value),
            (Some(_), _) => {}
            (None, _) => drop(into.insert(key.clone(), value.clone())),
        }
    }
}
