//! The `from` of an attribute or a measure.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

use super::Compiler;
use crate::policy::source::yaml::Node;
use crate::policy::value::source::Source;

const MOST_SOURCES: usize = 8;
const DEEPEST_FIELD: usize = 16;
const EXPECTED: &str = "expected `header NAME`, `trusted_header NAME`, `bearer`, `query NAME`, `body FIELD`, \
    `body_size`, `metadata FILTER KEY...`, `path`, `method` or `remote_address`, or `count` before a \
    header, a query or a body";

impl Compiler<'_> {
    /// One source or a list, under the key `from` of `owner`.
    pub(super) fn sources(&self, owner: &Node) -> Vec<Source> {
        let nodes = owner.get("from").map_or(&[][..], Node::items);
        if let Some(node) = nodes.get(MOST_SOURCES) {
            self.diagnostics
                .error(node.at, format!("list at most {MOST_SOURCES} sources"));
        }
        let source = |node| {
            self.within(node, |text| {
                source(&Vec::from_iter(text.split_whitespace())).map_err(|hint| (0, hint.into()))
            })
        };
        nodes.iter().take(MOST_SOURCES).filter_map(source).collect()
    }
}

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

fn header(name: &str) -> Result<String, &'static str> {
    let name = name.to_ascii_lowercase();
    let is_valid = name == ":authority" || super::reply::is_header_name(&name);
    is_valid
        .then_some(name)
        .ok_or("this is not a valid header name")
}

/// Reads `usage.prompt_tokens`.
pub fn field(path: &str) -> Result<Vec<String>, &'static str> {
    let keys: Vec<String> = path.split('.').map(String::from).collect();
    let is_valid = keys.len() <= DEEPEST_FIELD
        && keys
            .iter()
            .all(|key| (1..=128).contains(&key.len()) && !key.contains(['[', '$', '*']));
    is_valid
        .then_some(keys)
        .ok_or("write a field as `usage.total` or `params.0.from`, with at most 16 keys")
}
