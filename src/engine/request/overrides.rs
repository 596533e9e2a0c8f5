//! Applies what an operator has set for a subject.

use super::binding::Binding;
use crate::counters::{Key, Room};
use crate::limit::LARGEST_LIMIT;
use crate::overrides::OverrideTable;
use crate::policy::Route;
use crate::policy::value::attribute::{Assignment, AttributeSet, Kind};

impl Binding<'_> {
    /// Applies the file's overrides, and then those set at run time. Both win over the request.
    /// It is called again when the body or the path gives an attribute that may have overrides.
    pub(crate) fn apply_overrides(&mut self, overrides: &OverrideTable) {
        let attributes = &self.policy.scope.attributes;
        self.known = AttributeSet::default();
        self.assigned = AttributeSet::default();
        for index in self.policy.overridden.iter() {
            if let Some(digest) = self.digest(index)
                && let Some(assignments) = attributes[index].overrides.get(&digest)
            {
                self.known.insert(index);
                for assignment in assignments {
                    self.assign(assignment.clone());
                }
            }
        }
        if !overrides.is_empty() {
            self.apply_run_time_overrides(overrides);
        }
    }

    fn apply_run_time_overrides(&mut self, overrides: &OverrideTable) {
        let attributes = &self.policy.scope.attributes;
        for index in self.policy.identities.iter() {
            let Some(digest) = self.digest(index) else {
                continue;
            };
            let Some(entries) = overrides.of(Key::new(attributes[index].id, digest).0) else {
                continue;
            };
            for entry in entries.iter() {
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

    /// Sets an attribute, or one cell of its table, for this request alone.
    fn assign(&mut self, assignment: Assignment) {
        if assignment.column.is_some() {
            self.inputs.cells.push(assignment);
            return;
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
        if !self.is_known() {
            return Room::Open;
        }
        let parts = self.policy.scope.without_keys(by.iter().copied().collect());
        if parts.iter().all(|index| self.is_bounded(index)) {
            Room::Assured
        } else {
            Room::Reserved
        }
    }

    /// Whether the value is one of a fixed few, so that a caller cannot make up new counters by it.
    fn is_bounded(&self, index: usize) -> bool {
        let kind = &self.policy.scope.attributes[index].kind;
        self.known.contains(index)
            || !self.has(index)
            || matches!(kind, Kind::Choice(_) | Kind::Boolean)
    }

    /// Whether an override has set this attribute.
    pub fn is_overridden(&self, index: usize) -> bool {
        self.assigned.contains(index)
    }

    /// Attributes that the request or an override has set, and that therefore need no default.
    pub(super) fn already_set(&self) -> AttributeSet {
        self.given.with(self.assigned)
    }
}
