//! A request's entries as a policy's typed attributes, with defaults and overrides applied.

use smallvec::SmallVec;

use super::request::Request;
use crate::digest::Digest;
use crate::limit::LARGEST_LIMIT;
use crate::policy::attribute::{Assignment, AttributeSet, Value};
use crate::policy::expr::Env;
use crate::policy::facts::Facts;
use crate::policy::path::{self, Candidate, Candidates};
use crate::policy::{Cause, Policy, Ratio};
use crate::store::{Key, Settings};

/// An entry that means nothing. With it Envoy makes the call even if every attribute is absent.
pub const ANCHOR_KEY: &str = "weir.anchor";

/// Why a request is a 400.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    Unreadable(usize),
    Conflicting(usize),
    ConflictingHits,
    Missing(usize),
}

pub struct Binding<'a> {
    pub policy: &'a Policy,
    pub facts: Facts<'a>,
    /// The first one found.
    pub problem: Option<Problem>,
    pub undeclared: u64,
    /// Envoy asked for the hits to be given back.
    pub is_refund: bool,
    pub accepts_fingerprints: bool,
    /// Attributes that the request gave, readable or not.
    pub given: AttributeSet,
    digests: SmallVec<[(usize, Digest); 2]>,
}

impl Problem {
    pub fn cause(self) -> Cause {
        if matches!(self, Self::Missing(_)) {
            Cause::MissingAttribute
        } else {
            Cause::InvalidAttribute
        }
    }

    /// Never repeats the value, which may be a secret or 60 KB long.
    pub fn message(self, policy: &Policy) -> String {
        let attribute = |index: usize| &policy.scope.attributes[index];
        match self {
            Self::Unreadable(index) => {
                format!("`{}` must be {}", attribute(index).name, attribute(index).expectation())
            }
            Self::Conflicting(index) => {
                format!("`{}` has two different values", attribute(index).name)
            }
            Self::ConflictingHits => {
                "the descriptors have different values of `hits_addend`".into()
            }
            Self::Missing(index) => format!("`{}` is missing", attribute(index).name),
        }
    }
}

impl<'a> Binding<'a> {
    pub fn new(policy: &'a Policy, request: &Request<'a>, settings: &Settings) -> Self {
        let mut own_hits = request.descriptors.iter().filter_map(|descriptor| descriptor.hits);
        let hits = own_hits.next().or(request.hits).unwrap_or(1);
        let mut binding = Self {
            policy,
            facts: Facts {
                values: policy
                    .scope
                    .attributes
                    .iter()
                    .map(|attribute| attribute.default.borrowed())
                    .collect(),
                cells: Vec::new(),
                hits: i64::try_from(hits).unwrap_or(i64::MAX).into(),
                cost: Ratio::ZERO,
                response: Vec::new(),
            },
            problem: own_hits.any(|other| other != hits).then_some(Problem::ConflictingHits),
            undeclared: 0,
            is_refund: request.descriptors.iter().any(|descriptor| descriptor.is_refund),
            accepts_fingerprints: request.accepts_fingerprints,
            given: AttributeSet::default(),
            digests: SmallVec::new(),
        };
        for (key, raw) in &request.entries {
            match policy.attribute_index.get(key) {
                // Envoy sends `?depth=` as an empty value.
                Some(_) if raw.is_empty() => {}
                Some(&index) => binding.give(index, binding.parse(index, raw)),
                None => binding.undeclared += u64::from(*key != ANCHOR_KEY.as_bytes()),
            }
        }
        binding.apply_overrides(settings);
        binding
    }

