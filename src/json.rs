//! Looks into JSON without building it, so that numbers stay as written and repeated keys show.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Each takes memory, so an object of millions would hold up a thread for seconds.
pub const MOST_FIELDS: usize = 10_000;

/// An object's fields, in order.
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

/// `None` unless it is an object of at most [`MOST_FIELDS`].
pub fn fields(json: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    serde_json::from_str(json.get())
        .ok()
        .map(|Fields(fields)| fields)
}

/// A string's content, or a number or boolean as written. `None` for anything else.
pub fn scalar(json: &RawValue) -> Option<Cow<'_, [u8]>> {
    match json.get().as_bytes().first()? {
        b'"' => Some(
            serde_json::from_str::<String>(json.get())
                .ok()?
                .into_bytes()
                .into(),
        ),
        b'{' | b'[' | b'n' => None,
        _ => Some(json.get().as_bytes().into()),
    }
}

/// `None` unless `text` is JSON that nests less than 128 deep.
pub fn parse(text: &[u8]) -> Option<&RawValue> {
    serde_json::from_slice::<Visited>(text).ok()?;
    serde_json::from_slice(text).ok()
}

/// Unlike `IgnoredAny`, it is held to serde_json's limit of depth.
struct Visited;

impl<'de> Deserialize<'de> for Visited {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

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
