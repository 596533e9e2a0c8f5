//! Finds a request's route.

use smallvec::SmallVec;

use super::binding::Binding;
use super::problem::Problem;
use crate::policy::Route;
use crate::policy::pattern::{Candidate, Segments};
use crate::policy::value::attribute::{AttributeSet, Value};
use crate::policy::value::source::Source;
use crate::store::OverrideTable;

/// Routes that the path allows, each with the place in the file at which it is tried.
type Candidates<'a> = SmallVec<[(usize, &'a Candidate); 8]>;

/// Attributes, and what the path gives them if that can be read.
type Captured = SmallVec<[(usize, Option<Value<'static>>); 4]>;

impl<'a> Binding<'a> {
    /// The first route that matches, with its position. Its path's segments become attributes.
    pub fn route(&mut self, overrides: &OverrideTable) -> Option<(usize, &'a Route)> {
        let policy = self.policy;
        let Some(index) = self.first_match(overrides, |_| true) else {
            let has_paths = policy.routes_without_path.len() < policy.routes.len();
            if let Some(path) = policy.path.filter(|path| has_paths && !self.has(*path)) {
                self.problem.get_or_insert(Problem::Missing(path));
            }
            self.inputs.route = None;
            self.compute_subject();
            return None;
        };
        let route = &policy.routes[index];
        self.complete(route.reads, overrides);
        self.compute_subject();
        if route.rewrite.is_some() {
            self.require_body();
        }
        if let Some(missing) = self.inputs.first_missing(route.required) {
            self.problem.get_or_insert(Problem::Missing(missing));
        }
        Some((index, route))
    }

    /// The route that was called `name` when this request was decided, though a reload may since
    /// have renamed it, or given its name to another.
    pub fn route_once_called(&mut self, name: &str, overrides: &OverrideTable) -> Option<usize> {
        let named = self.policy.routes_by_name.get(name).copied();
        let found = self
            .first_match(overrides, |route| Some(route) == named)
            .or_else(|| self.first_match(overrides, |_| true));
        if found.is_none() {
            self.inputs.route = named.map(|index| (&*self.policy.routes[index].name, None));
        }
        found.or(named)
    }

    fn first_match(
        &mut self,
        overrides: &OverrideTable,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let mut by_path = self.candidates_by_path().into_iter().peekable();
        let mut others = self.policy.routes_without_path.iter().peekable();
        let mut in_order = std::iter::from_fn(|| {
            let is_next =
                |other: &&Candidate| by_path.peek().is_none_or(|(place, _)| other.route < *place);
            others.next_if(is_next).or_else(|| Some(by_path.next()?.1))
        });
        in_order
            .find(|candidate| is_wanted(candidate.route) && self.accepts(candidate, overrides))
            .map(|candidate| candidate.route)
    }

    fn segments(&self) -> Option<Segments<'_>> {
        let path = self
            .unmasked_path
            .as_deref()
            .or(self.inputs.text(self.policy.path?))?;
        Segments::new(path, self.policy.exact_paths)
    }

    fn candidates_by_path(&mut self) -> Candidates<'a> {
        let policy = self.policy;
        let mut candidates = Candidates::new();
        let Some(segments) = self.segments() else {
            let unreadable = policy
                .path
                .filter(|path| self.has(*path))
                .map(Problem::Ambiguous);
            self.problem = self.problem.or(unreadable);
            return candidates;
        };
        policy.routes_by_path.visit(&segments, &mut |candidate| {
            candidates.push((candidate.route, candidate))
        });

        // A route that spells the path otherwise waits for any that spells it exactly.
        let pattern =
            |candidate: &Candidate| &policy.routes[candidate.route].patterns[candidate.pattern];
        let (mut exact, mut loose): (Candidates<'a>, Candidates<'a>) = candidates
            .into_iter()
            .partition(|(_, own)| segments.is_spelt_as(pattern(own)));
        for (place, own) in &mut loose {
            let rivals = exact
                .iter()
                .filter(|(_, other)| segments.is_spelt_better(pattern(other), pattern(own)));
            *place = rivals.fold(*place, |place, (rival, _)| place.max(*rival));
        }
        exact.extend(loose);
        exact.sort_by_key(|(place, _)| *place);
        exact
    }

    fn accepts(&mut self, candidate: &Candidate, overrides: &OverrideTable) -> bool {
        let route = &self.policy.routes[candidate.route];
        self.inputs.route = Some((&route.name, route.patterns.get(candidate.pattern)));
        match candidate.captures.is_empty() {
            true => self.meets_condition(candidate, overrides),
            false => self.accepts_captures(candidate, overrides),
        }
    }

    fn meets_condition(&mut self, candidate: &Candidate, overrides: &OverrideTable) -> bool {
        let Route {
            when, matches_on, ..
        } = &self.policy.routes[candidate.route];
        self.complete(*matches_on, overrides);
        when.as_ref()
            .is_none_or(|when| when.eval(self.env()) == Ok(true))
    }

    /// `None` if a segment is not in its attribute's list, and so is some other route's.
    fn captured(&self, candidate: &Candidate) -> Option<Captured> {
        let segments = self.segments()?;
        let capture = |&(position, index): &(usize, usize)| {
            let value = self
                .parse(index, segments.get(position)?)
                .map(Value::into_owned);
            let is_listed = self.policy.scope.attributes[index].table().is_some();
            (value.is_some() || !is_listed).then_some((index, value))
        };
        candidate.captures.iter().map(capture).collect()
    }

    fn accepts_captures(&mut self, candidate: &Candidate, overrides: &OverrideTable) -> bool {
        let (policy, Some(captured)) = (self.policy, self.captured(candidate)) else {
            return false;
        };
        // First, so that a body which cannot be read is refused, and does not just miss the route.
        self.read_body_for(policy.routes[candidate.route].matches_on, overrides);
        let is_conditional = policy.routes[candidate.route].when.is_some();
        let before = is_conditional.then(|| (self.inputs.clone(), self.given, self.problem));
        captured
            .into_iter()
            .for_each(|(index, value)| self.give_from(index, &Source::Path, value));
        let captured = candidate.captures.iter().map(|(_, index)| *index);
        if captured
            .clone()
            .any(|index| policy.identities.contains(index))
        {
            self.forget_digests(captured.collect());
            self.apply_overrides(overrides);
        }
        let Some(before) = before.filter(|_| !self.meets_condition(candidate, overrides)) else {
            return true;
        };
        (self.inputs, self.given, self.problem) = before;
        self.forget_digests(AttributeSet::ALL);
        false
    }
}
