//! Finds a request's route.

use smallvec::SmallVec;

use super::binding::{Binding, Problem};
use crate::policy::attribute::{AttributeSet, Value};
use crate::policy::path::{self, Candidate};
use crate::store::Settings;

impl<'a> Binding<'a> {
    /// The first route that matches. Its path's segments become attributes.
    #[inline(always)]
    pub fn route(&mut self, settings: &Settings) -> Option<usize> {
        let policy = self.policy;
        let mut first: Option<&Candidate> = None;
        self.visit_candidates(|list| match (list.first(), first) {
            (Some(own), Some(known)) if own.route >= known.route => {}
            (own, _) => first = own.or(first),
        });
        let route = match first {
            Some(first) if !self.accepts(first, settings) => self.later_route(settings),
            _ => first.map(|first| first.route),
        };
        let missing = match route {
            Some(route) => {
                policy.routes[route].required.without(self.facts.present()).iter().next()
            }
            None => policy.path.filter(|path| {
                !self.has(*path) && policy.routes_without_path.len() < policy.routes.len()
            }),
        };
        if let Some(missing) = missing {
            self.problem.get_or_insert(Problem::Missing(missing));
        }
        route
    }

    fn path(&self) -> Option<&[u8]> {
        self.facts.text(self.policy.path?)
    }

    /// Visits lists of the routes that the path allows, each in the order of the file.
    #[inline(always)]
    fn visit_candidates(&self, mut visit: impl FnMut(&'a [Candidate])) {
        visit(&self.policy.routes_without_path);
        if let Some(path) = self.path() {
            self.policy.routes_by_path.visit(path, &mut visit);
        }
    }

    /// The first route that matches, given that the first candidate does not.
    #[inline(never)]
    fn later_route(&mut self, settings: &Settings) -> Option<usize> {
        let mut candidates = SmallVec::<[&Candidate; 16]>::new();
        self.visit_candidates(|list| candidates.extend(list));
        candidates.sort_by_key(|candidate| candidate.route);
        let mut later = candidates.iter().skip(1);
        later.find(|candidate| self.accepts(candidate, settings)).map(|found| found.route)
    }

    #[inline(always)]
    fn accepts(&mut self, candidate: &Candidate, settings: &Settings) -> bool {
        match candidate.captures.is_empty() {
            true => self.meets_condition(candidate),
            false => self.accepts_captures(candidate, settings),
        }
    }

    #[inline(always)]
    fn meets_condition(&self, candidate: &Candidate) -> bool {
        let when = &self.policy.routes[candidate.route].when;
        when.as_ref().is_none_or(|when| when.eval(self.env()) == Ok(true))
    }

    #[inline(never)]
    fn accepts_captures(&mut self, candidate: &Candidate, settings: &Settings) -> bool {
        let (policy, Some(path)) = (self.policy, self.path()) else { return false };
        let mut captured = SmallVec::<[_; 4]>::new();
        for &(position, index) in &candidate.captures {
            let value =
                path::segments(path).nth(position).and_then(|segment| self.parse(index, segment));
            // A segment that is not in the attribute's list is some other route's.
            if value.is_none() && policy.scope.attributes[index].table().is_some() {
                return false;
            }
            captured.push((index, value.map(Value::into_owned)));
        }
        let is_conditional = policy.routes[candidate.route].when.is_some();
        let before = is_conditional.then(|| (self.facts.clone(), self.given, self.problem));
        captured.into_iter().for_each(|(index, value)| self.give(index, value));
        let captured = candidate.captures.iter().map(|(_, index)| *index);
        if captured.clone().any(|index| policy.identities.contains(index)) {
            self.forget_digests(captured.collect());
            self.apply_overrides(settings);
        }
        let Some(before) = before.filter(|_| !self.meets_condition(candidate)) else { return true };
        (self.facts, self.given, self.problem) = before;
        self.forget_digests(AttributeSet::ALL);
        false
    }
}
