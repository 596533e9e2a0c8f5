//! Reads all that a request gives before its route is known.

use super::binding::Binding;
use super::http::Entry;
use super::model::{Descriptor, Request};
use super::problem::Problem;
use crate::limit::Millis;
use crate::policy::Policy;
use crate::policy::pattern::Segments;
use crate::policy::value::attribute::Value;
use crate::store::OverrideTable;

impl<'a> Binding<'a> {
    pub fn new(
        policy: &'a Policy,
        request: &Request<'a>,
        overrides: &OverrideTable,
        now: Millis,
    ) -> Self {
        let mut binding = Self::empty(policy, request);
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
}
