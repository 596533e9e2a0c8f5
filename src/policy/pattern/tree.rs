//! Patterns in a tree, so that the time of a look-up does not depend on how many there are.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::folding::fold;
use super::segments::Segments;
use super::syntax::Segment;
use crate::policy::NameMap;

/// A route whose path fits, with the attributes that its segments set.
#[derive(Debug)]
pub struct Candidate {
    /// The route's position in the policy.
    pub route: usize,
    /// The pattern's position among the route's.
    pub pattern: usize,
    /// For each `{name}`, the position of the segment and then that of the attribute.
    pub captures: Vec<(usize, usize)>,
}

impl Candidate {
    /// A candidate that captures nothing yet.
    pub fn new(route: usize, pattern: usize) -> Self {
        Self {
            route,
            pattern,
            captures: Vec::new(),
        }
    }
}

/// How many bytes a segment has fixed, before its wildcard and after it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Margins {
    before: usize,
    after: usize,
}

impl Margins {
    /// Both ends of `segment`, joined. `None` if nothing is left between them.
    fn ends_of(&self, segment: &[u8]) -> Option<SmallVec<[u8; 64]>> {
        if segment.len() <= self.before + self.after {
            return None;
        }
        let mut ends = SmallVec::from_slice(&segment[..self.before]);
        ends.extend_from_slice(&segment[segment.len() - self.after..]);
        Some(ends)
    }
}

/// The patterns that begin with the same segments. Each level of the tree takes one more segment.
#[derive(Debug, Default)]
pub struct Tree {
    /// The patterns that go on with a literal, by its [folded](fold) spelling.
    literals: NameMap<Box<Tree>>,
    /// The patterns that go on with `*` or `{name}`.
    any: Option<Box<Tree>>,
    /// The patterns that go on with a wildcard inside a segment, by the text at both of its ends.
    framed: BTreeMap<Margins, NameMap<Box<Tree>>>,
    ending_here: Vec<Candidate>,
    /// The patterns that go on with `**`.
    taking_the_rest: Vec<Candidate>,
}

impl Tree {
    /// Adds `candidate` for the paths that fit `pattern`, and fills in its captures.
    pub fn insert(&mut self, pattern: &[Segment], mut candidate: Candidate, is_exact: bool) {
        let mut node = self;
        for (position, segment) in pattern.iter().enumerate() {
            if let Some(attribute) = segment.attribute() {
                candidate.captures.push((position, attribute));
            }
            match segment {
                Segment::Literal(text) => {
                    let spelling = fold(text.as_bytes(), is_exact);
                    node = node.literals.entry(spelling.into()).or_default();
                }
                Segment::Any(_) => node = node.any.get_or_insert_default(),
                Segment::Framed(_, frame) => {
                    let start = frame.start(is_exact);
                    let end = frame.end(is_exact);
                    let margins = Margins {
                        before: start.len(),
                        after: end.len(),
                    };
                    let children = node.framed.entry(margins).or_default();
                    node = children.entry([start, end].concat().into()).or_default();
                }
                Segment::Rest => {
                    node.taking_the_rest.push(candidate);
                    return;
                }
            }
        }
        node.ending_here.push(candidate);
    }

    /// Visits the candidates whose patterns fit `path`, in no particular order.
    pub fn visit<'t>(&'t self, path: &Segments<'_>, visit: &mut impl FnMut(&'t Candidate)) {
        self.visit_from(0, path, visit);
    }

    fn visit_from<'t>(
        &'t self,
        depth: usize,
        path: &Segments<'_>,
        visit: &mut impl FnMut(&'t Candidate),
    ) {
        for candidate in &self.taking_the_rest {
            visit(candidate);
        }
        let Some(segment) = path.folded(depth) else {
            for candidate in &self.ending_here {
                visit(candidate);
            }
            return;
        };
        // A literal does not win over a wildcard: the order of the routes decides between them.
        if let Some(child) = self.literals.get(&*segment) {
            child.visit_from(depth + 1, path, visit);
        }
        for (margins, children) in &self.framed {
            if let Some(ends) = margins.ends_of(&segment)
                && let Some(child) = children.get(&*ends)
            {
                child.visit_from(depth + 1, path, visit);
            }
        }
        if let Some(child) = &self.any {
            child.visit_from(depth + 1, path, visit);
        }
    }
}
