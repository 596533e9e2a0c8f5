//! Finds and sets the fields of a request's JSON body.

use serde_json::value::RawValue;

use super::http::Body;
use super::problem::Problem;
use crate::json::{self, BYTE_ORDER_MARK, Fields, is_alike};
use crate::policy::Policy;
use crate::policy::value::list::MOST_ITEMS;

/// A request's body, which is parsed only when a route needs it, and then only once.
#[derive(Default)]
pub struct RequestBody<'a> {
    /// `None` for a caller that gives the attributes itself.
    body: Option<Body<'a>>,
    is_compressed: bool,
    /// What [`Self::json`] has returned, once it has parsed the body.
    parsed: Option<Result<Option<&'a RawValue>, Problem>>,
    /// The fields of a body that is an object, so that each source need not go through it again.
    fields: Vec<(String, &'a RawValue)>,
}

impl<'a> RequestBody<'a> {
    pub fn new(body: Body<'a>, is_compressed: bool) -> Self {
        Self {
            body: Some(body),
            is_compressed,
            ..Self::default()
        }
    }

    /// Whether attributes are to come from a body at all, and not from a caller that names them.
    pub fn is_expected(&self) -> bool {
        self.body.is_some()
    }

    /// The body as it was sent, if it has at most `most` bytes.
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

    /// The body as JSON, or `None` if it is empty.
    pub fn json(&mut self, most: usize) -> Result<Option<&'a RawValue>, Problem> {
        let bytes = self.bytes(most)?;
        if let Some(parsed) = self.parsed {
            return parsed;
        }
        let parsed = self.parse(bytes);
        self.parsed = Some(parsed);
        parsed
    }

    /// The fields of a body that [`Self::json`] has found to be an object.
    pub fn fields(&self) -> &[(String, &'a RawValue)] {
        &self.fields
    }

    fn parse(&mut self, bytes: &'a [u8]) -> Result<Option<&'a RawValue>, Problem> {
        let text = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
        if text.is_empty() {
            return Ok(None);
        }
        let json = json::parse(text).ok_or(Problem::UnreadableBody)?;
        if json.get().starts_with('{') {
            self.fields = json::fields(json).ok_or(Problem::UnreadableBody)?;
        }
        Ok(Some(json))
    }

    /// The values at `keys` for the attribute at `index`, or `None` if the field is absent. There
    /// is exactly one unless the attribute is a list.
    pub fn find(
        &mut self,
        policy: &Policy,
        index: usize,
        keys: &[String],
    ) -> Result<Option<Vec<&'a RawValue>>, Problem> {
        let Some(json) = self.json(policy.max_body)? else {
            return Ok(None);
        };
        let mut search = Search {
            index,
            is_list: policy.scope.attributes[index].list.is_some(),
            is_exact: policy.exact_paths,
            found: Vec::new(),
        };
        let is_found = if keys.is_empty() || self.fields.is_empty() {
            search.find(json, keys)?
        } else {
            search.find_among(&self.fields, keys)?
        };
        Ok(is_found.then_some(search.found))
    }
}

/// A walk down some keys, which gathers the values at their end. Its methods return whether the
/// field is there.
struct Search<'j> {
    /// The attribute that a problem is blamed on.
    index: usize,
    /// An array on the way stands for each of its items, which must all have the field.
    is_list: bool,
    /// The back end tells keys apart by their case, so one in another case is just another field.
    is_exact: bool,
    found: Vec<&'j RawValue>,
}

impl<'j> Search<'j> {
    fn find(&mut self, json: &'j RawValue, keys: &[String]) -> Result<bool, Problem> {
        // Null counts as absent. No other JSON value starts with this letter.
        if json.get().starts_with('n') {
            return Ok(false);
        }
        if json.get().starts_with('[') {
            if let Some((key, deeper)) = keys.split_first()
                && let Ok(position) = key.parse::<usize>()
            {
                return match items(json).get(position) {
                    Some(item) => self.find(item, deeper),
                    None => Ok(false),
                };
            }
            if self.is_list {
                self.find_in_each(json, keys)?;
                return Ok(true);
            }
        }
        if keys.is_empty() {
            self.found.push(json);
            return Ok(true);
        }
        let fields = json::fields(json).ok_or(Problem::Unreadable(self.index))?;
        self.find_among(&fields, keys)
    }

    /// Gathers the field from every item of an array. An item must not be an array itself.
    fn find_in_each(&mut self, array: &'j RawValue, keys: &[String]) -> Result<(), Problem> {
        for item in items(array) {
            if self.found.len() == MOST_ITEMS
                || item.get().starts_with('[')
                || !self.find(item, keys)?
            {
                return Err(Problem::Unreadable(self.index));
            }
        }
        Ok(())
    }

    /// Goes on down from the fields of an object.
    fn find_among(
        &mut self,
        fields: &[(String, &'j RawValue)],
        keys: &[String],
    ) -> Result<bool, Problem> {
        let Some((key, deeper)) = keys.split_first() else {
            return Ok(false);
        };
        let mut found: Option<&RawValue> = None;
        for (name, value) in fields {
            if name == key {
                // Of a key that comes twice, some readers take the first and others the last.
                if found.is_some_and(|earlier| earlier.get() != value.get()) {
                    return Err(Problem::Conflicting(self.index));
                }
                found = Some(value);
            } else if !self.is_exact && is_alike(name.as_bytes(), key) {
                return Err(Problem::Ambiguous(self.index));
            }
        }
        match found {
            Some(value) => self.find(value, deeper),
            None => Ok(false),
        }
    }
}

fn items(array: &RawValue) -> Vec<&RawValue> {
    serde_json::from_str(array.get()).unwrap_or_default()
}

/// The fields of `json`, which are none unless it is an object.
pub fn fields_of(json: &str) -> Vec<(String, &RawValue)> {
    let Ok(Fields(fields)) = serde_json::from_str(json) else {
        return Vec::new();
    };
    fields
}

/// The object that has `fields`, with the one at `keys` set to `value`. `None` if it has that value
/// already. Anything on the way that is not an object becomes one, and every other value keeps its
/// text.
pub fn with_field(fields: &[(String, &RawValue)], keys: &[String], value: &str) -> Option<String> {
    let (key, deeper) = keys.split_first()?;
    let old = fields
        .iter()
        .rfind(|(name, _)| name == key)
        .map_or("", |(_, old)| old.get());
    let new = if deeper.is_empty() {
        (old != value).then(|| value.to_owned())
    } else {
        with_field(&fields_of(old), deeper, value)
    };
    // A key that only looks alike must go too, or the back end might read it instead.
    let is_replaced = |name: &str| is_alike(name.as_bytes(), key);
    let replaced = fields.iter().filter(|(name, _)| is_replaced(name));
    if new.is_none() && replaced.count() == 1 {
        return None;
    }

    let mut object = String::from("{");
    for (name, value) in fields {
        if !is_replaced(name) {
            push_field(&mut object, name, value.get());
            object.push(',');
        }
    }
    push_field(&mut object, key, new.as_deref().unwrap_or(old));
    object.push('}');
    Some(object)
}

fn push_field(object: &mut String, name: &str, value: &str) {
    object.push_str(&serde_json::to_string(name).unwrap_or_default());
    object.push(':');
    object.push_str(value);
}
