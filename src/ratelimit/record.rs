//! Reports a decision on a `descriptors` file to metrics and subscribers.

use super::counted;
use super::file::Descriptors;
use super::matching::Matched;
use super::metrics::rules::Tally;
use crate::engine::{Decision, Engine, Loaded, Request};
use crate::limit::UNIT;
use crate::telemetry::{Detail, Event, Incident, LimitEvent, Observed, Outcome, ServiceEvent};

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

impl Engine {
    pub(super) fn record_ratelimit(
        &self,
        loaded: &Loaded,
        rules: &Descriptors,
        (request, matches): (&Request<'_>, &[Matched<'_>]),
        decision: &Decision,
        landed: impl Iterator<Item = bool>,
    ) {
        let mut known = matches
            .iter()
            .filter_map(|matched| matched.rule)
            .map(|rule| rule.index);
        loaded.metrics.record(
            known.find(|rule| rules.paths[*rule] == decision.route.as_str()),
            None,
            Some(decision.outcome),
            decision.cost,
        );
        if decision.route.as_str().is_empty() && decision.is_allowed() && !decision.is_degraded {
            loaded.metrics.record_incident(Incident::Unmatched, 1);
        }
        if decision.is_degraded {
            self.metrics.count_ratelimit(ServiceEvent::RedisError);
        }
        if decision.outcome == Outcome::Shadow && !decision.code.is_empty() {
            self.metrics.count_ratelimit(ServiceEvent::GlobalShadow);
        }
        let now = decision.time;
        let near_ratio = self.options.near_limit_ratio;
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
            let counters = &loaded.rule_counters[index.unwrap_or(rules.paths.len())];
            counters.record(
                (&self.metrics, &self.detailed_rules),
                &rules.domain,
                &path,
                matched.detailed_path().as_deref(),
                &tally,
            );
            let event = match limit.exceeded {
                true if limit.shadow || self.options.shadow => Some(LimitEvent::ShadowRefused),
                true => Some(LimitEvent::Refused),
                false => {
                    (after as f64 > tally.limit as f64 * near_ratio).then_some(LimitEvent::Near)
                }
            };
            if let (Some(index), Some(event)) = (index, event) {
                loaded.metrics.record_limit(index, event);
            }
            if limit.exceeded && !decision.is_allowed() {
                self.record_refusal_of(matched.refusals_key(rules), false, decision.status, now);
            }
            if self.is_observed() {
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
                self.observe(&event, &mut (matched, matched.hits(request)));
            }
        }
    }
}
