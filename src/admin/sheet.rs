//! Loads many subjects' overrides from the rows of a spreadsheet.

use std::collections::BTreeMap;

use super::audit::log_change;
use super::overrides::{CHANGES_AT_ONCE, changes_for, no_subject};
use crate::engine::{EngineError, Request};
use crate::limiter::Limiter;
use crate::overrides::Change;
use crate::policy::Policy;

/// A line of a file: its columns' names and their values.
pub type OverrideRow<'r> = Vec<(&'r str, &'r str)>;

/// What some rows would do.
pub struct Checked {
    /// The column that names the subjects.
    pub by: String,
    pub changes: Vec<Change>,
    /// By the position of the row.
    pub mistakes: BTreeMap<usize, String>,
}

/// A column's name as the policy spells it, since spreadsheets' headings come in any letter case.
fn spelt(policy: &Policy, column: &str) -> String {
    let (name, cell) = match column.split_once('.') {
        Some((name, cell)) => (name, Some(cell)),
        None => (column, None),
    };
    let attributes = &policy.scope.attributes;
    // Two attributes may differ only in case.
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

/// With no `by`, the subjects are in the first column that can name one. Changes nothing.
pub fn check_overrides(
    limiter: &Limiter,
    domain: &str,
    by: &str,
    rows: &[OverrideRow<'_>],
) -> Result<Checked, EngineError> {
    let loaded = limiter.catalog.get(domain.as_bytes())?;
    let policy = loaded.policy()?;
    let names_subjects = |column: &str| {
        let index = policy.attribute(&spelt(policy, column));
        index.is_some_and(|index| policy.identities.contains(index))
    };
    let by = if by.is_empty() {
        let mut columns = rows
            .first()
            .into_iter()
            .flatten()
            .map(|(column, _)| *column);
        columns.find(|column| names_subjects(column))
    } else {
        names_subjects(by).then_some(by)
    };
    let by = by.ok_or_else(|| no_subject(policy))?;

    let mut checked = Checked {
        by: by.into(),
        changes: Vec::new(),
        mistakes: BTreeMap::new(),
    };
    let by = spelt(policy, by);
    for (position, row) in rows.iter().enumerate() {
        match changes_in_row(limiter, policy, &by, row) {
            Ok(changes) => checked.changes.extend(changes),
            Err(mistake) => {
                checked.mistakes.insert(position, mistake.to_string());
            }
        }
    }
    Ok(checked)
}

fn changes_in_row(
    limiter: &Limiter,
    policy: &Policy,
    by: &str,
    row: &OverrideRow<'_>,
) -> Result<Vec<Change>, EngineError> {
    let mut values = BTreeMap::new();
    // An empty cell leaves the subject's override as it is.
    for (column, value) in row.iter().filter(|(_, value)| !value.is_empty()) {
        values.insert(spelt(policy, column), (*value).to_owned());
    }
    let Some(subject) = values.remove(by) else {
        return Err(EngineError::Invalid(format!("`{by}` is empty")));
    };
    if values.is_empty() {
        return Ok(Vec::new());
    }
    changes_for(
        limiter,
        policy,
        &Request::new(&policy.domain, [(by, &*subject)]),
        &values,
    )
}

/// Makes the changes that [`check_overrides`] found. After a failure, some may have been made.
pub async fn load_overrides(
    limiter: &Limiter,
    domain: &str,
    changes: Vec<Change>,
) -> Result<(), EngineError> {
    let count = changes.len();
    let mut changes = changes.into_iter();
    while changes.len() > 0 {
        let some = changes.by_ref().take(CHANGES_AT_ONCE).collect();
        limiter.stores.overrides.change(some).await?;
        // In memory a change never waits, so this thread's calls would get no turn otherwise.
        tokio::task::yield_now().await;
    }
    log_change(limiter, "load", domain, "", &format!("{count} overrides"));
    Ok(())
}
