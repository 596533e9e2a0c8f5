//! Reads a subject as an operator names it.

use crate::engine::request::binding::Binding;
use crate::engine::{EngineError, Request};
use crate::limiter::Limiter;
use crate::policy::Policy;
use crate::policy::value::attribute;

/// Unlike a client's request, a misspelt name is an error here, and a secret may be given by its
/// fingerprint.
pub fn bind_subject<'a>(
    limiter: &Limiter,
    policy: &'a Policy,
    subject: &Request<'a>,
) -> Result<Binding<'a>, EngineError> {
    for (name, _) in &subject.entries {
        let name = String::from_utf8_lossy(name);
        attribute::find(&policy.scope.attributes, &name).map_err(EngineError::Invalid)?;
    }
    let request = Request {
        accepts_fingerprints: true,
        ..subject.clone()
    };
    let overrides = &limiter.stores.overrides.table;
    let mut binding = Binding::new(policy, &request, overrides, limiter.clock.now());
    // There is no route to say which attributes are needed, so all are worked out.
    binding.compute_defaults(policy.scope.computed);
    match binding.problem {
        Some(problem) => Err(EngineError::Invalid(problem.message(policy))),
        None => Ok(binding),
    }
}
