//! Attributes from the pieces of an HTTP request that a proxy passes on as they are. Where the back
//! end could read a piece differently, the request is refused.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::Entry;
use super::binding::{Binding, Problem};
use crate::policy::value::attribute::{Source, Value};

/// An entry that means nothing. With it Envoy makes the call even if every attribute is absent.
pub const ANCHOR_KEY: &str = "weir.anchor";
/// The path with its query string.
pub const TARGET_KEY: &str = "weir.target";
/// Before an attribute's name: every value of its header, joined with commas.
pub const REPEATS_PREFIX: &str = "weir.all.";

impl<'a> Binding<'a> {
    /// Returns whether the entry is one of those above. `entries` are all of the request's.
    pub(crate) fn take_proxied(&mut self, (key, raw): Entry<'a>, entries: &[Entry<'a>]) -> bool {
        if key == TARGET_KEY.as_bytes() {
            self.take_target(raw);
        } else if let Some(name) = key.strip_prefix(REPEATS_PREFIX.as_bytes()) {
            let first =
                entries.iter().find(|(key, _)| *key == name).map_or(&b""[..], |(_, first)| first);
            if let Some(&index) =
                self.policy.attribute_index.get(name).filter(|_| !repeats(raw, first))
            {
                self.reject(index, Problem::Conflicting(index));
            }
        } else {
            return key == ANCHOR_KEY.as_bytes();
        }
        true
    }

    fn take_target(&mut self, target: &'a [u8]) {
        for (index, attribute) in self.policy.scope.attributes.iter().enumerate() {
            match &attribute.source {
                Some(Source::Path) => self.give(index, self.parse(index, target)),
                Some(Source::Query(name)) => self.take_parameter(index, name.as_bytes(), target),
                _ => {}
            }
        }
    }

    fn take_parameter(&mut self, index: usize, wanted: &[u8], target: &'a [u8]) {
        let (mut has_empty, mut has_value) = (false, false);
        for (name, value) in
            parameters(target).filter(|(name, _)| name.eq_ignore_ascii_case(wanted))
        {
            match decode(value) {
                _ if *name != *wanted => self.refuse_other_case(index, &name),
                value if value.is_empty() => has_empty = true,
                value => {
                    has_value = true;
                    self.give(index, self.parse(index, &value).map(Value::into_owned));
                }
            }
        }
        if has_empty && has_value {
            self.reject(index, Problem::Conflicting(index));
        }
    }

    /// Some frameworks read `?Limit=` as `limit`, and others ignore it.
    fn refuse_other_case(&mut self, index: usize, name: &[u8]) {
        let mut sources = self.policy.scope.attributes.iter().map(|attribute| &attribute.source);
        let is_declared = sources
            .any(|source| matches!(source, Some(Source::Query(own)) if own.as_bytes() == name));
        if !is_declared && !self.policy.exact_paths {
            self.reject(index, Problem::Ambiguous(index));
        }
    }
}

/// Whether `joined` is `first`, any number of times.
fn repeats(joined: &[u8], first: &[u8]) -> bool {
    joined
        .chunks(first.len() + 1)
        .all(|chunk| matches!(chunk.strip_prefix(first), Some(b"" | b",")))
}

/// The query string's names, decoded, with their values as they were sent.
fn parameters(target: &[u8]) -> impl Iterator<Item = (Cow<'_, [u8]>, &[u8])> {
    let query = target.splitn(2, |byte| *byte == b'?').nth(1).unwrap_or_default();
    query.split(|byte| *byte == b'&').map(|pair| {
        let mut halves = pair.splitn(2, |byte| *byte == b'=');
        (decode(halves.next().unwrap_or_default()), halves.next().unwrap_or_default())
    })
}

/// As forms are decoded, but to bytes: `form_urlencoded` would make one key of all that are not UTF-8.
fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> =
        text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    percent_decode(&spaced).collect::<Vec<_>>().into()
}
