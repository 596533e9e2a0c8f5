//! Reads all that a request gives before its route is known.

use super::binding::Binding;
use super::http::Entry;
use super::model::{Descriptor, Request};
use super::problem::Problem;
use crate::limit::Millis;
use crate::overrides::OverrideTable;
use crate::policy::Policy;
use crate::policy::pattern::Segments;
use crate::policy::value::attribute::Value;

impl<'a> Binding<'a> {
    /// Reads the request's entries and the head of its HTTP request, and applies the overrides. The
    /// body and the defaults that are expressions wait for [`Self::route`].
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
        for entry in &request.entries {
            binding.take_entry(*entry, &request.entries);
        }
        if let Some(http) = &request.http {
            binding.take_http(http);
        }
        binding.apply_overrides(overrides);
        if let Some(path) = policy.path
            && !policy.secret_prefixes.is_empty()
        {
            binding.mask_secrets(path);
        }
        binding
    }

    /// Puts a fingerprint in place of each secret in the path. This is done before routing, since a
    /// path with a secret may well match no route that captures it.
    fn mask_secrets(&mut self, index: usize) {
        let Some(path) = self.inputs.text(index) else {
            return;
        };
        let masked = match Segments::new(path, self.policy.exact_paths) {
            Some(segments) => segments.masked(&self.policy.secret_prefixes),
            // A path that cannot be split may have a secret anywhere, so none of it is shown.
            None => Some(b"/".into()),
        };
        if let Some(masked) = masked {
            self.unmasked_path = Some(path.into());
            self.inputs.set(index, Value::Text(masked.into()));
        }
    }

    /// Notes whether the request is a refund. Returns the hits that the descriptors give, on which
    /// they must agree.
    fn take_descriptors(&mut self, descriptors: &[Descriptor]) -> Option<u64> {
        let mut first_hits = None;
        for descriptor in descriptors {
            self.is_refund |= descriptor.is_refund;
            if first_hits.is_none() {
                first_hits = descriptor.hits;
            } else if descriptor.hits.is_some() && descriptor.hits != first_hits {
                self.problem = Some(Problem::ConflictingHits);
            }
        }
        first_hits
    }

    /// Reads one of `entries`, which are all of the request's.
    fn take_entry(&mut self, entry: Entry<'a>, entries: &[Entry<'a>]) {
        let (key, raw) = entry;
        if let Some(&index) = self.policy.attribute_index.get(key) {
            // Envoy sends `?depth=` as an empty value, which counts as absent.
            if !raw.is_empty() {
                self.give(index, self.parse(index, raw));
            }
        } else if !self.take_proxied(key, raw, entries) {
            self.undeclared += 1;
        }
    }
}
