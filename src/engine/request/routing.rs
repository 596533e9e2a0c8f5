//! Finds a request's route.

use smallvec::SmallVec;

use super::binding::Binding;
use super::problem::Problem;
use crate::overrides::OverrideTable;
use crate::policy::Route;
use crate::policy::expr::inputs::RouteInputs;
use crate::policy::pattern::{Candidate, Segments};
use crate::policy::value::attribute::{AttributeSet, Value};
use crate::policy::value::source::Source;

/// The route that a request takes.
#[derive(Clone, Copy)]
pub struct MatchedRoute<'a> {
    /// Its position among the policy's routes.
    pub position: usize,
    pub route: &'a Route,
}

/// A route that the path allows, and when it is to be tried.
struct Ranked<'a> {
    /// The route's own position in the file, or that of a later route which it must wait for.
    place: usize,
    candidate: &'a Candidate,
}

type Candidates<'a> = SmallVec<[Ranked<'a>; 8]>;

/// What a segment of the path gives an attribute.
struct Capture {
    index: usize,
    /// `None` if the segment cannot be read as the attribute's type.
    value: Option<Value<'static>>,
}

type Captures = SmallVec<[Capture; 4]>;

impl<'a> Binding<'a> {
    /// Finds the first route that matches. Its path's segments become attributes, and whatever else
    /// it reads is worked out.
    pub fn route(&mut self, overrides: &OverrideTable) -> Option<MatchedRoute<'a>> {
        let policy = self.policy;
        let Some(position) = self.first_match(overrides, |_| true) else {
            let has_paths = policy.routes_without_path.len() < policy.routes.len();
            // Otherwise a request that left its path out would pass with no limit.
            if let Some(path) = policy.path
                && has_paths
                && !self.has(path)
            {
                self.problem.get_or_insert(Problem::Missing(path));
            }
            self.inputs.route = None;
            self.compute_subject();
            return None;
        };
        let route = &policy.routes[position];
        self.complete(route.reads, overrides);
        self.compute_subject();
        if route.rewrite.is_some() {
            self.require_body();
        }
        if let Some(missing) = self.inputs.first_missing(route.required) {
            self.problem.get_or_insert(Problem::Missing(missing));
        }
        Some(MatchedRoute { position, route })
    }

    /// The route that was called `name` when this request was decided, though a reload may since
    /// have renamed it, or given its name to another.
    pub fn route_once_called(&mut self, name: &str, overrides: &OverrideTable) -> Option<usize> {
        let named = self.policy.routes_by_name.get(name).copied();
        let found = self
            .first_match(overrides, |route| Some(route) == named)
            .or_else(|| self.first_match(overrides, |_| true));
        if found.is_none() {
            self.inputs.route = named.map(|index| RouteInputs {
                name: &self.policy.routes[index].name,
                pattern: None,
            });
        }
        found.or(named)
    }

    /// The position of the first route that `is_wanted` and accepts the request.
    fn first_match(
        &mut self,
        overrides: &OverrideTable,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let mut by_path = self.candidates_by_path().into_iter().peekable();
        let mut others = self.policy.routes_without_path.iter().peekable();
        // Both lists are in order already, and are merged as they are tried.
        loop {
            let comes_first =
                |other: &&Candidate| by_path.peek().is_none_or(|next| other.route < next.place);
            let candidate = match others.next_if(comes_first) {
                Some(other) => other,
                None => by_path.next()?.candidate,
            };
            if is_wanted(candidate.route) && self.accepts(candidate, overrides) {
                return Some(candidate.route);
            }
        }
    }

    /// The segments of the real path. `None` if there is no path, or servers split it differently.
    fn segments(&self) -> Option<Segments<'_>> {
        let masked = self.inputs.text(self.policy.path?);
        let path = self.unmasked_path.as_deref().or(masked)?;
        Segments::new(path, self.policy.exact_paths)
    }

    /// The routes with a pattern that fits the path, in the order in which they are tried.
    fn candidates_by_path(&mut self) -> Candidates<'a> {
        let policy = self.policy;
        let Some(segments) = self.segments() else {
            if let Some(path) = policy.path
                && self.has(path)
            {
                self.problem.get_or_insert(Problem::Ambiguous(path));
            }
            return Candidates::new();
        };
        let pattern =
            |candidate: &Candidate| &policy.routes[candidate.route].patterns[candidate.pattern];
        let mut exact = Candidates::new();
        let mut loose = Candidates::new();
        policy.routes_by_path.visit(&segments, &mut |candidate| {
            let ranked = Ranked {
                place: candidate.route,
                candidate,
            };
            if segments.is_spelt_as(pattern(candidate)) {
                exact.push(ranked);
            } else {
                loose.push(ranked);
            }
        });

        // A route that spells the path otherwise waits for any that spells it exactly.
        for waiting in &mut loose {
            for rival in &exact {
                if segments.is_spelt_better(pattern(rival.candidate), pattern(waiting.candidate)) {
                    waiting.place = waiting.place.max(rival.place);
                }
            }
        }
        // The sort is stable, so of two at the same place the exact one stays first.
        exact.extend(loose);
        exact.sort_by_key(|ranked| ranked.place);
        exact
    }

    /// Whether the request takes this route, whose path is already known to fit.
    fn accepts(&mut self, candidate: &Candidate, overrides: &OverrideTable) -> bool {
        let route = &self.policy.routes[candidate.route];
        self.inputs.route = Some(RouteInputs {
            name: &route.name,
            pattern: route.patterns.get(candidate.pattern),
        });
        if candidate.captures.is_empty() {
            self.meets_condition(route, overrides)
        } else {
            self.accepts_captures(candidate, overrides)
        }
    }

    /// Whether the route's `when` holds, if it has one. One that cannot be evaluated does not.
    fn meets_condition(&mut self, route: &Route, overrides: &OverrideTable) -> bool {
        self.complete(route.matches_on, overrides);
        route
            .when
            .as_ref()
            .is_none_or(|when| when.eval(self.env()) == Ok(true))
    }

    /// What the path gives the attributes in the candidate's pattern. `None` if a segment is not in
    /// its attribute's table, and so belongs to some other route.
    fn captures(&self, candidate: &Candidate) -> Option<Captures> {
        let segments = self.segments()?;
        let route = &self.policy.routes[candidate.route];
        let pattern = route.patterns.get(candidate.pattern)?;
        let mut captures = Captures::new();
        for &(position, index) in &candidate.captures {
            let value = self.parse(index, segments.captured(pattern, position)?);
            if value.is_none() && self.policy.scope.attributes[index].table().is_some() {
                return None;
            }
            captures.push(Capture {
                index,
                value: value.map(Value::into_owned),
            });
        }
        Some(captures)
    }

    /// As [`Self::accepts`], for a pattern whose segments become attributes.
    fn accepts_captures(&mut self, candidate: &Candidate, overrides: &OverrideTable) -> bool {
        let route = &self.policy.routes[candidate.route];
        let Some(captures) = self.captures(candidate) else {
            return false;
        };
        // This comes before the state is saved, so that a body which cannot be read is refused,
        // and does not just miss the route.
        self.read_body_for(route.matches_on, overrides);
        if route.when.is_none() {
            self.take_captures(captures, overrides);
            return true;
        }

        // The condition may read the captures. If it fails, the next route must not see them.
        let inputs = self.inputs.clone();
        let given = self.given;
        let problem = self.problem;
        self.take_captures(captures, overrides);
        if self.meets_condition(route, overrides) {
            return true;
        }
        self.inputs = inputs;
        self.given = given;
        self.problem = problem;
        self.forget_digests(AttributeSet::ALL);
        false
    }

    /// Gives the attributes their segments, and applies the overrides of any that is an identity.
    fn take_captures(&mut self, captures: Captures, overrides: &OverrideTable) {
        let mut captured = AttributeSet::default();
        for Capture { index, value } in captures {
            self.give_from(index, &Source::Path, value);
            captured.insert(index);
        }
        if !captured.shared_with(self.policy.identities).is_empty() {
            self.forget_digests(captured);
            self.apply_overrides(overrides);
        }
    }
}
