//! Finds a request's route.

use smallvec::SmallVec;

use super::binding::{Binding, Problem};
use crate::policy::Route;
use crate::policy::attribute::{AttributeSet, Value};
use crate::policy::path::{self, Candidate};
use crate::store::Settings;

impl<'a> Binding<'a> {
    /// The first route that matches, with its position. Its path's segments become attributes.
    #[inline(always)]
    pub fn route(&mut self, settings: &Settings) -> Option<(usize, &'a Route)> {
        let policy = self.policy;
        let mut first: Option<&Candidate> = None;
        self.visit_candidates(|list| match (list.first(), first) {
            (Some(own), Some(known)) if own.route >= known.route => {}
            (own, _) => first = own.or(first),
        });
        let is_certain = |first: &&Candidate| {
            first.captures.is_empty() && policy.routes[first.route].when.is_none()
        };
        let index = match first.filter(is_certain) {
            Some(first) => first.route,
            None => self.uncertain_route(first, settings)?,
        };
        let route = &policy.routes[index];
        if let Some(missing) = route.required.without(self.facts.present()).iter().next() {
            self.problem.get_or_insert(Problem::Missing(missing));
        }
        Some((index, route))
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

    /// Tries the candidates in turn. Without a match, a missing path may be the cause.
    #[inline(never)]
    fn uncertain_route(&mut self, first: Option<&Candidate>, settings: &Settings) -> Option<usize> {
        if let Some(first) = first.filter(|first| self.accepts(first, settings)) {
            return Some(first.route);
        }
        let (policy, mut candidates) = (self.policy, SmallVec::<[&Candidate; 16]>::new());
        self.visit_candidates(|list| candidates.extend(list));
        candidates.sort_by_key(|candidate| candidate.route);
        let found = candidates.iter().skip(1).find(|candidate| self.accepts(candidate, settings));
        if found.is_none()
            && let Some(path) = policy.path.filter(|path| !self.has(*path))
            && policy.routes_without_path.len() < policy.routes.len()
        {
            self.problem.get_or_insert(Problem::Missing(path));
        }
        found.map(|found| found.route)
    }

    fn accepts(&mut self, candidate: &Candidate, settings: &Settings) -> bool {
        match candidate.captures.is_empty() {
            true => self.meets_condition(candidate),
            false => self.accepts_captures(candidate, settings),
        }
    }

    fn meets_condition(&self, candidate: &Candidate) -> bool {
        let when = &self.policy.routes[candidate.route].when;
        when.as_ref().is_none_or(|when| when.eval(self.env()) == Ok(true))
    }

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
