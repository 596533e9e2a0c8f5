//! Decides by the rules of envoyproxy/ratelimit: each descriptor is matched alone, and becomes a
//! charge to a fixed window.

mod charges;
pub mod environment;
pub mod file;
pub mod flags;
pub mod lookup;
pub mod matching;
pub mod metadata;
pub mod metrics;
pub mod rate;
pub mod record;
pub mod xds;

use std::sync::Arc;

use smallvec::SmallVec;

use self::metrics::{DetailedRules, RuleCounters, ServiceMetrics};
use crate::counters::{Charge, Key};
use crate::engine::Engine;
use crate::engine::reply::decision::{DescriptorReply, DescriptorStatus};
use crate::engine::reply::{explain, status};
use crate::engine::{Decision, Request};
use crate::limit::{Micros, Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::{DomainMetrics, Metrics};
use crate::telemetry::{Outcome, Subject};
use file::Descriptors;
use matching::Matched;
use rate::Rate;

#[derive(Clone, Debug, Default)]
pub struct RatelimitOptions {
    /// A refused request counts toward no limit.
    pub all_or_nothing: bool,
    /// A request that passes some limits counts only toward those. `all_or_nothing` wins.
    pub stop_increment: bool,
    pub calendar_months: bool,
    /// Treat every rule as having `quota_mode`.
    pub quota_mode: bool,
    /// The names of the limit, remaining and reset headers.
    pub headers: Option<[Name; 3]>,
    pub dynamic_metadata: bool,
}

/// The front end for `descriptors` files.
pub struct Ratelimit {
    /// Has the counters, the clock and the observers, which both front ends share.
    engine: Arc<Engine>,
    options: RatelimitOptions,
    pub metrics: ServiceMetrics,
    /// Kept across reloads, as the series in the registry are.
    detailed_rules: DetailedRules,
}

/// One domain's rules, with what counts their decisions.
pub struct Domain<'d> {
    pub rules: &'d Descriptors,
    pub metrics: &'d DomainMetrics,
    /// One for each rule, and then one for limits that requests bring.
    pub rule_counters: &'d [RuleCounters],
}

/// Matches each descriptor, and drops the rules that others replace.
fn match_all<'a>(rules: &'a Descriptors, request: &'a Request<'a>) -> Vec<Matched<'a>> {
    let mut matches: Vec<_> = request
        .descriptors()
        .map(|(descriptor, entries)| Matched::new(rules, descriptor, entries))
        .collect();
    let replaced: SmallVec<[&Name; 2]> = matches
        .iter()
        .filter_map(|matched| matched.rule)
        .flat_map(|rule| &rule.replaces)
        .collect();
    for matched in matches
        .iter_mut()
        .filter(|m| m.rate.is_some() && m.rule.is_some_and(|rule| replaced.contains(&&rule.name)))
    {
        matched.rule = None;
        matched.rate = None;
    }
    matches
}

fn counted<'m, 'a>(matches: &'m [Matched<'a>]) -> impl Iterator<Item = (&'m Matched<'a>, Rate)> {
    matches
        .iter()
        .filter_map(|matched| Some((matched, matched.rate?)))
}

impl Matched<'_> {
    fn hits(&self, request: &Request<'_>) -> u64 {
        self.descriptor.hits.or(request.hits).unwrap_or(1)
    }

    fn amount(&self, request: &Request<'_>) -> Micros {
        i64::try_from(self.hits(request))
            .unwrap_or(i64::MAX)
            .saturating_mul(UNIT)
            .min(UNLIMITED - 1)
    }

    fn is_shadow(&self) -> bool {
        self.rule.is_some_and(|rule| rule.shadow)
    }

    fn path(&self, rules: &Descriptors) -> Name {
        self.rule
            .map_or("override".into(), |rule| rules.paths[rule.index].clone())
    }

    fn subject(&self) -> Subject {
        self.counted_entries().collect()
    }

    fn status(&self, rate: Rate, charge: &Charge) -> LimitStatus {
        let name = self.rule.map(|rule| rule.name.clone()).unwrap_or_default();
        let status = status::of_charge(charge, true);
        LimitStatus {
            name,
            window: Some(rate.window()),
            shadow: self.is_shadow(),
            remaining: if status.exceeded { 0 } else { status.remaining },
            ..status
        }
    }

    fn refusals_key(&self, rules: &Descriptors) -> Key {
        Key::new(rules.refusals_id(), self.identity())
    }
}

impl Ratelimit {
    pub fn new(engine: Arc<Engine>, registry: Metrics, options: RatelimitOptions) -> Self {
        Self {
            engine,
            options,
            metrics: ServiceMetrics::new(registry),
            detailed_rules: DetailedRules::default(),
        }
    }

    fn is_quota(&self, matched: &Matched<'_>) -> bool {
        self.options.quota_mode || matched.rule.is_some_and(|rule| rule.quota)
    }

