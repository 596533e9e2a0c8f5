//! Looks into a whole JSON document, so that numbers stay as written and repeated keys show.

use std::borrow::Cow;
use std::fmt;

use memchr::memchr2_iter;
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::skip::Skip;

/// The most fields that are read from one object. Each takes memory, so an object of millions would
/// hold up a thread for seconds.
pub const MOST_FIELDS: usize = 10_000;
/// JSON that nests this deep is refused, as many back ends refuse it.
const TOO_DEEP: usize = 128;

/// The name and value of each of an object's fields, in order and with any repeats.
pub struct Fields<V>(pub Vec<(String, V)>);

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Fields<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, V: Deserialize<'de>> Visitor<'de> for Fields<V> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            if self.0.len() == MOST_FIELDS {
                return Err(de::Error::custom("too many fields"));
            }
            self.0.push(field);
        }
        Ok(self)
    }
}

/// Returns an object's fields, or `None` if it is no object or has more than [`MOST_FIELDS`].
pub fn fields(json: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    let Fields(fields) = serde_json::from_str(json.get()).ok()?;
    Some(fields)
}

/// Returns a string's content, or a number or boolean as written, and `None` for anything else.
pub fn scalar(json: &RawValue) -> Option<Cow<'_, [u8]>> {
    match json.get().as_bytes().first()? {
        b'"' => {
            let text: String = serde_json::from_str(json.get()).ok()?;
            Some(text.into_bytes().into())
        }
        // These start an object, an array and `null`.
        b'{' | b'[' | b'n' => None,
        _ => Some(json.get().as_bytes().into()),
    }
}

/// Returns `None` unless `text` is JSON that nests less than 128 deep.
pub fn parse(text: &[u8]) -> Option<&RawValue> {
    let json = serde_json::from_slice(text).ok()?;
    // Reading a `RawValue` does not check the depth. Few bodies have brackets enough to need it.
    let may_be_deep = memchr2_iter(b'[', b'{', text).nth(TOO_DEEP - 1).is_some();
    if may_be_deep && is_too_deep(text) {
        return None;
    }
    Some(json)
}

/// Whether `json`, which must be valid, nests [`TOO_DEEP`].
fn is_too_deep(mut json: &[u8]) -> bool {
    let mut depth = 0usize;
    while let Some((byte, rest)) = json.split_first() {
        match byte {
            b'"' => {
                json = Skip::default().read(json).unwrap_or_default();
                continue;
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth == TOO_DEEP {
            return true;
        }
        json = rest;
    }
    false
}
