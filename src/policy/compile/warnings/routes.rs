//! Finds routes that never apply, because an earlier one takes all of their requests.

use hashbrown::HashMap;

use crate::policy::Route;
use crate::policy::compile::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::pattern::{Candidate, Pattern, Segment, Segments, Tree};

/// This is more segments than any pattern has.
const SEGMENTS_FOR_REST: usize = 64;

/// Each thing that a route's `match` and `when` require, as text and in sorted order.
type Conditions = Vec<String>;

/// The routes so far that have the same conditions.
#[derive(Default)]
struct Group {
    by_path: Tree,
    /// The first of them that takes any path.
    without_path: Option<usize>,
}

impl Group {
    /// A route of the group that takes every path that `pattern` does.
    fn covering(&self, pattern: &Pattern) -> Option<usize> {
        let path = hardest_path(pattern);
        let segments = Segments::new(path.as_bytes(), true)?;
        let mut found = None;
        self.by_path.visit(&segments, &mut |candidate| {
            if found.is_none() {
                found = Some(candidate.route);
            }
        });
        found
    }
}

impl Compiler<'_> {
    pub(super) fn warn_of_hidden_routes(&self, root: &Node, routes: &[Route]) {
        let mut earlier = HashMap::<Conditions, Group>::new();
        let entries = root.pairs_under("routes");
        for (index, (route, (key, node))) in routes.iter().zip(entries).enumerate() {
            let conditions = conditions_of(node);
            if let Some(winner) = hidden_by(route, &no_stricter_than(&conditions, &earlier)) {
                let winner = &routes[winner].name;
                let message = format!("never reached, since `{winner}` matches first; move it up");
                self.diagnostics.warn(key.at, message);
            }

            let group = earlier.entry(conditions).or_default();
            for pattern in &route.patterns {
                if !pattern
                    .iter()
                    .any(|segment| self.is_selective(segment, route))
                {
                    group
                        .by_path
                        .insert(pattern, Candidate::new(index, 0), true);
                }
            }
            if route.patterns.is_empty() && group.without_path.is_none() {
                group.without_path = Some(index);
            }
        }
    }

    /// Whether `segment` captures an attribute of which the route takes only some values. A
    /// pattern with such a segment leaves the other values to later routes.
    fn is_selective(&self, segment: &Segment, route: &Route) -> bool {
        let Some(attribute) = segment.attribute() else {
            return false;
        };
        self.scope.attributes[attribute].table().is_some() || route.matches_on.contains(attribute)
    }
}

fn conditions_of(route: &Node) -> Conditions {
    let mut conditions = Vec::new();
    for (name, values) in route.pairs_under("match") {
        let values: Vec<_> = values.items().iter().filter_map(Node::text).collect();
        conditions.push(format!("{:?} {values:?}", name.text()));
    }
    if let Some(when) = route.get("when").and_then(Node::text) {
        conditions.push(when.trim().to_owned());
    }
    conditions.sort();
    conditions
}

/// The groups that have none of `conditions`, all of them or just one. Other subsets are not tried.
fn no_stricter_than<'g>(
    conditions: &Conditions,
    groups: &'g HashMap<Conditions, Group>,
) -> Vec<&'g Group> {
    let mut subsets = vec![Vec::new(), conditions.clone()];
    for condition in conditions {
        subsets.push(vec![condition.clone()]);
    }
    subsets
        .iter()
        .filter_map(|subset| groups.get(subset))
        .collect()
}

/// If the `rivals` together take every path of `route`, this is one of their routes that does so.
fn hidden_by(route: &Route, rivals: &[&Group]) -> Option<usize> {
    if let Some(winner) = rivals.iter().find_map(|rival| rival.without_path) {
        return Some(winner);
    }
    let mut winners = Vec::new();
    for pattern in &route.patterns {
        winners.push(rivals.iter().find_map(|rival| rival.covering(pattern))?);
    }
    winners.first().copied()
}

/// A path that another pattern fits only if it fits every path of `pattern`.
fn hardest_path(pattern: &Pattern) -> String {
    let mut path = String::new();
    for segment in pattern {
        match segment {
            Segment::Literal(text) => {
                path.push('/');
                path.push_str(text);
            }
            // No literal is `*`, so only a wildcard fits this.
            Segment::Any(_) => path.push_str("/*"),
            Segment::Framed(_, frame) => path.extend(["/", &frame.before, "*", &frame.after]),
            // Only `**` fits so many segments.
            Segment::Rest => path.push_str(&"/*".repeat(SEGMENTS_FOR_REST)),
        }
    }
    path
}
