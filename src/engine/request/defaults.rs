//! Attributes that are worked out only when a route uses them: from the body, or by a default's expression.

use super::binding::Binding;
use super::problem::Problem;
use crate::policy::expr::Fault;
use crate::policy::value::attribute::{AttributeSet, Value};
use crate::store::OverrideTable;

impl Binding<'_> {
    pub(super) fn complete(&mut self, wanted: AttributeSet, overrides: &OverrideTable) {
        let scope = &self.policy.scope;
        if !wanted
            .shared_with(scope.computed.with(scope.from_body))
            .is_empty()
        {
            self.read_body_for(wanted, overrides);
            let problem = self.compute_defaults(wanted);
            self.problem = self.problem.or(problem);
        }
    }

    /// Usage is reported for the subject even on a route whose limits are kept by something else.
    pub(super) fn compute_subject(&mut self) {
        let subject = &self.policy.subject;
        let scope = &self.policy.scope;
        let due: AttributeSet = subject
            .iter()
            .copied()
            .filter(|key| scope.keys.contains(*key) && !self.has(*key))
            .collect();
        if !due.is_empty() {
            self.compute_defaults(due);
        }
    }

    pub(super) fn read_body_for(&mut self, wanted: AttributeSet, overrides: &OverrideTable) {
        let policy = self.policy;
        let scope = &self.policy.scope;
        let of_body = scope
            .with_inputs(wanted, self.settled())
            .shared_with(scope.from_body);
        if !of_body.is_empty()
            && self.take_body(of_body.with(policy.identities.shared_with(scope.from_body)))
        {
            self.forget_digests(scope.from_body);
            self.apply_overrides(overrides);
        }
    }

    /// One whose inputs are missing stays missing. Returns the first that is out of its range.
    pub fn compute_defaults(&mut self, wanted: AttributeSet) -> Option<Problem> {
        let scope = &self.policy.scope;
        let mut problem = None;
        let due = scope
            .with_inputs(wanted, self.settled())
            .shared_with(scope.computed)
            .without(self.settled());
        self.forget_digests(due);
        for index in due.iter() {
            let mut text = Vec::new();
            let written = scope.defaults[index]
                .as_ref()
                .map(|default| default.tree.write(self.env(), &mut text));
            let value = match written {
                Some(Ok(())) => scope.attributes[index].parse(&text).map(Value::into_owned),
                Some(Err(Fault::Arithmetic)) => None,
                _ => Some(Value::Missing),
            };
            problem = problem.or(value.is_none().then_some(Problem::Unreadable(index)));
            self.inputs.set(index, value.unwrap_or_default());
        }
        problem
    }
}