    pub async fn decide(&self, domain: &Domain<'_>, request: &Request<'_>) -> Decision {
        let rules = domain.rules;
        let now = self.engine.clock.now();
        let mut matches = match_all(rules, request);
        let (charges, applied) = self.charge_matches(rules, &matches, request, now).await;
        let failure = crate::engine::count_failure(domain.metrics, &applied);
        if !applied.has_readings {
            matches
                .iter_mut()
                .filter(|matched| matched.rate.is_some())
                .for_each(|matched| (matched.rule, matched.rate) = (None, None));
        }
        let limits = counted(&matches)
            .zip(&charges)
            .map(|((matched, rate), charge)| matched.status(rate, charge))
            .collect();
        let mut decision = Decision {
            time: now,
            limits,
            ..Decision::default()
        };
        let reported = self.judge(&mut decision, rules, &matches, request);
        if let Some(cause) = failure {
            let (code, status) = crate::policy::Cause::DEFAULTS[cause as usize];
            decision.outcome = Outcome::Rejected;
            decision.status = status;
            decision.code = code.into();
        }
        if decision.outcome.is_refusal() && self.engine.options.shadow {
            decision.outcome = Outcome::Shadow;
            decision.status = 200;
        }
        decision.is_degraded = applied.is_degraded;
        if let (Some(names), Some(limit)) = (
            &self.options.headers,
            reported.map(|index| &decision.limits[index]),
        ) {
            let values = [
                limit.size / UNIT,
                limit.remaining / UNIT,
                ceil_seconds(limit.reset.unwrap_or(now) - now),
            ];
            names
                .iter()
                .zip(values)
                .for_each(|(name, value)| decision.add_header(name.clone(), value.to_string()));
        }
        if request.explain {
            decision.explanation = explain_matches(rules, &matches, &decision.limits, now);
        }
        if !request.dry_run {
            let landed = charges
                .iter()
                .map(|charge| applied.admitted && charge.lands());
            self.record_ratelimit(domain, (request, &matches), &decision, landed);
        }
        decision
    }

    /// One plain rule over its limit refuses; rules in quota mode refuse only all together.
    /// Returns which of the limits the headers describe.
    fn judge(
        &self,
        decision: &mut Decision,
        rules: &Descriptors,
        matches: &[Matched<'_>],
        request: &Request<'_>,
    ) -> Option<usize> {
        let mut reply = DescriptorReply::default();
        let mut passed = SmallVec::<[_; 2]>::new();
        let mut limits = decision.limits.iter().enumerate();
        let mut reported = None;
        let mut least = UNLIMITED;
        let mut deciding = None;
        let mut spent_quota = None;
        let mut has_quota_left = false;
        for matched in matches {
            let counted = matched.rate.and_then(|rate| Some((rate, limits.next()?)));
            let Some((
                Rate {
                    unit, multiplier, ..
                },
                (index, limit),
            )) = counted
            else {
                reply.statuses.push(if matched.rule.is_some() {
                    DescriptorStatus::Unlimited
                } else {
                    DescriptorStatus::NoRule
                });
                has_quota_left |= self.options.quota_mode && matched.rule.is_none();
                continue;
            };
            reply.statuses.push(DescriptorStatus::Counted {
                limit: index,
                unit: unit as u8,
                multiplier,
            });
            if limit.remaining < least {
                reported = Some(index);
                least = limit.remaining;
            }
            match (limit.exceeded && !limit.shadow, self.is_quota(matched)) {
                (true, true) => spent_quota = Some(matched),
                (true, false) => (deciding, reported) = (Some(matched), Some(index)),
                (false, is_quota) => {
                    has_quota_left |= is_quota;
                    passed.extend(matched.rule.map(|rule| &rule.metadata));
                }
            }
        }
        reply.metadata = self
            .options
            .dynamic_metadata
            .then(|| metadata::describe(request, matches, passed.into_iter()));
        let deciding = deciding.or(spent_quota.filter(|_| !has_quota_left));
        let first = deciding.or_else(|| {
            matches
                .iter()
                .find(|matched| matched.rule.is_some() || matched.rate.is_some())
        });
        decision.route = first.map(|matched| matched.path(rules)).unwrap_or_default();
        if let Some(matched) = deciding {
            decision.outcome = Outcome::Limited;
            decision.status = 429;
            decision.code = "rate_limited".into();
            decision.limit = matched.path(rules);
        } else {
            decision.cost = decision
                .limits
                .iter()
                .map(|limit| limit.amount)
                .max()
                .unwrap_or(0);
            if decision
                .limits
                .iter()
                .any(|limit| limit.exceeded && limit.shadow)
            {
                decision.outcome = Outcome::Shadow;
            }
        }
        decision.ratelimit = Some(reply.into());
        reported
    }
}

fn explain_matches(
    rules: &Descriptors,
    matches: &[Matched<'_>],
    limits: &[LimitStatus],
    now: Millis,
) -> Vec<String> {
    let mut limits = limits.iter();
    let line = |matched: &Matched<'_>| {
        let outcome = match (matched.rate.and_then(|_| limits.next()), matched.rule) {
            (Some(limit), _) => explain::describe(
                &LimitStatus {
                    name: matched.path(rules),
                    ..limit.clone()
                },
                now,
            ),
            (None, Some(_)) => format!("{} is unlimited", matched.path(rules)),
            (None, None) => "no limit applies".into(),
        };
        format!("descriptor {}: {outcome}", matched.subject().as_str())
    };
    matches.iter().map(line).collect()
}
