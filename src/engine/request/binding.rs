//! A request's entries as a policy's typed attributes, with defaults and overrides applied.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::json_body::RequestBody;
use super::model::Request;
pub use super::problem::Problem;
use crate::digest::Digest;
use crate::policy::Policy;
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Inputs;
use crate::policy::value::attribute::{AttributeSet, Value};
use crate::policy::value::source::Source;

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
    pub(super) known: AttributeSet,
    /// The latter alone.
    pub(super) assigned: AttributeSet,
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

impl<'a> Binding<'a> {
    /// Each attribute starts at its default, and nothing of `request` is read yet.
    pub(super) fn empty(policy: &'a Policy, request: &Request<'a>) -> Self {
        Self {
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

    /// The values must agree. An empty one counts as absent, but only if all are.
    pub(super) fn take_single(
        &mut self,
        index: usize,
        source: &'a Source,
        values: impl IntoIterator<Item = Cow<'a, [u8]>>,
    ) {
        let mut has_empty = false;
        let mut has_value = false;
        for value in values {
            *if value.is_empty() {
                &mut has_empty
            } else {
                &mut has_value
            } = true;
            match value {
                Cow::Borrowed([]) => {}
                Cow::Owned(text) if text.is_empty() => {}
                Cow::Borrowed(text) => self.give_from(index, source, self.parse(index, text)),
                Cow::Owned(text) => self.give_from(
                    index,
                    source,
                    self.parse(index, &text).map(Value::into_owned),
                ),
            }
        }
        if has_empty && has_value {
            self.reject(index, Problem::Conflicting(index));
        }
    }

    pub(super) fn give_number(&mut self, index: usize, source: &'a Source, number: usize) {
        self.take_single(index, source, [number.to_string().into_bytes().into()]);
    }

    pub(crate) fn reject(&mut self, index: usize, problem: Problem) {
        self.given.insert(index);
        self.problem.get_or_insert(problem);
        self.inputs.set(index, Value::Missing);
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
