//! Says in words what became of each descriptor, for `weir ask --explain`.

use super::matching::Matched;
use crate::engine::reply::explain;
use crate::limit::Millis;
use crate::policy::expr::inputs::LimitStatus;
use crate::ratelimit::file::Descriptors;

/// One line for each descriptor. `limits` are those of the counted descriptors.
pub fn lines(
    rules: &Descriptors,
    matches: &[Matched<'_>],
    limits: &[LimitStatus],
    now: Millis,
) -> Vec<String> {
    let mut limits = limits.iter();
    let mut lines = Vec::with_capacity(matches.len());
    for matched in matches {
        let text = if matched.rate.is_some()
            && let Some(limit) = limits.next()
        {
            // Most rules have no `name`, but all have a path.
            let named = LimitStatus {
                name: matched.path(rules),
                ..limit.clone()
            };
            explain::describe(&named, now)
        } else if matched.rule.is_some() {
            format!("{} is unlimited", matched.path(rules))
        } else {
            "no limit applies".into()
        };
        lines.push(format!("descriptor {}: {text}", matched.subject().as_str()));
    }
    lines
}
