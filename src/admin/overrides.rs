//! Subjects' overrides, one at a time and in bulk.

use std::collections::BTreeMap;

use crate::engine::{Engine, EngineError, Request};
use crate::policy::Policy;
use crate::policy::value::attribute;
use crate::policy::value::attribute::Assignment;
use crate::store::{Change, Key, Override};

/// So that no one script holds Redis up.
const CHANGES_AT_ONCE: usize = 500;

/// A line of a file: its columns and their values.
pub type OverrideRow<'r> = Vec<(&'r str, &'r str)>;

/// What some rows would do.
pub struct Checked {
    /// The column that names the subjects.
    pub by: String,
    pub changes: Vec<Change>,
    /// Each with the position of its row.
    pub mistakes: Vec<(usize, String)>,
}

/// A column's name as the policy spells it, since spreadsheets' headings come in any letter case.
fn spelt(policy: &Policy, column: &str) -> String {
    let (name, cell) = column
        .split_once('.')
        .map_or((column, None), |(a, b)| (a, Some(b)));
    let attributes = &policy.scope.attributes;
    let exact = policy.attribute(name).map(|index| &attributes[index]);
    let found = exact.or_else(|| {
        attributes
            .iter()
            .find(|own| own.name.eq_ignore_ascii_case(name))
    });
    let Some(attribute) = found else {
        return column.into();
    };
    let Some(cell) = cell else {
        return attribute.name.to_string();
    };
    let mut cells = attribute
        .table()
        .into_iter()
        .flat_map(|table| &table.columns);
    let own = cells.find(|own| own.name.eq_ignore_ascii_case(cell));
    format!("{}.{}", attribute.name, own.map_or(cell, |own| &own.name))
}

impl Engine {
    /// Sets each of `values` for the one attribute of `subject`.
    pub(crate) async fn set_overrides(
        &self,
        subject: &Request<'_>,
        values: &BTreeMap<String, String>,
    ) -> Result<(), EngineError> {
        let loaded = self.domain(subject.domain)?;
        let changes = self.changes_for(loaded.native()?, subject, values)?;
        let first = changes.first().and_then(|change| change.entry.as_ref());
        let target = first.map(|entry| entry.target.clone()).unwrap_or_default();
        self.store.change_overrides(changes).await?;
        self.log_change("set", &loaded.name, &target, &format!("{values:?}"));
        Ok(())
    }

    fn changes_for(
        &self,
        policy: &Policy,
        subject: &Request<'_>,
        values: &BTreeMap<String, String>,
    ) -> Result<Vec<Change>, EngineError> {
        let (owner, target) = self.override_owner(policy, subject)?;
        let change = |(name, value): (&String, &String)| {
            Assignment::parse(
                &policy.scope.attributes,
                name,
                value,
                self.store.largest_fractional(),
            )
            .map_err(EngineError::Invalid)?;
            let entry = Override {
                domain: policy.domain.to_string(),
                target: target.clone(),
                name: name.clone(),
                value: value.clone(),
            };
            Ok(Change {
                owner: owner.0,
                name: name.clone(),
                entry: Some(entry),
            })
        };
        if values.is_empty() || values.values().any(|value| value.len() > 256) {
            return Err(EngineError::Invalid(
                "give at least one value to set, each of at most 256 bytes".into(),
            ));
        }
        values.iter().map(change).collect()
    }

    /// With no `names`, clears all of the subject's. Returns those that were set.
    pub(crate) async fn clear_overrides(
        &self,
        subject: &Request<'_>,
        names: &[String],
    ) -> Result<Vec<String>, EngineError> {
        let loaded = self.domain(subject.domain)?;
        let policy = loaded.native()?;
        let (owner, target) = self.override_owner(policy, subject)?;
        // Another replica may have set one a moment ago.
        self.store.heartbeat(&self.clock).await?;
        let own = self.store.overrides().of(owner.0).unwrap_or_default();
        let cleared: Vec<_> = own
            .iter()
            .map(|entry| entry.name.clone())
            .filter(|name| names.is_empty() || names.contains(name))
            .collect();
        for name in names.iter().filter(|name| !cleared.contains(name)) {
            Assignment::target(&policy.scope.attributes, name).map_err(EngineError::Invalid)?;
        }
        let change = |name: &String| Change {
            owner: owner.0,
            name: name.clone(),
            entry: None,
        };
        self.store
            .change_overrides(cleared.iter().map(change).collect())
            .await?;
        self.log_change("clear", &policy.domain, &target, &format!("{cleared:?}"));
        Ok(cleared)
    }

