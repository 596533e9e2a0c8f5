//! Applies what an operator has set for a subject.

use super::binding::Binding;
use crate::limit::LARGEST_LIMIT;
use crate::policy::Route;
use crate::policy::value::attribute::{Assignment, AttributeSet, Kind};
use crate::store::{Key, OverrideTable, Room};

impl Binding<'_> {
    /// The file's overrides, then those set at run time. Both win over the request.
    pub(crate) fn apply_overrides(&mut self, overrides: &OverrideTable) {
        let attributes = &self.policy.scope.attributes;
        (self.known, self.assigned) = Default::default();
        for index in self.policy.overridden.iter() {
            if let Some(own) = self
                .digest(index)
                .and_then(|digest| attributes[index].overrides.get(&digest))
            {
                self.known.insert(index);
                own.iter()
                    .for_each(|assignment| self.assign(assignment.clone()));
            }
        }
        if !overrides.is_empty() {
            self.apply_run_time_overrides(overrides);
        }
    }

    fn apply_run_time_overrides(&mut self, overrides: &OverrideTable) {
        let attributes = &self.policy.scope.attributes;
        for index in self.policy.identities.iter() {
            let own = self
                .digest(index)
                .and_then(|digest| overrides.of(Key::new(attributes[index].id, digest).0));
            for entry in own.iter().flat_map(|own| own.iter()) {
                self.known.insert(index);
                // One that a reload has made meaningless is kept, and has no effect.
                if let Ok(assignment) =
                    Assignment::parse(attributes, &entry.name, &entry.value, LARGEST_LIMIT)
                {
                    self.assign(assignment);
                }
            }
        }
    }

    fn assign(&mut self, assignment: Assignment) {
        if assignment.column.is_some() {
            return self.inputs.cells.push(assignment);
        }
        self.known.insert(assignment.attribute);
        self.assigned.insert(assignment.attribute);
        self.forget_digests([assignment.attribute].into_iter().collect());
        self.inputs.set(assignment.attribute, assignment.value);
    }

    /// An attribute that the route reads and that must have an override, but has none.
    pub fn unknown_key(&self, route: &Route) -> Option<usize> {
        let checked = self.policy.known_only.shared_with(route.reads);
        checked
            .without(self.known)
            .iter()
            .find(|index| self.has(*index))
    }

    /// Whether the operator has listed this caller, by giving it an override.
    pub fn is_known(&self) -> bool {
        !self.known.is_empty()
    }

    /// The room in a full store for this caller's counter that is kept `by` these attributes.
    pub fn room_for(&self, by: &[usize]) -> Room {
        let is_listed = |index: &usize| {
            self.known.contains(*index)
                || !self.has(*index)
                || matches!(
                    self.policy.scope.attributes[*index].kind,
                    Kind::Choice(_) | Kind::Boolean
                )
        };
        let parts = || {
            self.policy
                .scope
                .without_keys(by.iter().copied().collect())
                .iter()
        };
        match self.is_known() {
            false => Room::Open,
            true if parts().all(|index| is_listed(&index)) => Room::Assured,
            true => Room::Reserved,
        }
    }

    pub fn is_overridden(&self, index: usize) -> bool {
        self.assigned.contains(index)
    }

    /// Attributes that the request or an override has set.
    pub(super) fn settled(&self) -> AttributeSet {
        self.given.with(self.assigned)
    }
}