    pub fn env(&self) -> Env<'_> {
        (&self.facts).into()
    }

    pub fn has(&self, index: usize) -> bool {
        !matches!(self.facts.values[index], Value::Missing)
    }

    pub fn tier(&self) -> Option<usize> {
        if let Value::Row(row) = self.facts.values[self.policy.tier?] { Some(row) } else { None }
    }

    #[inline]
    fn fingerprint(&self, index: usize, raw: &[u8]) -> Option<Digest> {
        (self.accepts_fingerprints && self.policy.scope.attributes[index].secret)
            .then(|| Digest::from_fingerprint(raw))?
    }

    #[inline(always)]
    fn parse<'r>(&self, index: usize, raw: &'r [u8]) -> Option<Value<'r>> {
        match self.fingerprint(index, raw) {
            Some(_) => Some(Value::Text(raw.into())),
            None => self.policy.scope.attributes[index].parse(raw),
        }
    }

    #[inline(always)]
    fn give(&mut self, index: usize, value: Option<Value<'a>>) {
        match value {
            Some(value) if !self.given.contains(index) => self.facts.values[index] = value,
            value => self.give_again_or_badly(index, value),
        }
        self.given.insert(index);
    }

    #[cold]
    fn give_again_or_badly(&mut self, index: usize, value: Option<Value<'a>>) {
        if value.as_ref() != Some(&self.facts.values[index]) {
            self.problem.get_or_insert(if value.is_some() {
                Problem::Conflicting(index)
            } else {
                Problem::Unreadable(index)
            });
            self.facts.values[index] = Value::Missing;
        }
    }

    /// The file's overrides, then those set at run time. Both win over the request.
    fn apply_overrides(&mut self, settings: &Settings) {
        let (identities, attributes) = (self.policy.identities, &self.policy.scope.attributes);
        for index in identities.iter().filter(|index| !attributes[*index].overrides.is_empty()) {
            let own =
                self.digest(index).and_then(|digest| attributes[index].overrides.get(&digest));
            own.into_iter().flatten().for_each(|assignment| self.assign(assignment.clone()));
        }
        for index in identities.iter().take_while(|_| !settings.is_empty()) {
            let own = self
                .digest(index)
                .and_then(|digest| settings.of(Key::new(attributes[index].id, digest).0));
            for setting in own.iter().flat_map(|own| own.iter()) {
                // One that a reload has made meaningless is kept, and has no effect.
                if let Ok(assignment) =
                    Assignment::parse(attributes, &setting.name, &setting.value, LARGEST_LIMIT)
                {
                    self.assign(assignment);
                }
            }
        }
    }

    fn assign(&mut self, assignment: Assignment) {
        if assignment.column.is_some() {
            return self.facts.cells.push(assignment);
        }
        self.digests.retain(|(index, _)| *index != assignment.attribute);
        self.facts.values[assignment.attribute] = assignment.value;
    }

    /// The identity of an attribute's value.
    pub fn digest(&mut self, index: usize) -> Option<Digest> {
        if let Some((_, digest)) = self.digests.iter().find(|(known, _)| *known == index) {
            return Some(*digest);
        }
        let spelling = self
            .has(index)
            .then(|| self.policy.scope.attributes[index].spell(&self.facts.values[index]))?;
        let digest = self.fingerprint(index, &spelling).unwrap_or_else(|| Digest::of(&spelling));
        self.digests.push((index, digest));
        Some(digest)
    }

    /// The identity of several attributes together, or the first that is missing. Callers that
    /// leave an optional one out share an identity.
    pub fn identity(&mut self, indexes: &[usize]) -> Result<Digest, usize> {
        let mut part = |&index: &usize| match self.digest(index) {
            Some(digest) => Ok(digest),
            None if self.policy.scope.attributes[index].optional && !self.given.contains(index) => {
                Ok(Digest::default())
            }
            None => Err(index),
        };
        match indexes {
            [only] => part(only),
            _ => indexes
                .iter()
                .map(part)
                .collect::<Result<SmallVec<[_; 4]>, _>>()
                .map(Digest::of_parts),
        }
    }

    /// The first route that matches. Its path's segments become attributes.
    pub fn route(&mut self, settings: &Settings) -> Option<usize> {
        let policy = self.policy;
        let mut candidates = Candidates::new();
        policy.routes_without_path.iter().for_each(|candidate| candidates.push(candidate));
        if let Some(Value::Text(path)) = policy.path.map(|index| &self.facts.values[index]) {
            policy.routes_by_path.collect(path::segments(path), &mut candidates);
            candidates.sort_by_key(|candidate| candidate.route);
        }
        let route = candidates
            .iter()
            .find(|candidate| self.accepts(candidate, settings))
            .map(|found| found.route);
        let missing = match route {
            Some(route) => policy.routes[route].required.iter().find(|index| !self.has(*index)),
            None => policy.path.filter(|path| {
                !self.has(*path) && policy.routes_without_path.len() < policy.routes.len()
            }),
        };
        self.problem = self.problem.or(missing.map(Problem::Missing));
        route
    }

    fn accepts(&mut self, candidate: &Candidate, settings: &Settings) -> bool {
        let policy = self.policy;
        let holds = |binding: &Self| {
            policy.routes[candidate.route]
                .when
                .as_ref()
                .is_none_or(|when| when.eval(binding.env()) == Ok(true))
        };
        if candidate.captures.is_empty() {
            return holds(self);
        }
        let Some(Value::Text(path)) = policy.path.map(|index| &self.facts.values[index]) else {
            return false;
        };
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
        let before = is_conditional.then(|| {
            (self.facts.values.clone(), self.facts.cells.clone(), self.given, self.problem)
        });
        captured.into_iter().for_each(|(index, value)| self.give(index, value));
        if candidate.captures.iter().any(|(_, index)| policy.identities.contains(*index)) {
            self.digests
                .retain(|(known, _)| candidate.captures.iter().all(|(_, index)| index != known));
            self.apply_overrides(settings);
        }
        let Some(before) = before.filter(|_| !holds(self)) else { return true };
        (self.facts.values, self.facts.cells, self.given, self.problem) = before;
        self.digests.clear();
        false
    }
}
