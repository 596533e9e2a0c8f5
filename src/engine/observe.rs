//! Describes a request to telemetry and the ledger, with no secret in clear.

use std::borrow::Cow;

use super::reply::decision::Decision;
use super::request::binding::Binding;
use crate::policy::Ratio;
use crate::policy::expr::MeasureKind;
use crate::policy::expr::inputs::Finding;
use crate::telemetry::{Detail, Event, Measured, Observed, Subject};

impl Binding<'_> {
    /// An attribute's value, or its fingerprint if it is secret.
    pub fn shown(&mut self, index: usize) -> Option<Cow<'_, [u8]>> {
        if self.policy.scope.attributes[index].secret {
            let fingerprint = self.digest(index)?.fingerprint();
            Some(fingerprint.into_bytes().into())
        } else if self.has(index) {
            Some(self.spell_masked(index))
        } else {
            None
        }
    }

    /// The name and amount of each measure that the response has given.
    pub fn measures(&self) -> Vec<Measured> {
        let declared = &self.policy.scope.measures;
        let mut measures = Vec::new();
        for (measure, finding) in declared.iter().zip(&self.inputs.response.measures) {
            let mut amount = finding.amount();
            if *finding == Finding::Absent && measure.is_cumulative() {
                amount = Some(Ratio::ZERO);
            }
            if let Some(amount) = amount
                && measure.is_recorded
            {
                measures.push(Measured {
                    name: measure.name.clone(),
                    millionths: amount.micros_up().into(),
                    is_decimal: measure.kind == MeasureKind::Decimal,
                });
            }
        }
        measures
    }

    /// Who the caller is, by the attributes that the policy names its subjects with.
    pub fn subject(&mut self) -> Subject {
        let policy = self.policy;
        self.subject_by(&policy.subject)
    }

    /// Who the caller is, by these attributes. One that has no value is left out.
    pub fn subject_by(&mut self, indexes: &[usize]) -> Subject {
        let mut subject = Subject::default();
        for &index in indexes {
            let attribute = &self.policy.scope.attributes[index];
            let name = attribute.name.as_bytes();
            if attribute.secret {
                if let Some(digest) = self.digest(index) {
                    subject.add_fingerprint(name, digest);
                }
            } else if self.has(index) {
                subject.add(name, &self.spell_masked(index));
            }
        }
        subject
    }
}

impl Observed for Binding<'_> {
    fn has_value(&mut self, name: &str, value: &str) -> bool {
        let Some(index) = self.policy.attribute(name) else {
            return false;
        };
        // Digests are compared, so that a secret can be asked for by its fingerprint.
        let Ok(wanted) = self.policy.scope.attributes[index].identify(value) else {
            return false;
        };
        self.digest(index) == Some(wanted)
    }

    fn detail(&mut self) -> Detail {
        let scope = &self.policy.scope;
        let mut detail = Detail {
            hits: self.inputs.hits as u64,
            measures: self.measures(),
            ..Detail::default()
        };
        for (index, attribute) in scope.attributes.iter().enumerate() {
            // A computed key, or a default that was left alone, follows from the policy and the rest.
            let is_own = self.given.contains(index) || *self.inputs.get(index) != attribute.default;
            if is_own
                && !scope.keys.contains(index)
                && let Some(value) = self.shown(index)
            {
                let value = String::from_utf8_lossy(&value).into_owned();
                detail.attributes.push((attribute.name.clone(), value));
            }
        }
        detail
    }
}

impl Decision {
    /// The event that tells observers of this decision.
    pub(crate) fn event(&self, binding: &mut Binding<'_>) -> Event {
        Event {
            time: self.time,
            domain: binding.policy.domain.clone(),
            route: self.route.clone(),
            subject: binding.subject(),
            outcome: self.outcome,
            status: self.status,
            cost: self.cost,
            limit: self.limit.clone(),
            code: self.code.clone(),
            ..Event::default()
        }
    }
}
