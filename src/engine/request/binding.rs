//! One request's values for a policy's attributes, and the ways to give an attribute its value.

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

/// A request as one policy sees it: a typed value for each attribute, and what is known about
/// where the values came from. An attribute is named by its `index` among the policy's.
///
/// Reading never stops at a bad value. It notes the [`Problem`] and goes on, so that even a refused
/// request has a subject and gets its headers.
pub struct Binding<'a> {
    pub policy: &'a Policy,
    /// The attributes' values, and all else that an expression can read.
    pub inputs: Inputs<'a>,
    /// The first problem that was found.
    pub problem: Option<Problem>,
    /// How many entries had a key that the policy does not declare.
    pub undeclared: u64,
    /// How many entries have listed the repeats of a header.
    pub(super) repeats_seen: usize,
    /// Envoy asked for the hits to be given back.
    pub is_refund: bool,
    /// See [`Request::accepts_fingerprints`].
    pub accepts_fingerprints: bool,
    /// Attributes that the request gave, readable or not.
    pub given: AttributeSet,
    /// Attributes whose value has an override, and those that an override has set.
    pub(super) known: AttributeSet,
    /// Only the attributes that an override has set.
    pub(super) assigned: AttributeSet,
    /// The digests that have been worked out so far, at most one for each attribute.
    digests: SmallVec<[CachedDigest; 2]>,
    pub(super) body: RequestBody<'a>,
    /// Attributes that have been looked for in the body, whether they were there or not.
    pub(super) taken_from_body: AttributeSet,
    /// The real path, if the one in the inputs has a secret masked.
    pub(super) unmasked_path: Option<Box<[u8]>>,
    /// The source at which each attribute was found. It is kept only for an explanation.
    pub origins: Option<Vec<(usize, &'a Source)>>,
    /// The id under which this request holds its places in limits on requests in flight.
    pub flight: Option<Digest>,
}

/// The digest of an attribute's present value.
struct CachedDigest {
    index: usize,
    digest: Digest,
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

    /// What an expression is evaluated in.
    pub fn env(&self) -> Env<'_> {
        Env::new(&self.inputs)
    }

    /// Whether an attribute has a value.
    pub fn has(&self, index: usize) -> bool {
        self.inputs.has(index)
    }

    /// The caller's row in the table of tiers, if the policy has one.
    pub fn tier(&self) -> Option<usize> {
        self.inputs.row(self.policy.tier?)
    }

    /// The one spelling of an attribute's value. Empty if it is missing.
    pub fn spell(&self, index: usize) -> Cow<'_, [u8]> {
        match &self.unmasked_path {
            Some(path) if self.policy.path == Some(index) => Cow::Borrowed(path),
            _ => self.spell_masked(index),
        }
    }

    /// As [`Self::spell`], but a path shows no secret.
    pub fn spell_masked(&self, index: usize) -> Cow<'_, [u8]> {
        self.policy.scope.attributes[index].spell(self.inputs.get(index))
    }

    /// The digest that `raw` stands for, if it is a secret's fingerprint and those are accepted.
    fn fingerprint(&self, index: usize, raw: &[u8]) -> Option<Digest> {
        if self.accepts_fingerprints && self.policy.scope.attributes[index].secret {
            Digest::from_fingerprint(raw)
        } else {
            None
        }
    }

    /// Reads `raw` as the attribute's type. A fingerprint stays text, whatever that type is.
    pub(crate) fn parse<'r>(&self, index: usize, raw: &'r [u8]) -> Option<Value<'r>> {
        match self.fingerprint(index, raw) {
            Some(_) => Some(Value::Text(raw.into())),
            None => self.policy.scope.attributes[index].parse(raw),
        }
    }

    /// Takes a value from the request, or `None` for one that could not be parsed. A second value
    /// must equal the first.
    pub(crate) fn give(&mut self, index: usize, value: Option<Value<'a>>) {
        match value {
            None => self.reject(index, Problem::Unreadable(index)),
            Some(value) if !self.given.contains(index) => self.inputs.set(index, value),
            Some(value) if value == *self.inputs.get(index) => {}
            Some(_) => self.reject(index, Problem::Conflicting(index)),
        }
        self.given.insert(index);
    }

    /// As [`Self::give`], and notes the source for an explanation.
    pub(super) fn give_from(&mut self, index: usize, source: &'a Source, value: Option<Value<'a>>) {
        if let Some(origins) = &mut self.origins {
            origins.push((index, source));
        }
        self.give(index, value);
    }

    /// Gives an attribute that is not a list every value that a source has for it. They must agree.
    /// An empty one counts as absent, but only if all are empty.
    pub(super) fn take_single(
        &mut self,
        index: usize,
        source: &'a Source,
        values: impl IntoIterator<Item = Cow<'a, [u8]>>,
    ) {
        let mut has_empty = false;
        let mut has_value = false;
        for value in values {
            if value.is_empty() {
                has_empty = true;
                continue;
            }
            has_value = true;
            let parsed = match value {
                Cow::Borrowed(text) => self.parse(index, text),
                Cow::Owned(text) => self.parse(index, &text).map(Value::into_owned),
            };
            self.give_from(index, source, parsed);
        }
        if has_empty && has_value {
            self.reject(index, Problem::Conflicting(index));
        }
    }

    /// Gives a count or a size. It goes through text so that the attribute's range is checked.
    pub(super) fn give_number(&mut self, index: usize, source: &'a Source, number: usize) {
        self.take_single(index, source, [number.to_string().into_bytes().into()]);
    }

    /// Notes a problem, and leaves the attribute with no value, not even its default.
    pub(crate) fn reject(&mut self, index: usize, problem: Problem) {
        self.given.insert(index);
        self.problem.get_or_insert(problem);
        self.inputs.set(index, Value::Missing);
    }

    /// Must be called for attributes whose values change after a digest may have been taken.
    pub(crate) fn forget_digests(&mut self, changed: AttributeSet) {
        self.digests
            .retain(|cached| !changed.contains(cached.index));
    }

    /// The digest that identifies an attribute's value, if it has one.
    pub fn digest(&mut self, index: usize) -> Option<Digest> {
        if let Some(cached) = self.digests.iter().find(|cached| cached.index == index) {
            return Some(cached.digest);
        }
        if !self.has(index) {
            return None;
        }
        let text = self.spell(index);
        let digest = self
            .fingerprint(index, &text)
            .unwrap_or_else(|| Digest::of(&text));
        self.digests.push(CachedDigest { index, digest });
        Some(digest)
    }

    /// The digest that identifies several attributes together. The error is the first of them that
    /// is missing. Callers that leave an optional one out share an identity.
    pub fn identity(&mut self, indexes: &[usize]) -> Result<Digest, usize> {
        match indexes {
            [only] => self.part_of_identity(*only),
            _ => self.joint_identity(indexes),
        }
    }

    fn part_of_identity(&mut self, index: usize) -> Result<Digest, usize> {
        match self.digest(index) {
            Some(digest) => Ok(digest),
            // One that was given and has no value was rejected, which is not leaving it out.
            None if self.policy.scope.attributes[index].optional && !self.given.contains(index) => {
                Ok(Digest::default())
            }
            None => Err(index),
        }
    }

    fn joint_identity(&mut self, indexes: &[usize]) -> Result<Digest, usize> {
        let mut parts = SmallVec::<[Digest; 4]>::new();
        for index in indexes {
            parts.push(self.part_of_identity(*index)?);
        }
        Ok(Digest::of_parts(parts))
    }
}
