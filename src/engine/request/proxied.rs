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

/// The values of every occurrence of a header or a parameter. Usually there is one.
type Values<'a> = SmallVec<[Cow<'a, [u8]>; 1]>;

/// The key that marks a call from Envoy's rate-limit filter. It is always sent, so that Envoy makes
/// the call even if every attribute is absent.
pub const ANCHOR_KEY: &str = "weir.anchor";
/// The ext_proc filter's name. It is also the namespace of its attributes and of Weir's metadata.
pub const EXT_PROC_FILTER: &str = "envoy.filters.http.ext_proc";
/// The header with which a call to ext_proc names its policy.
pub const DOMAIN_HEADER: &str = "x-weir-domain";
/// The gRPC metadata in which ext_proc says how long Envoy waits, written as `grpc-timeout` is.
pub const TIMEOUT_HEADER: &str = "x-weir-timeout";
/// The key of the path with its query string.
pub const TARGET_KEY: &str = "weir.target";
/// With an attribute's name after it, the key of every value of that attribute's header, joined
/// with commas. The attribute's own entry has only the first.
pub const REPEATS_PREFIX: &str = "weir.all.";
/// With a header's name after it, the key of that header's values, joined with commas.
pub const HEADER_PREFIX: &str = "weir.header.";

/// The most entries with [`REPEATS_PREFIX`] that are checked, since each takes a search of all the
/// entries. Envoy sends only one for each attribute.
const MOST_REPEATS: usize = 256;

impl<'a> Binding<'a> {
    /// Reads an entry in which the generated rate-limit filter passes on a piece of the request.
    /// Returns whether it is such an entry. `entries` are all of the request's.
    pub(super) fn take_proxied(
        &mut self,
        key: &[u8],
        raw: &'a [u8],
        entries: &[Entry<'a>],
    ) -> bool {
        if key == TARGET_KEY.as_bytes() {
            self.take_target(raw);
        } else if key == ANCHOR_KEY.as_bytes() {
            // This filter shows no body, so a route that needs one must refuse the request.
            self.body = RequestBody::new(Body::Unseen, false);
        } else if let Some(name) = key.strip_prefix(REPEATS_PREFIX.as_bytes()) {
            self.check_repeats(name, raw, entries);
        } else if let Some(name) = key.strip_prefix(HEADER_PREFIX.as_bytes()) {
            for (index, source) in self.sources() {
                if source.client_header().map(str::as_bytes) == Some(name) {
                    self.take_header(index, source, [raw].into_iter());
                }
            }
        } else {
            return false;
        }
        true
    }

    /// Rejects the attribute `name` unless all of its header's values, `joined`, are the same.
    fn check_repeats(&mut self, name: &[u8], joined: &[u8], entries: &[Entry<'a>]) {
        self.repeats_seen += 1;
        let Some(&index) = self.policy.attribute_index.get(name) else {
            return;
        };
        if self.repeats_seen > MOST_REPEATS || !repeats(joined, first_value(entries, name)) {
            self.reject(index, Problem::Conflicting(index));
        }
    }

    /// Reads the head of a client's request, and keeps its body for later.
    pub(super) fn take_http(&mut self, http: &Http<'a>) {
        self.body = RequestBody::new(http.body, http.is_compressed());
        self.take_target(http.target);
        // Some servers take an escaped slash for a slash. Envoy refuses such a path itself.
        if let Some(index) = self.policy.path
            && has_escaped_slash(http.target)
        {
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
            Source::Body(_) | Source::BodySize | Source::Aggregate(_) => {}
            // Only Envoy has metadata, and it comes as an entry under the attribute's name.
            Source::Metadata(..) => {}
            // `place` has taken the count off.
            Source::Count(_) => {}
        }
    }

    /// Every source of every attribute, with the attribute's index.
    fn sources(&self) -> impl Iterator<Item = (usize, &'a Source)> + use<'a> {
        let attributes = self.policy.scope.attributes.iter().enumerate();
        attributes.flat_map(|(index, own)| own.sources.iter().map(move |source| (index, source)))
    }

    /// Reads a source from every value of its header.
    fn take_header(
        &mut self,
        index: usize,
        source: &'a Source,
        values: impl Iterator<Item = &'a [u8]>,
    ) {
        match source {
            Source::Bearer => {
                // A proxy may have joined repeated headers with commas.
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
            | Source::BodySize
            | Source::Aggregate(_) => {}
        }
    }

    /// Reads the sources that are in the path or its query string.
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
                | Source::Count(_)
                | Source::Aggregate(_) => {}
            }
        }
    }

    /// Reads a source from every occurrence of the query parameter `wanted`.
    fn take_parameter(
        &mut self,
        index: usize,
        source: &'a Source,
        wanted: &[u8],
        target: &'a [u8],
    ) {
        let mut values = Values::new();
        let takes_many = self.takes_many(index, source);
        for Parameter { name, value } in parameters(target) {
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

    /// Whether several values are entries of a list, rather than repeats that must agree.
    fn takes_many(&self, index: usize, source: &Source) -> bool {
        source.is_count() || self.policy.scope.attributes[index].list.is_some()
    }

    /// Gives an attribute the values of a header or a parameter: as one value, a list or a count.
    fn take_values(&mut self, index: usize, source: &'a Source, values: Values<'a>) {
        let attribute = &self.policy.scope.attributes[index];
        if !self.takes_many(index, source) {
            self.take_single(index, source, values);
            return;
        }
        let mut entries = Vec::new();
        for value in &values {
            let Some(more) = list::split(value, attribute.separator) else {
                self.reject(index, Problem::Unreadable(index));
                return;
            };
            entries.extend(more);
        }
        // With no entries the attribute is absent, and its default applies.
        if entries.is_empty() {
            return;
        }
        if source.is_count() {
            self.give_number(index, source, entries.len());
        } else {
            self.give_from(index, source, attribute.parse_list(&entries));
        }
    }

    /// Rejects an attribute whose parameter came as `name`, in another case, unless the policy
    /// reads that spelling too. Some frameworks read `?Limit=` as `limit`, and others ignore it.
    fn refuse_other_case(&mut self, index: usize, name: &[u8]) {
        let is_declared = self
            .sources()
            .any(|(_, source)| source.query_parameter().map(str::as_bytes) == Some(name));
        if !is_declared && !self.policy.exact_paths {
            self.reject(index, Problem::Ambiguous(index));
        }
    }
}

/// Whether the path, before its query string, has a slash or a backslash as a percent-escape.
fn has_escaped_slash(target: &[u8]) -> bool {
    let path = target.split(|byte| *byte == b'?').next();
    let is_slash =
        |escape: &[u8]| escape.eq_ignore_ascii_case(b"%2f") || escape.eq_ignore_ascii_case(b"%5c");
    path.unwrap_or_default().windows(3).any(is_slash)
}

/// The value of the first entry with this key. It is empty if there is none.
fn first_value<'e>(entries: &[Entry<'e>], wanted: &[u8]) -> &'e [u8] {
    match entries.iter().find(|(key, _)| *key == wanted) {
        Some((_, value)) => value,
        None => &[],
    }
}

