//! Patterns as a policy writes them, such as `/v1/{search,lookup}/{id}/**`.

use crate::policy::value::attribute::{self, Attribute, LONGEST_VALUE};
use crate::policy::value::path::decode_unreserved;

pub const MOST_SEGMENTS: usize = 32;
const MOST_ALTERNATIVES: usize = 256;

/// What a pattern has between two slashes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    Literal(String),
    /// Any one segment: `*`, or `{name}` with the attribute that it sets.
    Any(Option<usize>),
    /// `**`, which takes any number of segments, or none.
    Rest,
}

/// One path that a route takes, with no alternatives left in it.
pub type Pattern = Vec<Segment>;

/// The pattern as a policy would write it.
pub fn spell(pattern: &Pattern, attributes: &[Attribute]) -> String {
    let mut text = String::from("/");
    for (position, segment) in pattern.iter().enumerate() {
        if position > 0 {
            text.push('/');
        }
        match segment {
            Segment::Literal(literal) => text.push_str(literal),
            Segment::Any(Some(index)) => text.extend(["{", &attributes[*index].name, "}"]),
            Segment::Any(None) => text.push('*'),
            Segment::Rest => text.push_str("**"),
        }
    }
    text
}

/// Reads a path, giving a pattern for each combination of its `{a,b}` alternatives.
pub fn parse(text: &str, attributes: &[Attribute]) -> Result<Vec<Pattern>, String> {
    if !text.starts_with('/') || text.contains(['?', '#']) || text.len() > LONGEST_VALUE {
        return Err("a path starts with `/` and has no query string".into());
    }
    expand_alternatives(text)?
        .iter()
        .map(|spelling| parse_one(spelling, attributes))
        .collect()
}

/// Turns `/{a,b}/c` into `/a/c` and `/b/c`. An alternative may hold slashes, so this comes before
/// the path is cut into segments.
fn expand_alternatives(text: &str) -> Result<Vec<String>, String> {
    let mut spellings = vec![String::new()];
    let mut rest = text;
    while !rest.is_empty() {
        let (piece, after) = rest.split_at(first_piece_length(rest)?);
        // Braces without a comma name an attribute, and stay as they are.
        let choices: Vec<&str> = if piece.starts_with('{') && piece.contains(',') {
            let inside = &piece[1..piece.len() - 1];
            inside.split(',').map(str::trim).collect()
        } else {
            vec![piece]
        };
        if spellings.len() * choices.len() > MOST_ALTERNATIVES {
            return Err(format!(
                "a path has at most {MOST_ALTERNATIVES} alternatives"
            ));
        }
        let mut extended = Vec::new();
        for start in &spellings {
            for choice in &choices {
                extended.push(format!("{start}{choice}"));
            }
        }
        spellings = extended;
        rest = after;
    }
    Ok(spellings)
}

/// The length of the `{...}` that `text` starts with, or else of all that comes before one.
fn first_piece_length(text: &str) -> Result<usize, String> {
    if !text.starts_with('{') {
        return Ok(text.find('{').unwrap_or(text.len()));
    }
    match text.find('}') {
        Some(end) => Ok(end + 1),
        None => Err("`{` is not closed; inside YAML's { } or [ ], quote the path".into()),
    }
}

/// Reads a path that has no alternatives.
fn parse_one(text: &str, attributes: &[Attribute]) -> Result<Pattern, String> {
    let mut pattern = Pattern::new();
    for segment in text.split('/').filter(|segment| !segment.is_empty()) {
        pattern.push(parse_segment(segment, attributes)?);
    }
    if let [before_last @ .., _] = &pattern[..]
        && before_last.contains(&Segment::Rest)
    {
        return Err("`**` must be the last segment".into());
    }
    if pattern.len() > MOST_SEGMENTS {
        return Err(format!("a path has at most {MOST_SEGMENTS} segments"));
    }
    Ok(pattern)
}

fn parse_segment(text: &str, attributes: &[Attribute]) -> Result<Segment, String> {
    if let Some(after_brace) = text.strip_prefix('{')
        && let Some(name) = after_brace.strip_suffix('}')
    {
        return match attribute::find(attributes, name) {
            Ok(index) => Ok(Segment::Any(Some(index))),
            Err(hint) => Err(format!("{hint} (`*` matches a segment without naming it)")),
        };
    }
    match text {
        "*" => Ok(Segment::Any(None)),
        "**" => Ok(Segment::Rest),
        _ if text.contains(['*', '{', '}']) => {
            Err("`*` and `{name}` stand for a whole segment".into())
        }
        _ => {
            // Requests' paths lose their needless escapes too, before they are compared.
            let decoded = decode_unreserved(text.as_bytes());
            Ok(Segment::Literal(String::from_utf8_lossy(&decoded).into()))
        }
    }
}
