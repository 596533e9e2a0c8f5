//! The usual ways in which limits silently do not apply behind Envoy.

use crate::policy::Policy;
use crate::policy::value::attribute::{AttributeSet, Value};

/// One sentence for each attribute or measure that the policy needs and Envoy will not send.
pub fn warnings(policy: &Policy) -> Vec<String> {
    let mut warnings = Vec::new();
    for index in needed_attributes(policy).iter() {
        if !can_get_value(policy, index) {
            warnings.push(format!(
                "`{}` has no `from`, so Envoy will not send it, and requests that need it get 400",
                policy.scope.attributes[index].name
            ));
        }
    }
    for measure in &policy.scope.measures {
        if measure.sources.is_empty() {
            warnings.push(format!(
                "the measure `{}` has no `from`, so its estimate will always stand",
                measure.name
            ));
        }
    }
    warnings
}

/// The attributes that requests through Envoy must have. In a policy that routes by path, a route
/// with no path is left out, since it is often for callers that give the attributes themselves.
fn needed_attributes(policy: &Policy) -> AttributeSet {
    let mut needed = AttributeSet::default();
    for route in &policy.routes {
        if policy.path.is_none() || !route.patterns.is_empty() {
            needed = needed.with(route.required);
        }
    }
    if let Some(path) = policy.path {
        needed.insert(path);
    }
    needed
}

/// Whether an attribute can have a value that no caller gives by name.
fn can_get_value(policy: &Policy, index: usize) -> bool {
    let attribute = &policy.scope.attributes[index];
    !attribute.sources.is_empty()
        || policy.scope.computed.contains(index)
        || attribute.default != Value::Missing
        || is_overridden(policy, index)
        || is_captured(policy, index)
}

/// Whether some override in the file sets the attribute.
fn is_overridden(policy: &Policy, index: usize) -> bool {
    let attributes = policy.scope.attributes.iter();
    let mut assignments = attributes.flat_map(|attribute| attribute.overrides.values().flatten());
    assignments.any(|assignment| assignment.attribute == index)
}

/// Whether some route takes the attribute from a segment of its path.
fn is_captured(policy: &Policy, index: usize) -> bool {
    let routes = policy.routes.iter();
    let mut segments = routes.flat_map(|route| route.patterns.iter().flatten());
    segments.any(|segment| segment.attribute() == Some(index))
}