/// The token of `Bearer TOKEN`. It is empty for another scheme.
fn bearer_token(credentials: &[u8]) -> &[u8] {
    match credentials.trim_ascii().split_at_checked("bearer".len()) {
        Some((scheme, token @ [b' ' | b'\t', ..])) if scheme.eq_ignore_ascii_case(b"bearer") => {
            token.trim_ascii()
        }
        _ => &[],
    }
}

/// Whether `joined` is `first` any number of times, with commas between. It cannot be split at
/// the commas, because `first` may have some of its own.
fn repeats(joined: &[u8], first: &[u8]) -> bool {
    joined
        .chunks(first.len() + 1)
        .all(|chunk| matches!(chunk.strip_prefix(first), Some(b"" | b",")))
}

/// One `name=value` of a query string.
struct Parameter<'t> {
    /// Decoded, since every name is compared.
    name: Cow<'t, [u8]>,
    /// As it was sent. Only the values that are wanted get decoded.
    value: &'t [u8],
}

fn parameters(target: &[u8]) -> impl Iterator<Item = Parameter<'_>> {
    let query = target
        .splitn(2, |byte| *byte == b'?')
        .nth(1)
        .unwrap_or_default();
    query.split(|byte| *byte == b'&').map(|pair| {
        let mut halves = pair.splitn(2, |byte| *byte == b'=');
        Parameter {
            name: decode(halves.next().unwrap_or_default()),
            value: halves.next().unwrap_or_default(),
        }
    })
}

/// Decodes as a form is decoded, but to bytes. `form_urlencoded` replaces what is not UTF-8, which
/// would turn different keys into the same one.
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
