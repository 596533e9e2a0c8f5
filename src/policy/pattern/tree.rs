//! Patterns in a tree, so that the time of a look-up does not depend on how many there are.

use super::segments::{Segments, fold};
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

/// The patterns that begin with the same segments. Each level of the tree takes one more segment.
#[derive(Debug, Default)]
pub struct Tree {
    /// The patterns that go on with a literal, by its [folded](fold) spelling.
    literals: NameMap<Box<Tree>>,
    /// The patterns that go on with `*` or `{name}`.
    any: Option<Box<Tree>>,
    ending_here: Vec<Candidate>,
    /// The patterns that go on with `**`.
    taking_the_rest: Vec<Candidate>,
}

impl Tree {
    /// Adds `candidate` for the paths that fit `pattern`, and fills in its captures.
    pub fn insert(&mut self, pattern: &[Segment], mut candidate: Candidate, is_exact: bool) {
        let mut node = self;
        for (position, segment) in pattern.iter().enumerate() {
            match segment {
                Segment::Literal(text) => {
                    let spelling = fold(text.as_bytes(), is_exact);
                    node = node.literals.entry(spelling.into()).or_default();
                }
                Segment::Any(attribute) => {
                    if let Some(attribute) = attribute {
                        candidate.captures.push((position, *attribute));
                    }
                    node = node.any.get_or_insert_default();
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
        if let Some(child) = &self.any {
            child.visit_from(depth + 1, path, visit);
        }
    }
}
