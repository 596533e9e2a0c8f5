//! Reports a decision on a `descriptors` file to metrics and subscribers.

use super::matching::Matched;
use super::metrics::{ServiceEvent, Tally};
use super::{Domain, Ratelimit, counted};
use crate::engine::{Decision, Request};
use crate::limit::UNIT;
use crate::telemetry::{Detail, Event, Incident, LimitEvent, Observed, Outcome};

/// A descriptor, and its hits.
impl Observed for (&Matched<'_>, u64) {
    fn has_value(&mut self, attribute: &str, value: &str) -> bool {
        self.0
            .entries
            .contains(&(attribute.as_bytes(), value.as_bytes()))
    }

    fn detail(&mut self) -> Detail {
        let text =
            |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(4096)]).into_owned();
        let attributes = self
            .0
            .entries
            .iter()
            .map(|(key, value)| (text(key).into(), text(value)))
            .collect();
        Detail {
            attributes,
            hits: self.1,
            ..Detail::default()
        }
    }
}

impl Ratelimit {
    pub(super) fn record_ratelimit(
        &self,
        domain: &Domain<'_>,
        (request, matches): (&Request<'_>, &[Matched<'_>]),
        decision: &Decision,
        landed: impl Iterator<Item = bool>,
    ) {
        let rules = domain.rules;
        let mut known = matches
            .iter()
            .filter_map(|matched| matched.rule)
            .map(|rule| rule.index);
        domain.metrics.record(
            known.find(|rule| rules.paths[*rule] == decision.route.as_str()),
            None,
            Some(decision.outcome),
            decision.cost,
        );
        if decision.route.as_str().is_empty() && decision.is_allowed() && !decision.is_degraded {
            domain.metrics.record_incident(Incident::Unmatched, 1);
        }
        if decision.is_degraded {
            self.metrics.count(ServiceEvent::RedisError);
        }
        if decision.outcome == Outcome::Shadow && !decision.code.is_empty() {
            self.metrics.count(ServiceEvent::GlobalShadow);
        }
        let now = decision.time;
        let near_ratio = self.engine.options.near_limit_ratio;
        for (((matched, _), limit), landed) in counted(matches).zip(&decision.limits).zip(landed) {
            let index = matched.rule.map(|rule| rule.index);
            let path = matched.path(rules);
            let hits = if matched.descriptor.is_refund {
                0
            } else {
                (matched.amount(request) / UNIT) as u64
            };
            let after = (limit.used / UNIT) as u64 + if landed { 0 } else { hits };
            let tally = Tally {
                hits,
                after,
                limit: (limit.size / UNIT) as u64,
                near_ratio,
                shadow: limit.shadow,
            };
            let counters = &domain.rule_counters[index.unwrap_or(rules.paths.len())];
            counters.record(
                (&self.metrics, &self.detailed_rules),
                &rules.domain,
                &path,
                matched.detailed_path().as_deref(),
                &tally,
            );
            let event = match limit.exceeded {
                true if limit.shadow || self.engine.options.shadow => {
                    Some(LimitEvent::ShadowRefused)
                }
                true => Some(LimitEvent::Refused),
                false => {
                    (after as f64 > tally.limit as f64 * near_ratio).then_some(LimitEvent::Near)
                }
            };
            if let (Some(index), Some(event)) = (index, event) {
                domain.metrics.record_limit(index, event);
            }
            if limit.exceeded && !decision.is_allowed() {
                self.engine.refusals.record(
                    matched.refusals_key(rules),
                    false,
                    decision.status,
                    now,
                );
            }
            if self.engine.observers.want_events() {
                let event = Event {
                    time: now,
                    domain: rules.domain.clone(),
                    route: path,
                    subject: matched.subject(),
                    outcome: decision.outcome,
                    status: decision.status,
                    cost: match (landed, matched.descriptor.is_refund) {
                        (false, _) => 0,
                        (true, false) => limit.amount,
                        (true, true) => -matched.amount(request),
                    },
                    limit: decision.limit.clone(),
                    code: decision.code.clone(),
                    ..Event::default()
                };
                self.engine
                    .observers
                    .observe(&event, &mut (matched, matched.hits(request)));
            }
        }
    }
}
