//! A request's entries as a policy's typed attributes, with defaults and overrides applied.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::body::RequestBody;
use super::{Descriptor, Entry, Request};
use crate::digest::Digest;
use crate::json::MOST_FIELDS;
use crate::limit::{LARGEST_LIMIT, Millis};
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Inputs;
use crate::policy::pattern::Segments;
use crate::policy::value::attribute::{Assignment, AttributeSet, Kind, Value};
use crate::policy::value::source::Source;
use crate::policy::{Cause, Policy, Route};
use crate::store::{Key, OverrideTable, Room};

/// Why a request is a 400.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    Unreadable(usize),
    Conflicting(usize),
    /// Frameworks differ in how they read it.
    Ambiguous(usize),
    ConflictingHits,
    Missing(usize),
    /// The route needs the body, and the proxy has not shown it.
    UnseenBody,
    UnreadableBody,
    CompressedBody,
    /// A 413.
    BodyTooLarge,
}

pub struct Binding<'a> {
    pub policy: &'a Policy,
    pub inputs: Inputs<'a>,
    /// The first one found.
    pub problem: Option<Problem>,
    pub undeclared: u64,
    pub(super) repeats_seen: usize,
    /// Envoy asked for the hits to be given back.
    pub is_refund: bool,
    pub accepts_fingerprints: bool,
    /// Attributes that the request gave, readable or not.
    pub given: AttributeSet,
    /// Attributes whose value has an override, and those that an override has set.
    known: AttributeSet,
    /// The latter alone.
    assigned: AttributeSet,
    /// Those worked out so far, at most one for each attribute.
    digests: SmallVec<[(usize, Digest); 2]>,
    pub(super) body: RequestBody<'a>,
    pub(super) taken_from_body: AttributeSet,
    /// The path, if the inputs have it with a secret masked.
    pub(super) unmasked_path: Option<Box<[u8]>>,
    /// Where attributes were found. Kept only for an explanation.
    pub origins: Option<Vec<(usize, &'a Source)>>,
    /// What this request holds its places in flight as.
    pub flight: Option<Digest>,
}

impl Problem {
    pub fn cause(self) -> Cause {
        match self {
            Self::Missing(_) => Cause::MissingAttribute,
            Self::BodyTooLarge => Cause::BodyTooLarge,
            _ => Cause::InvalidAttribute,
        }
    }

    /// Never repeats the value, which may be a secret or 60 KB long.
    pub fn message(self, policy: &Policy) -> String {
        let attribute = |index: usize| &policy.scope.attributes[index];
        match self {
            Self::Unreadable(index) => match &policy.scope.defaults[index] {
                Some(default) if !policy.reads_secret(default) => {
                    format!(
                        "{} (by default it is {})",
                        attribute(index).complaint(),
                        default.source.trim()
                    )
                }
                _ => attribute(index).complaint(),
            },
            Self::Conflicting(index) => {
                format!("`{}` has two different values", attribute(index).name)
            }
            Self::Ambiguous(index) => {
                format!(
                    "`{}` is spelt in a way that servers read differently",
                    attribute(index).name
                )
            }
            Self::ConflictingHits => {
                "the descriptors have different values of `hits_addend`".into()
            }
            Self::Missing(index) => match &policy.scope.defaults[index] {
                Some(default) if !policy.reads_secret(default) => {
                    format!(
                        "`{}` is missing, and so is a part of {}",
                        attribute(index).name,
                        default.source.trim()
                    )
                }
                _ => format!("`{}` is missing", attribute(index).name),
            },
            Self::UnseenBody => {
                "the price depends on the body, which the proxy did not pass on".into()
            }
            Self::UnreadableBody => {
                format!(
                    "the body must be JSON in UTF-8, less than 128 levels deep, with at most {MOST_FIELDS} fields"
                )
            }
            Self::CompressedBody => "the body must not be compressed".into(),
            Self::BodyTooLarge => format!("the body must be at most {} bytes", policy.max_body),
        }
    }
}

