//! Path patterns, in a tree whose look-up time does not depend on how many there are.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::NameMap;
use super::attribute::{self, Attribute, LONGEST_VALUE};

const MOST_SEGMENTS: usize = 32;
const MOST_ALTERNATIVES: usize = 256;

/// Drops the query string, and undoes the spellings that could dodge a route: a trailing or
/// doubled slash, dot segments and needless percent-escapes. `None` if it is too long.
pub fn normalize(raw: &[u8]) -> Option<Cow<'_, [u8]>> {
    let path = raw.split(|byte| matches!(byte, b'?' | b'#')).next()?;
    (path.len() <= LONGEST_VALUE)
        .then(|| plain(path).map_or_else(|| rewrite(path).into(), Cow::from))
}

/// As [`normalize`] at any length, if that only has to cut something off the end.
#[inline(always)]
pub fn plain(raw: &[u8]) -> Option<&[u8]> {
    let [b'/', ..] = raw else { return None };
    let mut end = 0;
    while let Some(&byte) = raw.get(end) {
        // Letters are above every byte that matters here.
        if byte <= b'?' {
            if byte == b'%' || (byte == b'/' && matches!(raw.get(end + 1), Some(b'/' | b'.'))) {
                return None;
            } else if matches!(byte, b'?' | b'#') {
                break;
            }
        }
        end += 1;
    }
    match raw.get(..end)? {
        [path @ .., b'/'] if !path.is_empty() => Some(path),
        path => Some(path),
    }
}

fn rewrite(path: &[u8]) -> Vec<u8> {
    let decoded = decode_unreserved(path);
    let mut kept = vec![&b""[..]];
    for segment in segments(&decoded) {
        match segment {
            b"." => {}
            b".." => kept.truncate((kept.len() - 1).max(1)),
            _ => kept.push(segment),
        }
    }
    if kept.len() == 1 { b"/".to_vec() } else { kept.join(&b'/') }
}

fn decode_unreserved(mut path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    while let [first, rest @ ..] = path {
        let mut byte = [0];
        let is_escape = *first == b'%'
            && rest.get(..2).is_some_and(|digits| hex::decode_to_slice(digits, &mut byte).is_ok())
            && (byte[0].is_ascii_alphanumeric() || b"-._~".contains(&byte[0]));
        decoded.push(if is_escape { byte[0] } else { *first });
        path = if is_escape { &rest[2..] } else { rest };
    }
    decoded
}

pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/').filter(|segment| !segment.is_empty())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Literal(String),
    /// `*`, or `{name}` with the attribute that it sets.
    Any(Option<usize>),
    /// `**`
    Rest,
}

pub type Pattern = Vec<Segment>;

/// Reads a pattern, giving one for each combination of its `{a,b}` alternatives.
pub fn parse(text: &str, attributes: &[Attribute]) -> Result<Vec<Pattern>, String> {
    if !text.starts_with('/') || text.contains(['?', '#']) || text.len() > LONGEST_VALUE {
        return Err("a path starts with `/` and has no query string".into());
    }
    let (mut spellings, mut rest) = (vec![String::new()], text);
    while !rest.is_empty() {
        let end = match rest.starts_with('{') {
            true => {
                1 + rest
                    .find('}')
                    .ok_or("`{` is not closed; inside YAML's { } or [ ], quote the path")?
            }
            false => rest.find('{').unwrap_or(rest.len()),
        };
        let piece = &rest[..end];
        let choices: Vec<&str> = match piece.starts_with('{') && piece.contains(',') {
            true => piece[1..end - 1].split(',').map(str::trim).collect(),
            false => vec![piece],
        };
        if spellings.len() * choices.len() > MOST_ALTERNATIVES {
            return Err(format!("a path has at most {MOST_ALTERNATIVES} alternatives"));
        }
        let extended = spellings
            .iter()
            .flat_map(|start| choices.iter().map(move |end| format!("{start}{end}")));
        (spellings, rest) = (extended.collect(), &rest[end..]);
    }
    spellings.iter().map(|spelling| parse_one(spelling, attributes)).collect()
}

