//! Patterns as a policy writes them, such as `/v1/{search,lookup}/{id}/**`.

use super::folding::without_parameters;
use super::frame::Frame;
use crate::policy::alternatives::expand;
use crate::policy::value::attribute::{self, Attribute, LONGEST_VALUE};
use crate::policy::value::path::decode_unreserved;

pub const MOST_SEGMENTS: usize = 32;
const MOST_ALTERNATIVES: usize = 256;
const UNPAIRED_BRACE: &str = "braces come in pairs, as in `{name}` or `{a, b}`, and do not nest";

/// What a pattern has between two slashes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    Literal(String),
    /// Any one segment: `*`, or `{name}` with the attribute that it sets.
    Any(Option<usize>),
    /// As `Any`, with fixed text around it: `{name}.json`.
    Framed(Option<usize>, Box<Frame>),
    /// `**`, which takes any number of segments, or none.
    Rest,
}

impl Segment {
    /// The attribute that it captures.
    pub fn attribute(&self) -> Option<usize> {
        match self {
            Self::Any(attribute) | Self::Framed(attribute, _) => *attribute,
            Self::Literal(_) | Self::Rest => None,
        }
    }
}

/// One path that a route takes, with no alternatives left in it.
pub type Pattern = Vec<Segment>;

/// The pattern as a policy would write it.
pub fn spell(pattern: &Pattern, attributes: &[Attribute]) -> String {
    let push_wildcard = |text: &mut String, attribute: Option<usize>| match attribute {
        Some(index) => text.extend(["{", &attributes[index].name, "}"]),
        None => text.push('*'),
    };
    let mut text = String::from("/");
    for (position, segment) in pattern.iter().enumerate() {
        if position > 0 {
            text.push('/');
        }
        match segment {
            Segment::Literal(literal) => text.push_str(literal),
            Segment::Any(attribute) => push_wildcard(&mut text, *attribute),
            Segment::Framed(attribute, frame) => {
                text.push_str(&frame.before);
                push_wildcard(&mut text, *attribute);
                text.push_str(&frame.after);
            }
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
    // An alternative may hold slashes, so this comes before the path is cut into segments.
    expand(text, MOST_ALTERNATIVES)?
        .iter()
        .map(|spelling| parse_one(spelling, attributes))
        .collect()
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
    if text == "**" {
        return Ok(Segment::Rest);
    }
    if text.contains("**") {
        return Err("`**` stands for whole segments, so put a `/` before it".into());
    }
    let Some(start) = text.find(['*', '{', '}']) else {
        return Ok(Segment::Literal(fixed_text(text)));
    };
    let (before, rest) = text.split_at(start);
    let (wildcard, after) = rest.split_at(wildcard_length(rest)?);
    if after.contains(['*', '{']) {
        return Err("a segment has at most one `*` or `{name}`".into());
    }
    if after.contains('}') {
        return Err(UNPAIRED_BRACE.into());
    }

    let mut attribute = None;
    if wildcard != "*" {
        let index = attribute::find(attributes, &wildcard[1..wildcard.len() - 1])
            .map_err(|hint| format!("{hint} (`*` matches a segment without naming it)"))?;
        attribute = Some(index);
    }
    if before.is_empty() && after.is_empty() {
        return Ok(Segment::Any(attribute));
    }
    if without_parameters(text.as_bytes()).len() < text.len() {
        return Err("a segment with `*` or `{name}` cannot have `;parameters`".into());
    }
    let frame = Frame::new(fixed_text(before), fixed_text(after));
    Ok(Segment::Framed(attribute, Box::new(frame)))
}

/// The length of the `*` or `{name}` that `text` starts with.
fn wildcard_length(text: &str) -> Result<usize, String> {
    if text.starts_with('*') {
        return Ok(1);
    }
    match text.find('}') {
        Some(end) if text.starts_with('{') => Ok(end + 1),
        _ => Err(UNPAIRED_BRACE.into()),
    }
}

/// Requests' paths lose their needless escapes before they are compared, so a pattern's must too.
fn fixed_text(text: &str) -> String {
    String::from_utf8_lossy(&decode_unreserved(text.as_bytes())).into()
}