impl<'a> Binding<'a> {
    pub fn new(
        policy: &'a Policy,
        request: &Request<'a>,
        overrides: &OverrideTable,
        now: Millis,
    ) -> Self {
        let mut binding = Self {
            policy,
            inputs: Inputs::new(&policy.scope.attributes),
            problem: None,
            undeclared: 0,
            repeats_seen: 0,
            is_refund: false,
            accepts_fingerprints: request.accepts_fingerprints,
            given: AttributeSet::default(),
            known: AttributeSet::default(),
            assigned: AttributeSet::default(),
            digests: SmallVec::new(),
            body: RequestBody::default(),
            taken_from_body: AttributeSet::default(),
            unmasked_path: None,
            origins: request.explain.then(Vec::new),
            flight: None,
        };
        binding.inputs.now = now;
        let hits = binding
            .take_descriptors(&request.descriptors)
            .or(request.hits);
        binding.inputs.hits = hits.unwrap_or(1).try_into().unwrap_or(i64::MAX);
        request
            .entries
            .iter()
            .for_each(|entry| binding.take_entry(*entry, &request.entries));
        request.http.iter().for_each(|http| binding.take_http(http));
        binding.apply_overrides(overrides);
        if let Some(path) = policy.path.filter(|_| !policy.secret_prefixes.is_empty()) {
            binding.mask_secrets(path);
        }
        binding
    }

    /// Done for every path, since one with a secret may well match no route that captures it.
    fn mask_secrets(&mut self, index: usize) {
        let Some(path) = self.inputs.text(index) else {
            return;
        };
        let masked = match Segments::new(path, self.policy.exact_paths) {
            Some(segments) => segments.masked(&self.policy.secret_prefixes),
            None => Some(b"/".into()),
        };
        if let Some(masked) = masked {
            self.unmasked_path = Some(path.into());
            self.inputs.set(index, Value::Text(masked.into()));
        }
    }

    pub fn is_overridden(&self, index: usize) -> bool {
        self.assigned.contains(index)
    }

    /// Attributes that the request or an override has set.
    pub(super) fn settled(&self) -> AttributeSet {
        self.given.with(self.assigned)
    }

    /// Returns the hits that they give.
    fn take_descriptors(&mut self, descriptors: &[Descriptor]) -> Option<u64> {
        let mut own_hits = None;
        for descriptor in descriptors {
            self.is_refund |= descriptor.is_refund;
            if descriptor
                .hits
                .is_some_and(|hits| *own_hits.get_or_insert(hits) != hits)
            {
                self.problem = Some(Problem::ConflictingHits);
            }
        }
        own_hits
    }

