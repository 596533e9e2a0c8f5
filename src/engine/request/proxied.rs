//! Attributes from the pieces of an HTTP request that a proxy passes on as they are. Where the back
//! end could read a piece differently, the request is refused.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

use super::binding::Binding;
use super::http::{Body, Entry, Http};
use super::json_body::RequestBody;
use super::problem::Problem;
use crate::policy::value::list;
use crate::policy::value::source::{BEARER_HEADER, Source};

type Values<'a> = SmallVec<[Cow<'a, [u8]>; 1]>;

/// Marks a call from Envoy's rate-limit filter. With it Envoy makes the call even if every attribute is absent.
pub const ANCHOR_KEY: &str = "weir.anchor";
/// The filter's name, which is also the namespace of its attributes and of Weir's metadata.
pub const EXT_PROC_FILTER: &str = "envoy.filters.http.ext_proc";
/// With which a call to ext_proc names its policy.
pub const DOMAIN_HEADER: &str = "x-weir-domain";
/// The path with its query string.
pub const TARGET_KEY: &str = "weir.target";
/// Before an attribute's name: every value of its header, joined with commas.
pub const REPEATS_PREFIX: &str = "weir.all.";
/// Before a header's name: its values, joined with commas, for Weir to take apart.
pub const HEADER_PREFIX: &str = "weir.header.";

/// Envoy sends one such entry for each attribute, and each takes a search of all the entries.
const MOST_REPEATS: usize = 256;

