//! What is kept of a request, so that it can be taken up again later.

use serde::{Deserialize, Serialize};

use super::sealed::Sealable;
use crate::engine::request::Request;
use crate::engine::request::binding::Binding;
use crate::policy::Name;

/// A request's route and attributes. It is part of a receipt, and all of a usage token.
///
/// It holds names and not positions, because a reload may come before it is read.
#[derive(Serialize, Deserialize)]
pub struct Context {
    pub route: Name,
    hits: u64,
    /// Only the attributes that differ from their constant default.
    attributes: Vec<KeptAttribute>,
    /// See [`Request::accepts_fingerprints`].
    has_fingerprints: bool,
}

/// An attribute, with its value as a request would spell it.
#[derive(Serialize, Deserialize)]
struct KeptAttribute {
    name: Name,
    /// The value as a caller would send it.
    value: Vec<u8>,
}

impl Sealable for Context {
    const KIND: &[u8] = b"usage";
}

impl Context {
    /// The context of a request that took the route called `route`.
    pub fn of(binding: &Binding<'_>, route: &Name) -> Self {
        let mut attributes = Vec::new();
        for (index, attribute) in binding.policy.scope.attributes.iter().enumerate() {
            if *binding.inputs.get(index) != attribute.default {
                attributes.push(KeptAttribute {
                    name: attribute.name.clone(),
                    value: binding.spell(index).into(),
                });
            }
        }
        Self {
            route: route.clone(),
            hits: binding.inputs.hits as u64,
            attributes,
            has_fingerprints: binding.accepts_fingerprints,
        }
    }

    /// A request that gives the same attributes again.
    pub fn request(&self) -> Request<'_> {
        let entries = self
            .attributes
            .iter()
            .map(|attribute| (attribute.name.as_bytes(), &attribute.value[..]))
            .collect();
        Request {
            entries,
            hits: Some(self.hits),
            accepts_fingerprints: self.has_fingerprints,
            ..Request::default()
        }
    }
}