    fn take_entry(&mut self, (key, raw): Entry<'a>, entries: &[Entry<'a>]) {
        match self.policy.attribute_index.get(key) {
            // Envoy sends `?depth=` as an empty value.
            Some(_) if raw.is_empty() => {}
            Some(&index) => self.give(index, self.parse(index, raw)),
            None => self.undeclared += u64::from(!self.take_proxied((key, raw), entries)),
        }
    }

    pub fn env(&self) -> Env<'_> {
        Env::new(&self.inputs)
    }

    pub fn has(&self, index: usize) -> bool {
        self.inputs.has(index)
    }

    pub fn tier(&self) -> Option<usize> {
        self.inputs.row(self.policy.tier?)
    }

    /// The one spelling of an attribute's value. Empty if it is missing.
    pub fn spell(&self, index: usize) -> Cow<'_, [u8]> {
        match self
            .unmasked_path
            .as_deref()
            .filter(|_| self.policy.path == Some(index))
        {
            Some(path) => path.into(),
            None => self.spell_masked(index),
        }
    }

    /// As [`Self::spell`], but a path shows no secret.
    pub fn spell_masked(&self, index: usize) -> Cow<'_, [u8]> {
        self.policy.scope.attributes[index].spell(self.inputs.get(index))
    }

    fn fingerprint(&self, index: usize, raw: &[u8]) -> Option<Digest> {
        (self.accepts_fingerprints && self.policy.scope.attributes[index].secret)
            .then(|| Digest::from_fingerprint(raw))?
    }

    pub(crate) fn parse<'r>(&self, index: usize, raw: &'r [u8]) -> Option<Value<'r>> {
        match self.fingerprint(index, raw) {
            Some(_) => Some(Value::Text(raw.into())),
            None => self.policy.scope.attributes[index].parse(raw),
        }
    }

    pub(crate) fn give(&mut self, index: usize, value: Option<Value<'a>>) {
        match value {
            None => self.reject(index, Problem::Unreadable(index)),
            Some(value) if !self.given.contains(index) => self.inputs.set(index, value),
            Some(value) if value == *self.inputs.get(index) => {}
            Some(_) => self.reject(index, Problem::Conflicting(index)),
        }
        self.given.insert(index);
    }

    pub(super) fn give_from(&mut self, index: usize, source: &'a Source, value: Option<Value<'a>>) {
        self.origins
            .iter_mut()
            .for_each(|origins| origins.push((index, source)));
        self.give(index, value);
    }

    pub(crate) fn reject(&mut self, index: usize, problem: Problem) {
        self.given.insert(index);
        self.problem.get_or_insert(problem);
        self.inputs.set(index, Value::Missing);
    }

    /// The file's overrides, then those set at run time. Both win over the request.
    pub(crate) fn apply_overrides(&mut self, overrides: &OverrideTable) {
        let attributes = &self.policy.scope.attributes;
        (self.known, self.assigned) = Default::default();
        for index in self.policy.overridden.iter() {
            if let Some(own) = self
                .digest(index)
                .and_then(|digest| attributes[index].overrides.get(&digest))
            {
                self.known.insert(index);
                own.iter()
                    .for_each(|assignment| self.assign(assignment.clone()));
            }
        }
        if !overrides.is_empty() {
            self.apply_run_time_overrides(overrides);
        }
    }

    fn apply_run_time_overrides(&mut self, overrides: &OverrideTable) {
        let attributes = &self.policy.scope.attributes;
        for index in self.policy.identities.iter() {
            let own = self
                .digest(index)
                .and_then(|digest| overrides.of(Key::new(attributes[index].id, digest).0));
            for entry in own.iter().flat_map(|own| own.iter()) {
                self.known.insert(index);
                // One that a reload has made meaningless is kept, and has no effect.
                if let Ok(assignment) =
                    Assignment::parse(attributes, &entry.name, &entry.value, LARGEST_LIMIT)
                {
                    self.assign(assignment);
                }
            }
        }
    }

    fn assign(&mut self, assignment: Assignment) {
        if assignment.column.is_some() {
            return self.inputs.cells.push(assignment);
        }
        self.known.insert(assignment.attribute);
        self.assigned.insert(assignment.attribute);
        self.forget_digests([assignment.attribute].into_iter().collect());
        self.inputs.set(assignment.attribute, assignment.value);
    }

    /// An attribute that the route reads and that must have an override, but has none.
    pub fn unknown_key(&self, route: &Route) -> Option<usize> {
        let checked = self.policy.known_only.shared_with(route.reads);
        checked
            .without(self.known)
            .iter()
            .find(|index| self.has(*index))
    }

    /// Whether the operator has listed this caller, by giving it an override.
    pub fn is_known(&self) -> bool {
        !self.known.is_empty()
    }

    /// The room in a full store for this caller's counter that is kept `by` these attributes.
    pub fn room_for(&self, by: &[usize]) -> Room {
        let is_listed = |index: &usize| {
            self.known.contains(*index)
                || !self.has(*index)
                || matches!(
                    self.policy.scope.attributes[*index].kind,
                    Kind::Choice(_) | Kind::Boolean
                )
        };
        let parts = || {
            self.policy
                .scope
                .without_keys(by.iter().copied().collect())
                .iter()
        };
        match self.is_known() {
            false => Room::Open,
            true if parts().all(|index| is_listed(&index)) => Room::Assured,
            true => Room::Reserved,
        }
    }

    pub(crate) fn forget_digests(&mut self, changed: AttributeSet) {
        self.digests.retain(|(index, _)| !changed.contains(*index));
    }

    /// The identity of an attribute's value.
    pub fn digest(&mut self, index: usize) -> Option<Digest> {
        if let Some((_, digest)) = self.digests.iter().find(|(known, _)| *known == index) {
            return Some(*digest);
        }
        let digest = self.has(index).then(|| {
            let text = self.spell(index);
            self.fingerprint(index, &text)
                .unwrap_or_else(|| Digest::of(&text))
        })?;
        self.digests.push((index, digest));
        Some(digest)
    }

    /// The identity of several attributes together, or the first that is missing. Callers that
    /// leave an optional one out share an identity.
    pub fn identity(&mut self, indexes: &[usize]) -> Result<Digest, usize> {
        match indexes {
            [only] => self.part_of_identity(*only),
            _ => self.joint_identity(indexes),
        }
    }

    fn part_of_identity(&mut self, index: usize) -> Result<Digest, usize> {
        match self.digest(index) {
            Some(digest) => Ok(digest),
            None if self.policy.scope.attributes[index].optional && !self.given.contains(index) => {
                Ok(Digest::default())
            }
            None => Err(index),
        }
    }

    fn joint_identity(&mut self, indexes: &[usize]) -> Result<Digest, usize> {
        let parts = indexes.iter().map(|index| self.part_of_identity(*index));
        parts
            .collect::<Result<SmallVec<[_; 4]>, _>>()
            .map(Digest::of_parts)
    }
}
