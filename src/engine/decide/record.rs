//! Reports a decision to metrics and subscribers.

use super::Case;
use crate::engine::Decision;
use crate::limit::UNLIMITED;
use crate::telemetry::{Event, Incident, LimitEvent, Presented};

impl Case<'_> {
    pub(super) fn count(&self, incident: Incident, count: u64) {
        if !self.request.dry_run && count > 0 {
            self.stats.record_incident(incident, count);
        }
    }

    pub(super) fn record(&mut self, decision: &Decision) {
        let (engine, now) = (self.engine, self.pricer.now);
        self.stats.record(
            self.route.map(|(index, _)| index),
            self.binding.tier(),
            Some(decision.ruling),
            decision.cost,
        );
        self.count(Incident::Undeclared, self.binding.undeclared);
        self.count(Incident::Unmatched, self.route.is_none().into());
        self.count(
            Incident::Confirmation(Presented::Accepted),
            (self.token_mark.is_some() && self.refused.is_none()).into(),
        );
        for (line, limit) in self.plan.lines.iter().zip(&decision.limits) {
            let is_near = || {
                limit.capacity != UNLIMITED
                    && limit.used as f64 > limit.capacity as f64 * engine.options.near_limit_ratio
            };
            match limit.exceeded {
                true if limit.shadow || self.is_shadow() => {
                    self.stats.record_limit(line.limit, LimitEvent::ShadowRefused)
                }
                true => self.stats.record_limit(line.limit, LimitEvent::Refused),
                false if limit.amount > 0 && self.refused.is_none() && is_near() => {
                    self.stats.record_limit(line.limit, LimitEvent::Near)
                }
                false => {}
            }
        }
        if !decision.is_allowed() {
            engine.note_refusal(&mut self.binding, decision.status, now);
        }
        if engine.is_observed() {
            let event = Event { receipt: self.receipt, ..decision.event(&mut self.binding) };
            engine.observe(&event, &mut self.binding);
        }
    }
}
