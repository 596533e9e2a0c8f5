//! Compiles the `from` of an attribute or a measure.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

use super::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::value::source::Source;

const MOST_SOURCES: usize = 8;
/// The most keys that lead to a field of a body.
const DEEPEST_FIELD: usize = 16;
/// The most bytes in one of those keys.
const LONGEST_KEY: usize = 128;
const EXPECTED: &str = "expected `header NAME`, `trusted_header NAME`, `bearer`, `query NAME`, `body FIELD`, \
    `body_size`, `metadata FILTER KEY...`, `path`, `method` or `remote_address`, or `count` before a \
    header, a query or a body";

impl Compiler<'_> {
    /// Reads the key `from` of `owner`, which has one source or a list. One that has a mistake is
    /// noted in the diagnostics and left out.
    pub(super) fn sources(&self, owner: &Node) -> Vec<Source> {
        let nodes = owner.get("from").map_or(&[][..], Node::items);
        if let Some(node) = nodes.get(MOST_SOURCES) {
            self.diagnostics
                .error(node.at, format!("list at most {MOST_SOURCES} sources"));
        }
        let mut sources = Vec::new();
        for node in nodes.iter().take(MOST_SOURCES) {
            let compiled = self.within(node, |text| {
                let words: Vec<_> = text.split_whitespace().collect();
                source(&words).map_err(|hint| (0, hint.into()))
            });
            if let Some(source) = compiled {
                sources.push(source);
            }
        }
        sources
    }
}

/// Reads one source from its words, such as `count query symbol`. The error is a hint for the
/// policy's author.
fn source(words: &[&str]) -> Result<Source, &'static str> {
    let (first, rest) = words.split_first().ok_or(EXPECTED)?;
    Ok(match (first.to_ascii_lowercase().as_str(), rest) {
        ("header", [name]) => Source::Header(header(name)?),
        ("trusted_header", [name]) => Source::TrustedHeader(header(name)?),
        ("bearer", []) => Source::Bearer,
        ("query", [name]) => Source::Query((*name).into()),
        ("body", []) => Source::Body(Vec::new()),
        ("body", [path]) => Source::Body(field(path)?),
        ("body_size", []) => Source::BodySize,
        ("metadata", [filter, keys @ ..]) if !keys.is_empty() => Source::Metadata(
            (*filter).into(),
            keys.iter().map(|key| (*key).into()).collect(),
        ),
        ("path", []) => Source::Path,
        ("method", []) => Source::Method,
        ("remote_address", []) => Source::RemoteAddress,
        ("count", [_] | [_, _]) => counted(source(rest)?)?,
        _ => return Err(EXPECTED),
    })
}

/// `count` before `inner`, if that is something with entries.
fn counted(inner: Source) -> Result<Source, &'static str> {
    match inner {
        Source::Header(_) | Source::Query(_) | Source::Body(_) => Ok(Source::Count(inner.into())),
        Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Metadata(..)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::BodySize
        | Source::Count(_) => Err(EXPECTED),
    }
}

/// Checks a header's name, and puts it in lower case.
fn header(name: &str) -> Result<String, &'static str> {
    let name = name.to_ascii_lowercase();
    if name == ":authority" || super::reply::is_header_name(&name) {
        Ok(name)
    } else {
        Err("this is not a valid header name")
    }
}

/// Splits a body's field, such as `usage.prompt_tokens`, into its keys.
pub fn field(path: &str) -> Result<Vec<String>, &'static str> {
    let keys: Vec<String> = path.split('.').map(String::from).collect();
    // JSONPath's `$.items[*]` would be taken for plain keys, and never match.
    let is_valid =
        |key: &String| (1..=LONGEST_KEY).contains(&key.len()) && !key.contains(['[', '$', '*']);
    if keys.len() <= DEEPEST_FIELD && keys.iter().all(is_valid) {
        Ok(keys)
    } else {
        Err("write a field as `usage.total` or `params.0.from`, with at most 16 keys")
    }
}