fn parse_one(text: &str, attributes: &[Attribute]) -> Result<Pattern, String> {
    let segment = |text: &str| match text.strip_prefix('{').and_then(|name| name.strip_suffix('}'))
    {
        Some(name) => attribute::find(attributes, name)
            .map(|index| Segment::Any(Some(index)))
            .map_err(|hint| format!("{hint} (`*` matches a segment without naming it)")),
        None if text == "*" => Ok(Segment::Any(None)),
        None if text == "**" => Ok(Segment::Rest),
        None if text.contains(['*', '{', '}']) => {
            Err("`*` and `{name}` stand for a whole segment".into())
        }
        None => Ok(Segment::Literal(
            String::from_utf8_lossy(&decode_unreserved(text.as_bytes())).into(),
        )),
    };
    let pattern: Pattern =
        text.split('/').filter(|s| !s.is_empty()).map(segment).collect::<Result<_, _>>()?;
    if pattern.iter().rev().skip(1).any(|segment| *segment == Segment::Rest) {
        return Err("`**` must be the last segment".into());
    }
    if pattern.len() > MOST_SEGMENTS {
        return Err(format!("a path has at most {MOST_SEGMENTS} segments"));
    }
    Ok(pattern)
}

/// A route whose path fits, with the attributes that its segments set.
#[derive(Debug)]
pub struct Candidate {
    pub route: usize,
    /// Position of the segment, and the attribute.
    pub captures: Vec<(usize, usize)>,
}

#[derive(Debug, Default)]
pub struct Tree {
    literals: NameMap<Box<Tree>>,
    any: Option<Box<Tree>>,
    ending_here: Vec<Candidate>,
    taking_the_rest: Vec<Candidate>,
}

impl Tree {
    pub fn insert(&mut self, pattern: &[Segment], route: usize) {
        let (mut node, mut captures) = (self, Vec::new());
        for (position, segment) in pattern.iter().enumerate() {
            node = match segment {
                Segment::Literal(text) => {
                    node.literals.get_or_insert_with(text.as_bytes(), Box::default)
                }
                Segment::Any(attribute) => {
                    captures.extend(attribute.map(|attribute| (position, attribute)));
                    node.any.get_or_insert_default()
                }
                Segment::Rest => return node.taking_the_rest.push(Candidate { route, captures }),
            };
        }
        node.ending_here.push(Candidate { route, captures });
    }

    /// Visits the lists of routes whose patterns fit a [normalized](normalize) path, in no order.
    #[inline(always)]
    pub fn visit<'t>(&'t self, mut path: &[u8], visit: &mut impl FnMut(&'t [Candidate])) {
        let mut node = self;
        loop {
            visit(&node.taking_the_rest);
            let [_slash, rest @ ..] = path else { break };
            let end = rest.iter().position(|byte| *byte == b'/').unwrap_or(rest.len());
            let (segment @ [_, ..], rest) = rest.split_at(end) else { break };
            node = match (node.literals.get(segment), &node.any) {
                (Some(literal), Some(any)) => {
                    literal.branch(rest).into_iter().for_each(&mut *visit);
                    any
                }
                (Some(only), None) | (None, Some(only)) => only,
                (None, None) => return,
            };
            path = rest;
        }
        visit(&node.ending_here);
    }

    /// The lists down one of two ways that a path can take.
    #[inline(never)]
    fn branch(&self, path: &[u8]) -> SmallVec<[&[Candidate]; 4]> {
        let mut lists = SmallVec::new();
        self.visit(path, &mut |list| lists.extend(Some(list).filter(|list| !list.is_empty())));
        lists
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_agree() {
        for raw in [
            "/v1/trades/",
            "/v1/trades?x=/..",
            "//v1/./trades",
            "/v1/x/%2e%2E/%74rades#y",
            "/../v1/trades",
            "v1/trades",
        ] {
            assert_eq!(*normalize(raw.as_bytes()).unwrap(), *b"/v1/trades", "{raw}");
        }
        assert_eq!(*normalize(b"/a%2Fb%").unwrap(), *b"/a%2Fb%");
        assert_eq!(*normalize(b"/?x").unwrap(), *b"/");
    }
}
