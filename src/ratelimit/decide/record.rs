//! Tells the metrics, the log of refusals and the subscribers about a decision.

use super::domain::Domain;
use super::matching::{Matched, counted};
use crate::counters::Charge;
use crate::engine::{Decision, Engine, Request};
use crate::limit::UNIT;
use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::ratelimit::metrics::{DetailedRules, ServiceEvent, ServiceMetrics, Tally};
use crate::telemetry::{Detail, Event, Incident, LimitEvent, Observed, Outcome};

/// In an event, a key or a value is cut to this many bytes.
const LONGEST_TEXT: usize = 4096;

/// One decision, with all that is to hear of it.
pub struct Recorder<'r> {
    pub engine: &'r Engine,
    pub metrics: &'r ServiceMetrics,
    pub detailed_rules: &'r DetailedRules,
    pub domain: &'r Domain<'r>,
    pub request: &'r Request<'r>,
    pub decision: &'r Decision,
}

impl Recorder<'_> {
    /// Records the request once, and then each counted descriptor. `admitted` says whether the
    /// store applied `charges`.
    pub fn record(&self, matches: &[Matched<'_>], charges: &[Charge], admitted: bool) {
        self.count_request(matches);
        let decision = self.decision;
        let rules = self.domain.rules;
        let descriptors = counted(matches).zip(&decision.limits).zip(charges);
        for (((matched, _), limit), charge) in descriptors {
            let has_landed = admitted && charge.lands();
            let path = matched.path(rules);
            self.count_descriptor(matched, &path, limit, has_landed);
            if limit.exceeded && !decision.is_allowed() {
                let key = matched.refusals_key(rules);
                let refusals = &self.engine.refusals;
                refusals.record(key, false, decision.status, decision.time);
            }
            if self.engine.observers.want_events() {
                self.publish(matched, path, limit, has_landed);
            }
        }
    }

    fn count_request(&self, matches: &[Matched<'_>]) {
        let decision = self.decision;
        let rules = self.domain.rules;
        let own_metrics = self.domain.metrics;
        let route = matches
            .iter()
            .filter_map(|matched| matched.rule)
            .map(|rule| rule.index)
            .find(|index| rules.paths[*index] == decision.route.as_str());
        own_metrics.record(route, None, Some(decision.outcome), decision.cost);
        // A degraded decision may have no route only because the store gave no readings.
        if decision.route.as_str().is_empty() && decision.is_allowed() && !decision.is_degraded {
            own_metrics.record_incident(Incident::Unmatched, 1);
        }
        if decision.is_degraded {
            self.metrics.count(ServiceEvent::RedisError);
        }
        // A refusal that `--shadow` lets through keeps its code. A rule's `shadow_mode` sets none.
        if decision.outcome == Outcome::Shadow && !decision.code.is_empty() {
            self.metrics.count(ServiceEvent::GlobalShadow);
        }
    }

    /// Counts one descriptor, in that service's metrics and in Weir's own.
    fn count_descriptor(
        &self,
        matched: &Matched<'_>,
        path: &str,
        limit: &LimitStatus,
        has_landed: bool,
    ) {
        let rules = self.domain.rules;
        let hits = if matched.descriptor.is_refund {
            0
        } else {
            (matched.amount(self.request) / UNIT) as u64
        };
        // Hits that did not land are added here, or a refusal would not count as over the limit.
        let used = (limit.used / UNIT) as u64;
        let tally = Tally {
            hits,
            after: if has_landed { used } else { used + hits },
            limit: (limit.size / UNIT) as u64,
            near_ratio: self.engine.options.near_limit_ratio,
            shadow: limit.shadow,
        };
        // The counters after the last rule's are for the limits that requests bring.
        let position = matched.rule.map_or(rules.paths.len(), |rule| rule.index);
        self.domain.rule_counters[position].record(
            self.metrics,
            self.detailed_rules,
            &rules.domain,
            path,
            matched.detailed_path().as_deref(),
            &tally,
        );
        if let Some(rule) = matched.rule
            && let Some(event) = self.limit_event(limit, &tally)
        {
            self.domain.metrics.record_limit(rule.index, event);
        }
    }

    fn limit_event(&self, limit: &LimitStatus, tally: &Tally) -> Option<LimitEvent> {
        if limit.exceeded && (limit.shadow || self.engine.options.shadow) {
            Some(LimitEvent::ShadowRefused)
        } else if limit.exceeded {
            Some(LimitEvent::Refused)
        } else if tally.after as f64 > tally.limit as f64 * tally.near_ratio {
            Some(LimitEvent::Near)
        } else {
            None
        }
    }

    /// Gives the observers the event of one descriptor.
    fn publish(&self, matched: &Matched<'_>, path: Name, limit: &LimitStatus, has_landed: bool) {
        let decision = self.decision;
        let cost = if !has_landed {
            0
        } else if matched.descriptor.is_refund {
            -matched.amount(self.request)
        } else {
            limit.amount
        };
        let event = Event {
            time: decision.time,
            domain: self.domain.rules.domain.clone(),
            route: path,
            subject: matched.subject(),
            outcome: decision.outcome,
            status: decision.status,
            cost,
            limit: decision.limit.clone(),
            code: decision.code.clone(),
            ..Event::default()
        };
        let mut descriptor = ObservedDescriptor {
            matched,
            hits: matched.hits(self.request),
        };
        self.engine.observers.observe(&event, &mut descriptor);
    }
}

/// A descriptor as subscribers see it: as a request of its own.
struct ObservedDescriptor<'m> {
    matched: &'m Matched<'m>,
    hits: u64,
}

impl Observed for ObservedDescriptor<'_> {
    fn has_value(&mut self, attribute: &str, value: &str) -> bool {
        let entry = (attribute.as_bytes(), value.as_bytes());
        self.matched.entries.contains(&entry)
    }

    fn detail(&mut self) -> Detail {
        let entries = self.matched.entries.iter();
        Detail {
            attributes: entries
                .map(|(key, value)| (shortened(key).into(), shortened(value)))
                .collect(),
            hits: self.hits,
            ..Detail::default()
        }
    }
}

fn shortened(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST_TEXT)]).into_owned()
}
