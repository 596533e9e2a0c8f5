//! Path patterns, in a tree whose look-up time does not depend on how many there are.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

use crate::digest::Digest;

use super::NameMap;
use super::value::attribute::{self, Attribute, LONGEST_VALUE};
use super::value::path::{decode_unreserved, segments};

const MOST_SEGMENTS: usize = 32;
const MOST_ALTERNATIVES: usize = 256;

/// A segment without its `;parameters`.
fn bare(segment: &[u8]) -> &[u8] {
    let starts = |at: &usize| matches!(segment[*at..], [b';', ..] | [b'%', b'3', b'b' | b'B', ..]);
    &segment[..(0..segment.len()).find(starts).unwrap_or(segment.len())]
}

/// One spelling for all that some common framework takes for the same segment.
fn fold(segment: &[u8], is_exact: bool) -> Cow<'_, [u8]> {
    if is_exact
        || !segment
            .iter()
            .any(|byte| matches!(byte, b'A'..=b'Z' | b'%' | b';' | 0x80..))
    {
        return segment.into();
    }
    percent_decode(bare(segment))
        .decode_utf8_lossy()
        .to_lowercase()
        .into_bytes()
        .into()
}

/// The segments of a normalized path, as far as a pattern can reach.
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
        self.spelt.get(position).map(|segment| {
            if self.is_exact {
                segment
            } else {
                bare(segment)
            }
        })
    }

    /// The path with a fingerprint for each segment at which one of `prefixes` ends, if any does.
    pub fn masked(&self, prefixes: &[Pattern]) -> Option<Vec<u8>> {
        let fits = |(segment, spelt): (&Segment, &&[u8])| match segment {
            Segment::Literal(text) => fold(text.as_bytes(), false) == fold(spelt, false),
            _ => true,
        };
        let mut shown: Vec<Cow<'_, [u8]>> =
            self.spelt.iter().map(|spelt| Cow::from(*spelt)).collect();
        for prefix in prefixes
            .iter()
            .filter(|prefix| prefix.iter().zip(&self.spelt).all(fits))
        {
            let Some(secret) = self.get(prefix.len() - 1) else {
                continue;
            };
            let digest = Digest::from_fingerprint(secret).unwrap_or_else(|| Digest::of(secret));
            shown[prefix.len() - 1] = digest.fingerprint().into_bytes().into();
        }
        let is_masked = shown.iter().any(|segment| matches!(segment, Cow::Owned(_)));
        is_masked.then(|| {
            shown
                .iter()
                .flat_map(|segment| b"/".iter().chain(segment.iter()))
                .copied()
                .collect()
        })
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
        self.differences(loose)
            .all(|at| matches!(exact.get(at), Some(Segment::Literal(_))))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    Literal(String),
    /// `*`, or `{name}` with the attribute that it sets.
    Any(Option<usize>),
    /// `**`
    Rest,
}

pub type Pattern = Vec<Segment>;

/// As a policy would write it.
pub fn spell(pattern: &Pattern, attributes: &[Attribute]) -> String {
    let segment = |segment: &Segment| match segment {
        Segment::Literal(text) => text.clone(),
        Segment::Any(Some(index)) => format!("{{{}}}", attributes[*index].name),
        Segment::Any(None) => "*".into(),
        Segment::Rest => "**".into(),
    };
    format!(
        "/{}",
        pattern.iter().map(segment).collect::<Vec<_>>().join("/")
    )
}

/// The beginnings of patterns that end where a secret is captured, each once.
pub fn secret_prefixes<'p>(
    patterns: impl Iterator<Item = &'p Pattern>,
    attributes: &[Attribute],
) -> Vec<Pattern> {
    let mut prefixes = hashbrown::HashSet::new();
    for pattern in patterns {
        for (position, segment) in pattern.iter().enumerate() {
            if matches!(segment, Segment::Any(Some(index)) if attributes[*index].secret) {
                prefixes.insert(&pattern[..=position]);
            }
        }
    }
    prefixes.into_iter().map(Vec::from).collect()
}

/// Reads a pattern, giving one for each combination of its `{a,b}` alternatives.
pub fn parse(text: &str, attributes: &[Attribute]) -> Result<Vec<Pattern>, String> {
    if !text.starts_with('/') || text.contains(['?', '#']) || text.len() > LONGEST_VALUE {
        return Err("a path starts with `/` and has no query string".into());
    }
    let mut spellings = vec![String::new()];
    let mut rest = text;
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
            return Err(format!(
                "a path has at most {MOST_ALTERNATIVES} alternatives"
            ));
        }
        let extended = spellings
            .iter()
            .flat_map(|start| choices.iter().map(move |end| format!("{start}{end}")));
        spellings = extended.collect();
        rest = &rest[end..];
    }
    spellings
        .iter()
        .map(|spelling| parse_one(spelling, attributes))
        .collect()
}

fn parse_one(text: &str, attributes: &[Attribute]) -> Result<Pattern, String> {
    let segment = |text: &str| match text
        .strip_prefix('{')
        .and_then(|name| name.strip_suffix('}'))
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
    let pattern: Pattern = text
        .split('/')
        .filter(|s| !s.is_empty())
        .map(segment)
        .collect::<Result<_, _>>()?;
    if pattern
        .iter()
        .rev()
        .skip(1)
        .any(|segment| *segment == Segment::Rest)
    {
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
        let mut node = self;
        let mut captures = Vec::new();
        for (position, segment) in segments.iter().enumerate() {
            node = match segment {
                Segment::Literal(text) => node
                    .literals
                    .entry(fold(text.as_bytes(), is_exact).into())
                    .or_default(),
                Segment::Any(attribute) => {
                    captures.extend(attribute.map(|attribute| (position, attribute)));
                    node.any.get_or_insert_default()
                }
                Segment::Rest => {
                    return node.taking_the_rest.push(Candidate {
                        route,
                        pattern,
                        captures,
                    });
                }
            };
        }
        node.ending_here.push(Candidate {
            route,
            pattern,
            captures,
        });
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
        for child in self
            .literals
            .get(&*fold(segment, path.is_exact))
            .into_iter()
            .chain(&self.any)
        {
            child.visit_from(depth + 1, path, visit);
        }
    }
}