    fn override_owner(
        &self,
        policy: &Policy,
        subject: &Request<'_>,
    ) -> Result<(Key, String), EngineError> {
        let attributes = &policy.scope.attributes;
        let index = match subject.entries[..] {
            [(name, _)] => attribute::find(attributes, &String::from_utf8_lossy(name)).ok(),
            _ => None,
        };
        let mut binding = self.bind_strictly(policy, subject)?;
        let found = index
            .filter(|index| policy.identities.contains(*index))
            .and_then(|index| Some((index, binding.digest(index)?)));
        let (index, digest) = found.ok_or_else(|| no_subject(policy))?;
        Ok((
            Key::new(attributes[index].id, digest),
            binding.subject_by(&[index]).into(),
        ))
    }

    /// With no `by`, the subjects are in the first column that can name one. Changes nothing.
    pub(crate) fn check_overrides(
        &self,
        domain: &str,
        by: &str,
        rows: &[OverrideRow<'_>],
    ) -> Result<Checked, EngineError> {
        let loaded = self.domain(domain.as_bytes())?;
        let policy = loaded.native()?;
        let is_identity = |column: &&str| {
            policy
                .attribute(&spelt(policy, column))
                .is_some_and(|index| policy.identities.contains(index))
        };
        let by = match by {
            "" => rows
                .iter()
                .take(1)
                .flatten()
                .map(|(column, _)| *column)
                .find(is_identity),
            chosen => Some(chosen).filter(is_identity),
        };
        let by = by.ok_or_else(|| no_subject(policy))?;
        let mut checked = Checked {
            by: by.into(),
            changes: Vec::new(),
            mistakes: Vec::new(),
        };
        let by = spelt(policy, by);
        for (position, row) in rows.iter().enumerate() {
            let cells = row.iter().filter(|(_, value)| !value.is_empty());
            let mut values: BTreeMap<_, _> = cells
                .map(|(column, value)| (spelt(policy, column), (*value).to_owned()))
                .collect();
            let changes = match values.remove(&by) {
                None => Err(EngineError::Invalid(format!("`{by}` is empty"))),
                Some(_) if values.is_empty() => continue,
                Some(subject) => {
                    self.changes_for(policy, &Request::new(domain, [(&*by, &*subject)]), &values)
                }
            };
            match changes {
                Ok(changes) => checked.changes.extend(changes),
                Err(mistake) => checked.mistakes.push((position, mistake.to_string())),
            }
        }
        Ok(checked)
    }

    pub(crate) async fn load_overrides(
        &self,
        domain: &str,
        changes: Vec<Change>,
    ) -> Result<(), EngineError> {
        let count = changes.len();
        let mut changes = changes.into_iter();
        while changes.len() > 0 {
            self.store
                .change_overrides(changes.by_ref().take(CHANGES_AT_ONCE).collect())
                .await?;
            tokio::task::yield_now().await;
        }
        self.log_change("load", domain, "", &format!("{count} overrides"));
        Ok(())
    }

    /// Those set at run time for any of the subject's attributes.
    pub(crate) fn overrides_of(&self, subject: &Request<'_>) -> Result<Vec<Override>, EngineError> {
        let loaded = self.domain(subject.domain)?;
        let Ok(policy) = loaded.native() else {
            return Ok(Vec::new());
        };
        let mut binding = self.bind_strictly(policy, subject)?;
        let owned = policy.identities.iter().filter_map(|index| {
            let owner = Key::new(policy.scope.attributes[index].id, binding.digest(index)?);
            self.store.overrides().of(owner.0)
        });
        Ok(owned.flat_map(|own| own.to_vec()).collect())
    }
}

fn no_subject(policy: &Policy) -> EngineError {
    let names: Vec<_> = policy
        .identities
        .iter()
        .map(|index| &*policy.scope.attributes[index].name)
        .collect();
    EngineError::Invalid(format!(
        "name the subject by exactly one of: {}",
        names.join(", ")
    ))
}
