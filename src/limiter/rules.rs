//! A domain's compiled rules, in either format.

use crate::limit::DAY;
use crate::policy::{LimitKind, Name, Policy};
use crate::ratelimit::file::Descriptors;

/// A longer summary is cut.
const MOST_LINES: usize = 1000;

/// What a domain decides by.
#[derive(Debug)]
pub enum Rules {
    /// A policy in Weir's own format.
    Policy(Box<Policy>),
    /// The `descriptors` of envoyproxy/ratelimit.
    Ratelimit(Box<Descriptors>),
}

impl Rules {
    pub fn domain(&self) -> &Name {
        match self {
            Self::Policy(policy) => &policy.domain,
            Self::Ratelimit(rules) => &rules.domain,
        }
    }

    pub fn is_ratelimit(&self) -> bool {
        matches!(self, Self::Ratelimit(_))
    }

    /// The names of its routes. A rule of a `descriptors` file counts as a route.
    pub fn route_names(&self) -> Vec<Name> {
        match self {
            Self::Policy(policy) => policy
                .routes
                .iter()
                .map(|route| route.name.clone())
                .collect(),
            Self::Ratelimit(rules) => rules.paths.clone(),
        }
    }

    /// The names of its limits. A rule of a `descriptors` file counts as a limit too.
    pub fn limit_names(&self) -> Vec<Name> {
        match self {
            Self::Policy(policy) => policy
                .limits
                .iter()
                .map(|limit| limit.name.clone())
                .collect(),
            Self::Ratelimit(rules) => rules.paths.clone(),
        }
    }

    /// Whether some limit counts over a day or more, so that a restart would be felt.
    pub fn has_long_limits(&self) -> bool {
        match self {
            Self::Policy(policy) => policy.limits.iter().any(|limit| match limit.kind {
                LimitKind::Hold { lapse, .. } => lapse >= DAY,
                LimitKind::Ban { memory, .. } => memory >= DAY,
                // A limit without a window, such as an allowance, is taken to be long.
                _ => limit.window.is_none_or(|window| window >= DAY),
            }),
            Self::Ratelimit(rules) => rules
                .outlines
                .iter()
                .filter_map(|outline| outline.rate)
                .any(|rate| rate.window() >= DAY),
        }
    }

    /// What was compiled, for people to read.
    pub fn summary(&self) -> Vec<String> {
        // One more is taken, to tell whether any were left out.
        let mut lines: Vec<String> = match self {
            Self::Policy(policy) => policy.summary().take(MOST_LINES + 1).collect(),
            Self::Ratelimit(rules) => rules.summary().take(MOST_LINES + 1).collect(),
        };
        if let Some(last) = lines.get_mut(MOST_LINES) {
            *last = "...".into();
        }
        lines
    }
}
