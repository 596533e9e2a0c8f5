//! Turns the state of each descriptor's limit into the answer to the whole request.

use smallvec::SmallVec;

use super::matching::Matched;
use super::metadata;
use crate::engine::reply::decision::{DescriptorReply, DescriptorStatus};
use crate::engine::{Decision, Request};
use crate::limit::{UNIT, UNLIMITED, ceil_seconds};
use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::ratelimit::file::{Descriptors, Rule};
use crate::ratelimit::options::RatelimitOptions;
use crate::telemetry::Outcome;

/// What one pass over a request's descriptors finds.
#[derive(Default)]
struct Findings<'m, 'a> {
    /// Has the status of each descriptor.
    reply: DescriptorReply,
    /// The counted rules that let the request through.
    passed: SmallVec<[&'a Rule; 2]>,
    /// The position of the limit that the headers describe.
    shown: Option<usize>,
    /// The descriptor that the request is refused for, if it is.
    refusing: Option<&'m Matched<'a>>,
}

/// Fills in the outcome, the headers and the reply of a decision that so far has its limits.
pub fn judge(
    options: &RatelimitOptions,
    rules: &Descriptors,
    matches: &[Matched<'_>],
    request: &Request<'_>,
    decision: &mut Decision,
) {
    let mut findings = examine(options, matches, &decision.limits);
    if let Some(matched) = findings.refusing {
        decision.route = matched.path(rules);
        decision.outcome = Outcome::Limited;
        decision.status = 429;
        decision.code = "rate_limited".into();
        decision.limit = matched.path(rules);
    } else {
        allow(rules, matches, decision);
    }
    if let Some(names) = &options.headers
        && let Some(shown) = findings.shown
    {
        add_headers(names, shown, decision);
    }
    if options.dynamic_metadata {
        findings.reply.metadata = Some(metadata::describe(request, matches, &findings.passed));
    }
    decision.ratelimit = Some(findings.reply.into());
}

/// One plain rule over its limit refuses the request. Rules in quota mode refuse only all together.
fn examine<'m, 'a>(
    options: &RatelimitOptions,
    matches: &'m [Matched<'a>],
    limits: &[LimitStatus],
) -> Findings<'m, 'a> {
    let mut findings = Findings::default();
    let mut limits = limits.iter().enumerate();
    let mut least_remaining = UNLIMITED;
    let mut spent_quota = None;
    let mut has_quota_left = false;
    for matched in matches {
        if let Some(rate) = matched.rate
            && let Some((position, limit)) = limits.next()
        {
            findings.reply.statuses.push(DescriptorStatus::Counted {
                limit: position,
                unit: rate.unit as u8,
                multiplier: rate.multiplier,
            });
            // The headers describe the limit with the least left, or else the one that refuses.
            if limit.remaining < least_remaining {
                findings.shown = Some(position);
                least_remaining = limit.remaining;
            }
            let is_quota = matched.is_quota(options);
            if !limit.exceeded || limit.shadow {
                has_quota_left |= is_quota;
                if let Some(rule) = matched.rule {
                    findings.passed.push(rule);
                }
            } else if is_quota {
                spent_quota = Some(matched);
            } else {
                findings.refusing = Some(matched);
                findings.shown = Some(position);
            }
        } else if matched.rule.is_some() {
            findings.reply.statuses.push(DescriptorStatus::Unlimited);
        } else {
            findings.reply.statuses.push(DescriptorStatus::NoRule);
            // Where every descriptor is a quota, one without a rule is a quota that never runs out.
            has_quota_left |= options.quota_mode;
        }
    }
    if findings.refusing.is_none() && !has_quota_left {
        findings.refusing = spent_quota;
    }
    findings
}

/// Gives an allowed request its route and its cost.
fn allow(rules: &Descriptors, matches: &[Matched<'_>], decision: &mut Decision) {
    let first_with_limit = matches
        .iter()
        .find(|matched| matched.rule.is_some() || matched.rate.is_some());
    if let Some(matched) = first_with_limit {
        decision.route = matched.path(rules);
    }
    let limits = &decision.limits;
    // Not the sum, since several descriptors usually count the same hits.
    decision.cost = limits.iter().map(|limit| limit.amount).max().unwrap_or(0);
    if limits.iter().any(|limit| limit.exceeded && limit.shadow) {
        decision.outcome = Outcome::Shadow;
    }
}

/// Describes the decision's limit at `position` in the three headers.
fn add_headers(names: &[Name; 3], position: usize, decision: &mut Decision) {
    let [size_name, remaining_name, reset_name] = names;
    let limit = &decision.limits[position];
    let now = decision.time;
    let size = limit.size / UNIT;
    let remaining = limit.remaining / UNIT;
    let reset = ceil_seconds(limit.reset.unwrap_or(now) - now);
    decision.add_header(size_name.clone(), size.to_string());
    decision.add_header(remaining_name.clone(), remaining.to_string());
    decision.add_header(reset_name.clone(), reset.to_string());
}