impl<'a> Binding<'a> {
    /// Returns whether the entry is one of those above. `entries` are all of the request's.
    pub(super) fn take_proxied(&mut self, (key, raw): Entry<'a>, entries: &[Entry<'a>]) -> bool {
        if key == TARGET_KEY.as_bytes() {
            self.take_target(raw);
        } else if key == ANCHOR_KEY.as_bytes() {
            self.body = RequestBody::new(Body::Unseen, false);
        } else if let Some(name) = key.strip_prefix(REPEATS_PREFIX.as_bytes()) {
            let first = || {
                entries
                    .iter()
                    .find(|(key, _)| *key == name)
                    .map_or(&b""[..], |(_, first)| first)
            };
            self.repeats_seen += 1;
            if let Some(&index) = self.policy.attribute_index.get(name)
                && (self.repeats_seen > MOST_REPEATS || !repeats(raw, first()))
            {
                self.reject(index, Problem::Conflicting(index));
            }
        } else if let Some(name) = key.strip_prefix(HEADER_PREFIX.as_bytes()) {
            for (index, source) in self.sources() {
                if source
                    .client_header()
                    .is_some_and(|own| own.as_bytes() == name)
                {
                    self.take_header(index, source, [raw].into_iter());
                }
            }
        } else {
            return false;
        }
        true
    }

    pub(super) fn take_http(&mut self, http: &Http<'a>) {
        self.body = RequestBody::new(http.body, http.is_compressed());
        self.take_target(http.target);
        // Some servers take an escaped slash for a slash. Envoy refuses such a path itself.
        let path = http
            .target
            .split(|byte| *byte == b'?')
            .next()
            .unwrap_or_default();
        let is_slash = |escape: &[u8]| {
            [b"%2f", b"%5c"]
                .iter()
                .any(|slash| escape.eq_ignore_ascii_case(*slash))
        };
        if let Some(index) = self.policy.path.filter(|_| path.windows(3).any(is_slash)) {
            self.reject(index, Problem::Ambiguous(index));
        }
        for (index, source) in self.sources() {
            self.take_from_head(index, source, http);
        }
    }

    /// Reads one source of an attribute for every front door that gives an [`Http`]: ext_proc, the
    /// HTTP check, Weir's own gRPC service and `simulate`.
    fn take_from_head(&mut self, index: usize, source: &'a Source, http: &Http<'a>) {
        match source.place() {
            Source::Header(name) => self.take_header(index, source, http.header(name)),
            Source::Bearer => self.take_header(index, source, http.header(BEARER_HEADER)),
            Source::TrustedHeader(name) => {
                self.take_header(index, source, http.trusted_header(name))
            }
            Source::Method => self.take_single(index, source, [http.method.into()]),
            Source::RemoteAddress => self.take_single(index, source, [http.remote_address.into()]),
            // `take_target` has read these.
            Source::Path | Source::Query(_) => {}
            // The body is read later, and only if the route needs it.
            Source::Body(_) | Source::BodySize => {}
            // Only Envoy has metadata, and it comes as an entry under the attribute's name.
            Source::Metadata(..) => {}
            // `place` has taken the count off.
            Source::Count(_) => {}
        }
    }

    fn sources(&self) -> impl Iterator<Item = (usize, &'a Source)> + use<'a> {
        let attributes = self.policy.scope.attributes.iter().enumerate();
        attributes.flat_map(|(index, own)| own.sources.iter().map(move |source| (index, source)))
    }

    fn take_header(
        &mut self,
        index: usize,
        source: &'a Source,
        values: impl Iterator<Item = &'a [u8]>,
    ) {
        match source {
            Source::Bearer => {
                let credentials = values.flat_map(|joined| joined.split(|byte| *byte == b','));
                self.take_single(
                    index,
                    source,
                    credentials.map(|own| bearer_token(own).into()),
                );
            }
            Source::Header(_) | Source::TrustedHeader(_) | Source::Count(_) => {
                self.take_values(index, source, values.map(Cow::Borrowed).collect());
            }
            // These are not in a header.
            Source::Query(_)
            | Source::Metadata(..)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize => {}
        }
    }

    fn take_target(&mut self, target: &'a [u8]) {
        for (index, source) in self.sources() {
            match source.place() {
                Source::Path => self.give_from(index, source, self.parse(index, target)),
                Source::Query(name) => self.take_parameter(index, source, name.as_bytes(), target),
                Source::Header(_)
                | Source::TrustedHeader(_)
                | Source::Bearer
                | Source::Metadata(..)
                | Source::Method
                | Source::RemoteAddress
                | Source::Body(_)
                | Source::BodySize
                | Source::Count(_) => {}
            }
        }
    }

    fn take_parameter(
        &mut self,
        index: usize,
        source: &'a Source,
        wanted: &[u8],
        target: &'a [u8],
    ) {
        let mut values = Values::new();
        let takes_many = self.takes_many(index, source);
        for (name, value) in parameters(target) {
            // Many frameworks read `name[]` and `name[0]` as entries of `name`.
            let name = match name.split_at_checked(wanted.len()) {
                Some((start, [b'[', .., b']'])) if takes_many => start,
                _ => &name[..],
            };
            if name == wanted {
                values.push(decode(value));
            } else if name.eq_ignore_ascii_case(wanted) {
                self.refuse_other_case(index, name);
            }
        }
        self.take_values(index, source, values);
    }

    fn takes_many(&self, index: usize, source: &Source) -> bool {
        source.is_count() || self.policy.scope.attributes[index].list.is_some()
    }

    /// `values` are those of every occurrence of a header or a parameter.
    fn take_values(&mut self, index: usize, source: &'a Source, values: Values<'a>) {
        let attribute = &self.policy.scope.attributes[index];
        if !self.takes_many(index, source) {
            return self.take_single(index, source, values);
        }
        let lists: Option<Vec<_>> = values
            .iter()
            .map(|value| list::split(value, attribute.separator))
            .collect();
        match lists.map(|lists| lists.concat()) {
            None => self.give(index, None),
            Some(entries) if entries.is_empty() => {}
            Some(entries) if source.is_count() => self.give_number(index, source, entries.len()),
            Some(entries) => self.give_from(index, source, attribute.parse_list(&entries)),
        }
    }

    /// Some frameworks read `?Limit=` as `limit`, and others ignore it.
    fn refuse_other_case(&mut self, index: usize, name: &[u8]) {
        let is_declared = self
            .sources()
            .any(|(_, source)| source.query_parameter().map(str::as_bytes) == Some(name));
        if !is_declared && !self.policy.exact_paths {
            self.reject(index, Problem::Ambiguous(index));
        }
    }
}

/// Empty for another scheme.
fn bearer_token(credentials: &[u8]) -> &[u8] {
    match credentials.trim_ascii().split_at_checked("bearer".len()) {
        Some((scheme, token @ [b' ' | b'\t', ..])) if scheme.eq_ignore_ascii_case(b"bearer") => {
            token.trim_ascii()
        }
        _ => &[],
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
    let query = target
        .splitn(2, |byte| *byte == b'?')
        .nth(1)
        .unwrap_or_default();
    query.split(|byte| *byte == b'&').map(|pair| {
        let mut halves = pair.splitn(2, |byte| *byte == b'=');
        (
            decode(halves.next().unwrap_or_default()),
            halves.next().unwrap_or_default(),
        )
    })
}

/// As forms are decoded, but to bytes: `form_urlencoded` would make one key of all that are not UTF-8.
fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> = text
        .iter()
        .map(|byte| if *byte == b'+' { b' ' } else { *byte })
        .collect();
    percent_decode(&spaced).collect::<Vec<_>>().into()
}
