//! Path patterns, in a tree whose look-up time does not depend on how many there are.

use std::borrow::Cow;

use percent_encoding::percent_decode;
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

/// As [`normalize`], if that only has to cut a slash off the end.
fn plain(path: &[u8]) -> Option<&[u8]> {
    let is_odd = |pair: &[u8]| matches!(pair, b"//" | b"/.");
    let is_plain = path.starts_with(b"/") && !path.contains(&b'%') && !path.windows(2).any(is_odd);
    is_plain.then(|| path.strip_suffix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(path))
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

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/').filter(|segment| !segment.is_empty())
}

/// A segment without its `;parameters`.
fn bare(segment: &[u8]) -> &[u8] {
    let starts = |at: &usize| matches!(segment[*at..], [b';', ..] | [b'%', b'3', b'b' | b'B', ..]);
    &segment[..(0..segment.len()).find(starts).unwrap_or(segment.len())]
}

/// One spelling for all that some common framework takes for the same segment.
fn fold(segment: &[u8], is_exact: bool) -> Cow<'_, [u8]> {
    if is_exact || !segment.iter().any(|byte| matches!(byte, b'A'..=b'Z' | b'%' | b';' | 0x80..)) {
        return segment.into();
    }
    percent_decode(bare(segment)).decode_utf8_lossy().to_lowercase().into_bytes().into()
}

/// The segments of a [normalized](normalize) path, as far as a pattern can reach.
pub struct Segments<'p> {
    spelt: SmallVec<[&'p [u8]; 8]>,
    is_exact: bool,
}

impl<'p> Segments<'p> {
    /// `None` for a path with `..;`, which some servers take for `..` and others for a name.
    pub fn new(path: &'p [u8], is_exact: bool) -> Option<Self> {
        let mut spelt = SmallVec::new();
        for segment in segments(path) {
            match if is_exact { segment } else { bare(segment) } {
                b"." | b".." => return None,
                name if name.is_empty() || spelt.len() > MOST_SEGMENTS => {}
                _ => spelt.push(segment),
            }
        }
        Some(Self { spelt, is_exact })
    }

    /// What `{name}` captures. Parameters are left out, or each would get a counter of its own.
    pub fn get(&self, position: usize) -> Option<&'p [u8]> {
        self.spelt.get(position).map(|segment| if self.is_exact { segment } else { bare(segment) })
    }

    /// The positions at which a pattern that fits has another spelling.
    fn differences(&self, pattern: &Pattern) -> impl Iterator<Item = usize> {
        let differs = |(segment, spelt): (&Segment, &&[u8])| matches!(segment, Segment::Literal(text) if text.as_bytes() != *spelt);
        pattern
            .iter()
            .zip(&self.spelt)
            .enumerate()
            .filter(move |(_, pair)| differs(*pair))
            .map(|(at, _)| at)
    }

    pub fn is_spelt_as(&self, pattern: &Pattern) -> bool {
        self.differences(pattern).next().is_none()
    }

    /// Whether `exact` spells out, rather than passes over with a wildcard, all that `loose` spells otherwise.
    pub fn is_spelt_better(&self, exact: &Pattern, loose: &Pattern) -> bool {
        self.differences(loose).all(|at| matches!(exact.get(at), Some(Segment::Literal(_))))
    }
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
    /// Which of the route's patterns.
    pub pattern: usize,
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
    /// The pair is the route's position, and the pattern's among the route's.
    pub fn insert(
        &mut self,
        segments: &[Segment],
        (route, pattern): (usize, usize),
        is_exact: bool,
    ) {
        let (mut node, mut captures) = (self, Vec::new());
        for (position, segment) in segments.iter().enumerate() {
            node = match segment {
                Segment::Literal(text) => {
                    node.literals.entry(fold(text.as_bytes(), is_exact).into()).or_default()
                }
                Segment::Any(attribute) => {
                    captures.extend(attribute.map(|attribute| (position, attribute)));
                    node.any.get_or_insert_default()
                }
                Segment::Rest => {
                    return node.taking_the_rest.push(Candidate { route, pattern, captures });
                }
            };
        }
        node.ending_here.push(Candidate { route, pattern, captures });
    }

    /// Visits the routes whose patterns fit, in no order.
    pub fn visit<'t>(&'t self, path: &Segments<'_>, visit: &mut impl FnMut(&'t Candidate)) {
        self.visit_from(0, path, visit);
    }

    fn visit_from<'t>(
        &'t self,
        depth: usize,
        path: &Segments<'_>,
        visit: &mut impl FnMut(&'t Candidate),
    ) {
        self.taking_the_rest.iter().for_each(&mut *visit);
        let Some(segment) = path.spelt.get(depth) else {
            return self.ending_here.iter().for_each(visit);
        };
        for child in self.literals.get(&*fold(segment, path.is_exact)).into_iter().chain(&self.any)
        {
            child.visit_from(depth + 1, path, visit);
        }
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
