//! Compiles what names a place in a request or a response: a `from`, or the fields of an event.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

use super::Compiler;
use crate::json::{Operation, Query, Question};
use crate::policy::alternatives::expand;
use crate::policy::file::yaml::Node;
use crate::policy::value::source::Source;
use crate::policy::{EventPattern, Metering};

/// The most sources in one `from`, once their alternatives are written out.
const MOST_SOURCES: usize = 64;
const MOST_LAST_EVENTS: usize = 16;
/// The most keys that lead to a field of a body.
const DEEPEST_FIELD: usize = 16;
/// The most bytes in one of those keys, or in the value that `has` asks for.
const LONGEST_KEY: usize = 128;
const EXPECTED: &str = "expected `header NAME`, `metadata FILTER KEY...` or `body FIELD`, or `count`, \
    `sum` or `length` before a body. An attribute can also have `trusted_header NAME`, `bearer`, \
    `query NAME`, `body_size`, `path`, `method` and `remote_address`, and `count` before a header or a \
    query. A measure can also have `last sum` or `has` before a body";

impl Compiler<'_> {
    /// Reads the key `from` of `owner`, which has one source or a list. One that has a mistake is
    /// noted in the diagnostics and left out.
    pub(super) fn sources(&self, owner: &Node) -> Vec<Source> {
        self.each_alternative(owner.items_under("from"), source)
    }

    /// Reads a mapping with `with` and `without`, or just the fields of a `with`, and adds its
    /// questions to `query`.
    pub(super) fn event_pattern(&self, node: &Node, query: &mut Query) -> EventPattern {
        let mut with = node.items();
        if node.is_map() {
            self.diagnostics.keys(node, &["with", "without"]);
            self.diagnostics.require(node, "with", "usage");
            with = node.items_under("with");
        }
        let without = node.items_under("without");
        EventPattern {
            with: query.add(&self.each_alternative(with, field_test)),
            without: query.add(&self.each_alternative(without, field_test)),
        }
    }

    /// Compiles `last_event`, and makes one query of that and the measures.
    pub(super) fn metering(&self, root: &Node) -> Metering {
        let nodes = root.items_under("last_event");
        if let Some(node) = nodes.get(MOST_LAST_EVENTS) {
            let message = format!("list at most {MOST_LAST_EVENTS} kinds of last event");
            self.diagnostics.error(node.at, message);
        }
        let mut query = Query::default();
        let mut last_event = Vec::new();
        for node in nodes.iter().take(MOST_LAST_EVENTS) {
            last_event.push(self.event_pattern(node, &mut query));
        }
        Metering::new(&self.scope.measures, last_event, query)
    }

    /// Runs `read` on the words of each alternative of each of `nodes`.
    fn each_alternative<T: PartialEq>(
        &self,
        nodes: &[Node],
        read: fn(&[&str]) -> Result<T, &'static str>,
    ) -> Vec<T> {
        let mut all = Vec::new();
        for node in nodes {
            let compiled = self.parse(node, |text| {
                for alternative in expand(text, MOST_SOURCES)? {
                    let words: Vec<_> = alternative.split_whitespace().collect();
                    let one = read(&words)?;
                    // Sums are added up, so one that is listed twice would count twice.
                    if !all.contains(&one) {
                        all.push(one);
                    }
                }
                Ok::<_, String>(())
            });
            if compiled.is_some() && all.len() > MOST_SOURCES {
                let message = format!("list at most {MOST_SOURCES} sources");
                self.diagnostics.error(node.at, message);
                break;
            }
        }
        all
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
        ("sum", _) => aggregate(Operation::Sum, rest)?,
        ("length", _) => aggregate(Operation::Length, rest)?,
        ("last", [sum, rest @ ..]) if sum.eq_ignore_ascii_case("sum") => {
            aggregate(Operation::LastSum, rest)?
        }
        ("has", [body, test @ ..]) if body.eq_ignore_ascii_case("body") => {
            Source::Aggregate(field_test(test)?)
        }
        _ => return Err(EXPECTED),
    })
}

/// `operation` on the place that `words` name, which must be in a body.
fn aggregate(operation: Operation, words: &[&str]) -> Result<Source, &'static str> {
    let keys = match words {
        [body] if body.eq_ignore_ascii_case("body") => Vec::new(),
        [body, path] if body.eq_ignore_ascii_case("body") => field(path)?,
        _ => return Err(EXPECTED),
    };
    Ok(Source::Aggregate(Question { operation, keys }))
}

/// Reads `FIELD` or `FIELD = VALUE`.
fn field_test(words: &[&str]) -> Result<Question, &'static str> {
    const EXPECTED: &str = "expected a field, such as `usage`, or one with a value: `type = error`";
    let text = words.join(" ");
    let mut halves = text.splitn(2, '=').map(str::trim);
    let path = halves.next().unwrap_or_default();
    // `==` and quotes are how an expression would say it.
    let value = halves
        .next()
        .map(|value| value.trim_matches(['=', ' ', '"', '\'']));
    if path.contains(' ') || value.is_some_and(|value| !(1..=LONGEST_KEY).contains(&value.len())) {
        return Err(EXPECTED);
    }
    Ok(Question {
        operation: Operation::Has(value.map(String::from)),
        keys: field(path)?,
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
        | Source::Count(_)
        | Source::Aggregate(_) => Err(EXPECTED),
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
        Err(
            "write a field as `usage.total` or `params.0.from`, with at most 16 keys; `items.n` \
            stands for the `n` of every item",
        )
    }
}
