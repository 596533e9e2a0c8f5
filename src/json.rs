//! Looks into JSON without building it, so that numbers stay as written and repeated keys show.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// The most fields that are read from one object. Each takes memory, so an object of millions would
/// hold up a thread for seconds.
pub const MOST_FIELDS: usize = 10_000;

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
    // Reading a `RawValue` does not check the depth, so that takes a pass of its own.
    serde_json::from_slice::<Visited>(text).ok()?;
    serde_json::from_slice(text).ok()
}

/// Reads any JSON and keeps none of it. Unlike `IgnoredAny`, it is held to serde_json's limit of
/// depth.
struct Visited;

impl<'de> Deserialize<'de> for Visited {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

/// Defines visitor methods that accept a scalar and ignore it.
macro_rules! accept {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> { Ok(self) })*
    };
}

impl<'de> Visitor<'de> for Visited {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self, A::Error> {
        while fields.next_entry::<Self, Self>()?.is_some() {}
        Ok(self)
    }
}
