//! Attributes that are worked out only when a route uses them: from the body, or by a default's
//! expression.

use super::binding::Binding;
use super::problem::Problem;
use crate::overrides::OverrideTable;
use crate::policy::expr::Fault;
use crate::policy::value::attribute::{AttributeSet, Value};

impl Binding<'_> {
    /// Works out those of `wanted` that come from the body or from a default's expression.
    pub(super) fn complete(&mut self, wanted: AttributeSet, overrides: &OverrideTable) {
        let scope = &self.policy.scope;
        let deferred = scope.computed.with(scope.from_body);
        if wanted.shared_with(deferred).is_empty() {
            return;
        }
        self.read_body_for(wanted, overrides);
        if let Some(problem) = self.compute_defaults(wanted) {
            self.problem.get_or_insert(problem);
        }
    }

    /// Works out the computed keys that are part of the subject. Usage is recorded for the subject
    /// even on a route whose limits are kept by something else.
    pub(super) fn compute_subject(&mut self) {
        let mut due = AttributeSet::default();
        for &index in &self.policy.subject {
            if self.policy.scope.keys.contains(index) && !self.has(index) {
                due.insert(index);
            }
        }
        if !due.is_empty() {
            self.compute_defaults(due);
        }
    }

    /// Reads from the body whatever `wanted`, or their defaults, need of it.
    pub(super) fn read_body_for(&mut self, wanted: AttributeSet, overrides: &OverrideTable) {
        let policy = self.policy;
        let scope = &policy.scope;
        let needed = scope.with_inputs(wanted, self.already_set());
        let of_body = needed.shared_with(scope.from_body);
        if of_body.is_empty() {
            return;
        }
        // An identity in the body may have overrides that change what is wanted.
        let identities = policy.identities.shared_with(scope.from_body);
        if self.take_body(of_body.with(identities)) {
            self.forget_digests(scope.from_body);
            self.apply_overrides(overrides);
        }
    }

    /// Evaluates the defaults that `wanted` need. Returns a problem for the first whose result the
    /// attribute cannot take.
    pub fn compute_defaults(&mut self, wanted: AttributeSet) -> Option<Problem> {
        let scope = &self.policy.scope;
        let due = scope
            .with_inputs(wanted, self.already_set())
            .shared_with(scope.computed)
            .without(self.already_set());
        self.forget_digests(due);
        let mut problem = None;
        // A default reads only earlier attributes, so one pass in their order is enough.
        for index in due.iter() {
            let value = self.evaluate_default(index);
            if value.is_none() {
                problem.get_or_insert(Problem::Unreadable(index));
            }
            self.inputs.set(index, value.unwrap_or(Value::Missing));
        }
        problem
    }

    /// The value of an attribute's default, which is missing if one of its inputs is. `None` if the
    /// arithmetic fails, or the attribute cannot take the result.
    fn evaluate_default(&self, index: usize) -> Option<Value<'static>> {
        let scope = &self.policy.scope;
        let Some(default) = &scope.defaults[index] else {
            return Some(Value::Missing);
        };
        // The result goes through text, so that it is checked as a client's value would be.
        let mut text = Vec::new();
        match default.tree.write(self.env(), &mut text) {
            Ok(()) => scope.attributes[index].parse(&text).map(Value::into_owned),
            Err(Fault::Arithmetic) => None,
            Err(_) => Some(Value::Missing),
        }
    }
}
