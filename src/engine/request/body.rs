//! Attributes from a request's JSON body, and changes to it. Where the back end could read the body
//! differently, the request is refused.

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::binding::{Binding, Problem};
use super::http::Body;
use crate::json;
use crate::policy::Rewrite;
use crate::policy::template::JsonTemplate;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::value::list::MOST_ITEMS;
use crate::policy::value::source::Source;

/// What is wrong with the attribute at a position.
type Flaw = fn(usize) -> Problem;

/// A request's body, which is looked at only when a route needs it.
#[derive(Default)]
pub struct RequestBody<'a> {
    /// `None` for a caller that gives the attributes itself.
    body: Option<Body<'a>>,
    is_compressed: bool,
    /// `None` within for an empty body.
    json: Option<Result<Option<&'a RawValue>, Problem>>,
    /// If the body is an object. Kept so that each source does not go through all of it again.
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

    fn bytes(&self, most: usize) -> Result<&'a [u8], Problem> {
        match self.body {
            Some(Body::Seen(_) | Body::Unseen) if self.is_compressed => {
                Err(Problem::CompressedBody)
            }
            Some(Body::Seen(bytes)) if bytes.len() <= most => Ok(bytes),
            Some(Body::Seen(_) | Body::TooLarge) => Err(Problem::BodyTooLarge),
            Some(Body::Unseen) | None => Err(Problem::UnseenBody),
        }
    }

    fn json(&mut self, most: usize) -> Result<Option<&'a RawValue>, Problem> {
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

impl<'a> Binding<'a> {
    /// Returns whether there was a body to look at.
    pub(super) fn take_body(&mut self, wanted: AttributeSet) -> bool {
        let wanted = wanted.without(self.taken_from_body);
        if self.body.body.is_none() || wanted.is_empty() {
            return false;
        }
        self.taken_from_body = self.taken_from_body.with(wanted);
        for index in wanted.iter() {
            for source in &self.policy.scope.attributes[index].sources {
                if let Err(problem) = self.take_from_body(index, source) {
                    self.reject(index, problem);
                }
            }
        }
        true
    }

    /// A route that rewrites the body needs it even if no attribute does.
    pub(super) fn require_body(&mut self) {
        if let (Some(_), Err(problem)) = (self.body.body, self.body.json(self.policy.max_body)) {
            self.problem.get_or_insert(problem);
        }
    }

    fn take_from_body(&mut self, index: usize, source: &'a Source) -> Result<(), Problem> {
        let policy = self.policy;
        let attribute = &self.policy.scope.attributes[index];
        let keys = match source.place() {
            Source::Body(keys) => keys,
            Source::BodySize => {
                let size = self.body.bytes(policy.max_body)?.len();
                self.give_number(index, source, size);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let Some(json) = self.body.json(policy.max_body)? else {
            return Ok(());
        };
        let mut search = Search {
            is_list: attribute.list.is_some(),
            is_exact: policy.exact_paths,
            found: Vec::new(),
        };
        let is_found = match keys.is_empty() || self.body.fields.is_empty() {
            true => search.find(json, keys),
            false => search.find_among(&self.body.fields, keys),
        };
        if !is_found.map_err(|flaw| flaw(index))? {
            return Ok(());
        }
        let unreadable = Problem::Unreadable(index);
        if source.is_count() {
            let items: Vec<IgnoredAny> =
                serde_json::from_str(search.found[0].get()).map_err(|_| unreadable)?;
            self.give_number(index, source, items.len());
            return Ok(());
        }
        let texts: Vec<_> = search
            .found
            .into_iter()
            .map(json::scalar)
            .collect::<Option<_>>()
            .ok_or(unreadable)?;
        match attribute.list {
            Some(_) if texts.iter().any(|text| text.is_empty()) => return Err(unreadable),
            Some(_) => self.give_from(index, source, attribute.parse_list(&texts)),
            None => self.take_single(index, source, texts),
        }
        Ok(())
    }

    /// The body that the back end is to get, if that is another.
    pub fn rewritten(&mut self, rewrite: &Rewrite) -> Option<String> {
        let json = self.body.json(self.policy.max_body).ok()??;
        let is_due = rewrite
            .when
            .as_ref()
            .is_none_or(|when| when.tree.eval(self.env()) == Ok(true));
        if !is_due || !json.get().starts_with('{') {
            return None;
        }
        let set = |body: String, (keys, value): &(Vec<String>, JsonTemplate)| {
            with_field(&body, keys, &value.render(self.env()))
        };
        Some(rewrite.fields.iter().fold(json.get().into(), set))
    }
}

struct Search<'j> {
    /// An array on the way stands for each of its items, which must all have the field.
    is_list: bool,
    is_exact: bool,
    found: Vec<&'j RawValue>,
}

impl<'j> Search<'j> {
    /// Returns whether the field is there. Null counts as absent.
    fn find(&mut self, json: &'j RawValue, keys: &[String]) -> Result<bool, Flaw> {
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

    fn find_among(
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
fn with_field(json: &str, keys: &[String], value: &str) -> String {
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
