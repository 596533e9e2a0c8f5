//! The usual ways in which limits silently do not apply behind Envoy.

use crate::policy::Policy;

pub fn warnings(policy: &Policy) -> Vec<String> {
    let attributes = &policy.scope.attributes;
    let mut warnings = Vec::new();
    let is_overridden = |index: usize| {
        attributes
            .iter()
            .flat_map(|a| a.overrides.values().flatten())
            .any(|set| set.attribute == index)
    };
    let is_captured = |index| {
        policy
            .routes
            .iter()
            .flat_map(|route| route.patterns.iter().flatten())
            .any(|s| *s == crate::policy::pattern::Segment::Any(Some(index)))
    };
    let path_routes = policy
        .routes
        .iter()
        .filter(|route| policy.path.is_none() || !route.patterns.is_empty());
    let needed = path_routes
        .flat_map(|route| route.required.iter())
        .chain(policy.path)
        .collect::<crate::policy::value::attribute::AttributeSet>();
    for (index, attribute) in needed.iter().map(|index| (index, &attributes[index])) {
        if attribute.sources.is_empty()
            && !policy.scope.computed.contains(index)
            && attribute.default == Default::default()
            && !is_overridden(index)
            && !is_captured(index)
        {
            warnings.push(format!(
                "`{}` has no `from`, so Envoy will not send it, and requests that need it get 400",
                attribute.name
            ));
        }
    }
    let unsent = policy
        .scope
        .measures
        .iter()
        .filter(|measure| measure.sources.is_empty());
    warnings.extend(unsent.map(|measure| {
        format!(
            "the measure `{}` has no `from`, so its estimate will always stand",
            measure.name
        )
    }));
    warnings
}
