//! Finds and sets the fields of a request's JSON body.

use serde_json::value::RawValue;

use super::http::Body;
use super::problem::Problem;
use crate::json;
use crate::policy::value::list::MOST_ITEMS;

/// What is wrong with the attribute at a position.
pub type Flaw = fn(usize) -> Problem;

/// A request's body, which is looked at only when a route needs it.
#[derive(Default)]
pub struct RequestBody<'a> {
    /// `None` for a caller that gives the attributes itself.
    pub body: Option<Body<'a>>,
    is_compressed: bool,
    /// `None` within for an empty body.
    json: Option<Result<Option<&'a RawValue>, Problem>>,
    /// If the body is an object. Kept so that each source does not go through all of it again.
    pub fields: Vec<(String, &'a RawValue)>,
}

impl<'a> RequestBody<'a> {
    pub fn new(body: Body<'a>, is_compressed: bool) -> Self {
        Self {
            body: Some(body),
            is_compressed,
            ..Self::default()
        }
    }

    pub fn bytes(&self, most: usize) -> Result<&'a [u8], Problem> {
        match self.body {
            Some(Body::Seen(_) | Body::Unseen) if self.is_compressed => {
                Err(Problem::CompressedBody)
            }
            Some(Body::Seen(bytes)) if bytes.len() <= most => Ok(bytes),
            Some(Body::Seen(_) | Body::TooLarge) => Err(Problem::BodyTooLarge),
            Some(Body::Unseen) | None => Err(Problem::UnseenBody),
        }
    }

    pub fn json(&mut self, most: usize) -> Result<Option<&'a RawValue>, Problem> {
        let bytes = self.bytes(most)?;
        *self.json.get_or_insert_with(|| {
            let text = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
            if text.is_empty() {
                return Ok(None);
            }
            let json = json::parse(text).ok_or(Problem::UnreadableBody)?;
            if json.get().starts_with('{') {
                self.fields = json::fields(json).ok_or(Problem::UnreadableBody)?;
            }
            Ok(Some(json))
        })
    }
}

pub struct Search<'j> {
    /// An array on the way stands for each of its items, which must all have the field.
    pub is_list: bool,
    pub is_exact: bool,
    pub found: Vec<&'j RawValue>,
}

impl<'j> Search<'j> {
    /// Returns whether the field is there. Null counts as absent.
    pub fn find(&mut self, json: &'j RawValue, keys: &[String]) -> Result<bool, Flaw> {
        let position = keys.first().and_then(|key| key.parse::<usize>().ok());
        match (json.get().as_bytes().first(), position) {
            (Some(b'n'), _) => Ok(false),
            (Some(b'['), Some(at)) => items(json)
                .get(at)
                .map_or(Ok(false), |item| self.find(item, &keys[1..])),
            (Some(b'['), None) if self.is_list => self.find_in_each(json, keys).map(|()| true),
            _ if keys.is_empty() => {
                self.found.push(json);
                Ok(true)
            }
            _ => self.find_among(
                &json::fields(json).ok_or(Problem::Unreadable as Flaw)?,
                keys,
            ),
        }
    }

    fn find_in_each(&mut self, array: &'j RawValue, keys: &[String]) -> Result<(), Flaw> {
        for item in items(array) {
            if self.found.len() == MOST_ITEMS
                || item.get().starts_with('[')
                || !self.find(item, keys)?
            {
                return Err(Problem::Unreadable);
            }
        }
        Ok(())
    }

    pub fn find_among(
        &mut self,
        fields: &[(String, &'j RawValue)],
        keys: &[String],
    ) -> Result<bool, Flaw> {
        let Some((key, deeper)) = keys.split_first() else {
            return Ok(false);
        };
        let mut found = None::<&RawValue>;
        for (name, value) in fields {
            if name == key
                && found
                    .replace(value)
                    .is_some_and(|other| other.get() != value.get())
            {
                return Err(Problem::Conflicting);
            } else if name != key && !self.is_exact && is_alike(name, key) {
                return Err(Problem::Ambiguous);
            }
        }
        found.map_or(Ok(false), |value| self.find(value, deeper))
    }
}

fn items(array: &RawValue) -> Vec<&RawValue> {
    serde_json::from_str(array.get()).unwrap_or_default()
}

/// Go's and .NET's readers ignore a key's case, and Go's takes `ſ` for `s` too.
fn is_alike(name: &str, key: &str) -> bool {
    fn folded(text: &str) -> impl Iterator<Item = char> {
        text.chars()
            .flat_map(char::to_uppercase)
            .flat_map(char::to_lowercase)
    }
    folded(name).eq(folded(key))
}

/// Anything on the way that is no object becomes one. All else keeps its text.
pub fn with_field(json: &str, keys: &[String], value: &str) -> String {
    let Some((key, deeper)) = keys.split_first() else {
        return value.into();
    };
    let fields = serde_json::from_str(json)
        .ok()
        .and_then(json::fields)
        .unwrap_or_default();
    let old = fields
        .iter()
        .rfind(|(name, _)| name == key)
        .map_or("", |(_, old)| old.get());
    let new = with_field(old, deeper, value);
    let kept = fields
        .iter()
        .filter(|(name, _)| !is_alike(name, key))
        .map(|(name, own)| (name, own.get()));
    let all = kept
        .chain([(key, &*new)])
        .map(|(name, own)| format!("{}:{own}", serde_json::Value::from(&**name)));
    format!("{{{}}}", all.collect::<Vec<_>>().join(","))
}
