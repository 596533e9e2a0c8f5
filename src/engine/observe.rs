//! Describes a request to telemetry, with no secret in clear.

use crate::engine::Decision;
use crate::engine::request::binding::Binding;
use crate::policy::value::attribute;
use crate::telemetry::{Detail, Event, Observed, Subject};

impl Binding<'_> {
    /// An attribute's value, or its fingerprint if it is secret.
    pub fn shown(&mut self, index: usize) -> Option<std::borrow::Cow<'_, [u8]>> {
        let attribute = &self.policy.scope.attributes[index];
        match attribute.secret {
            true => self
                .digest(index)
                .map(|digest| digest.fingerprint().into_bytes().into()),
            false => self.has(index).then(|| self.spell_masked(index)),
        }
    }

    /// Those that the response has given.
    pub fn measures(&self) -> Vec<(crate::policy::Name, u64)> {
        let measures = self
            .policy
            .scope
            .measures
            .iter()
            .zip(self.inputs.response.iter().skip(1));
        measures
            .filter_map(|(measure, value)| {
                Some((measure.name.clone(), (*value)?.to_whole()? as u64))
            })
            .collect()
    }

    pub fn subject(&mut self) -> Subject {
        let policy = self.policy;
        self.subject_by(&policy.subject)
    }

    pub fn subject_by(&mut self, indexes: &[usize]) -> Subject {
        let mut subject = Subject::default();
        for &index in indexes {
            let attribute = &self.policy.scope.attributes[index];
            match attribute.secret.then(|| self.digest(index)) {
                Some(Some(digest)) => subject.add_fingerprint(attribute.name.as_bytes(), digest),
                None if self.has(index) => {
                    subject.add(attribute.name.as_bytes(), &self.spell_masked(index))
                }
                _ => {}
            }
        }
        subject
    }
}

impl Observed for Binding<'_> {
    fn has_value(&mut self, name: &str, value: &str) -> bool {
        let attributes = &self.policy.scope.attributes;
        let wanted = |index: usize| Some((index, attributes[index].identify(value).ok()?));
        let wanted = self.policy.attribute(name).and_then(wanted);
        wanted.is_some_and(|(index, digest)| self.digest(index) == Some(digest))
    }

    fn detail(&mut self) -> Detail {
        let scope = &self.policy.scope;
        let mut detail = Detail {
            hits: self.inputs.hits as u64,
            ..Detail::default()
        };
        for (index, attribute::Attribute { name, default, .. }) in
            scope.attributes.iter().enumerate()
        {
            let is_own = self.given.contains(index) || self.inputs.get(index) != default;
            if is_own && !scope.keys.contains(index) {
                let value = self
                    .shown(index)
                    .map(|value| String::from_utf8_lossy(&value).into_owned());
                detail
                    .attributes
                    .extend(value.map(|value| (name.clone(), value)));
            }
        }
        Detail {
            measures: self.measures(),
            ..detail
        }
    }
}

impl Decision {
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
            ..Default::default()
        }
    }
}
