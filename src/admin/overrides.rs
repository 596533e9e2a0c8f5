//! Sets, clears and lists one subject's overrides.

use std::collections::BTreeMap;

use super::audit::log_change;
use crate::counters::{CounterStore, Key};
use crate::digest::Digest;
use crate::engine::{EngineError, Request};
use crate::limiter::Limiter;
use crate::overrides::{Change, Override};
use crate::policy::Policy;
use crate::policy::value::attribute::{self, Assignment};
use crate::usage::bind_subject;

/// Many changes are made in slices, so that no one commit holds the store up.
pub const CHANGES_AT_ONCE: usize = 500;
const LONGEST_VALUE: usize = 256;

/// Whose overrides they are.
struct Owner {
    digest: Digest,
    /// As it may be shown.
    target: String,
}

/// Sets each of `values` for the one attribute of `subject`.
pub async fn set_overrides(
    limiter: &Limiter,
    subject: &Request<'_>,
    values: &BTreeMap<String, String>,
) -> Result<(), EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    let changes = changes_for(limiter, loaded.policy()?, subject, values)?;
    let first = changes.first().and_then(|change| change.entry.as_ref());
    let target = first.map(|entry| entry.target.clone()).unwrap_or_default();
    limiter.stores.overrides.change(changes).await?;
    log_change(
        limiter,
        "set",
        &loaded.name,
        &target,
        &format!("{values:?}"),
    );
    Ok(())
}

/// Checks `values`, and returns the changes that would set them.
pub fn changes_for(
    limiter: &Limiter,
    policy: &Policy,
    subject: &Request<'_>,
    values: &BTreeMap<String, String>,
) -> Result<Vec<Change>, EngineError> {
    let owner = find_owner(limiter, policy, subject)?;
    if values.is_empty() || values.values().any(|value| value.len() > LONGEST_VALUE) {
        return Err(EngineError::Invalid(format!(
            "give at least one value to set, each of at most {LONGEST_VALUE} bytes"
        )));
    }
    let mut changes = Vec::new();
    for (name, value) in values {
        check_value(limiter, policy, name, value).map_err(EngineError::Invalid)?;
        let entry = Override {
            domain: policy.domain.to_string(),
            target: owner.target.clone(),
            name: name.clone(),
            value: value.clone(),
        };
        changes.push(Change::set(owner.digest, entry));
    }
    Ok(changes)
}

/// Fails with the reason why `name` cannot be given this value.
pub fn check_value(
    limiter: &Limiter,
    policy: &Policy,
    name: &str,
    value: &str,
) -> Result<(), String> {
    let largest = limiter.stores.counters.properties().largest_fractional;
    Assignment::parse(&policy.scope.attributes, name, value, largest)?;
    Ok(())
}

/// With no `names`, clears all of the subject's. Returns those that were set.
pub async fn clear_overrides(
    limiter: &Limiter,
    subject: &Request<'_>,
    names: &[String],
) -> Result<Vec<String>, EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    let policy = loaded.policy()?;
    let owner = find_owner(limiter, policy, subject)?;
    let stores = &limiter.stores;
    // Another replica may have set one a moment ago.
    stores.heartbeat(&limiter.clock).await?;
    let own = stores.overrides.table.of(owner.digest).unwrap_or_default();
    let mut cleared: Vec<_> = own.iter().map(|entry| entry.name.clone()).collect();
    if !names.is_empty() {
        cleared.retain(|name| names.contains(name));
    }
    // A name that is not set is no mistake, unless it is misspelt. One that is set can be cleared
    // even if the policy no longer has it.
    for name in names.iter().filter(|name| !cleared.contains(name)) {
        Assignment::target(&policy.scope.attributes, name).map_err(EngineError::Invalid)?;
    }
    let changes = cleared.iter().map(|name| Change::clear(owner.digest, name));
    stores.overrides.change(changes.collect()).await?;
    log_change(
        limiter,
        "clear",
        &policy.domain,
        &owner.target,
        &format!("{cleared:?}"),
    );
    Ok(cleared)
}

/// Those set at run time for any of the subject's attributes.
pub fn overrides_of(
    limiter: &Limiter,
    subject: &Request<'_>,
) -> Result<Vec<Override>, EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    let Ok(policy) = loaded.policy() else {
        return Ok(Vec::new());
    };
    let mut binding = bind_subject(limiter, policy, subject)?;
    let mut found = Vec::new();
    for index in policy.identities.iter() {
        if let Some(value) = binding.digest(index)
            && let Some(own) = limiter
                .stores
                .overrides
                .table
                .of(owner_digest(policy, index, value))
        {
            found.extend_from_slice(&own);
        }
    }
    Ok(found)
}

/// As a decision looks up the overrides of one value of the attribute at `index`.
fn owner_digest(policy: &Policy, index: usize, value: Digest) -> Digest {
    Key::new(policy.scope.attributes[index].id, value).0
}

/// `subject` must have exactly one attribute, and some limit must be kept by it.
fn find_owner(
    limiter: &Limiter,
    policy: &Policy,
    subject: &Request<'_>,
) -> Result<Owner, EngineError> {
    let mut binding = bind_subject(limiter, policy, subject)?;
    if let [(name, _)] = subject.entries[..]
        && let Ok(index) = attribute::find(&policy.scope.attributes, &String::from_utf8_lossy(name))
        && policy.identities.contains(index)
        && let Some(value) = binding.digest(index)
    {
        return Ok(Owner {
            digest: owner_digest(policy, index, value),
            target: binding.subject_by(&[index]).into(),
        });
    }
    Err(no_subject(policy))
}

pub fn no_subject(policy: &Policy) -> EngineError {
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
