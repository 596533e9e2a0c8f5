//! Run-time overrides and switches that a change of policy has left without effect. They are kept,
//! so that undoing the change brings them back.

use super::audit::log_change;
use super::overrides::{CHANGES_AT_ONCE, check_value};
use crate::digest::Digest;
use crate::engine::EngineError;
use crate::limiter::Limiter;
use crate::overrides::{Change, Override};
use crate::policy::Policy;

/// An override that has no effect, and why.
pub struct Orphan {
    owner: Digest,
    pub entry: Override,
    pub reason: String,
}

/// Of one domain, or of all if that is empty. This looks at every override.
pub fn orphans(limiter: &Limiter, domain: &str) -> Vec<Orphan> {
    let loaded = limiter.catalog.all();
    let policy_of = |domain: &str| {
        let position = loaded
            .binary_search_by(|loaded| loaded.name.as_str().cmp(domain))
            .ok()?;
        loaded[position].policy().ok()
    };
    let mut orphans = Vec::new();
    for (owner, own) in limiter.stores.overrides.table.after(None) {
        for entry in own
            .iter()
            .filter(|entry| domain.is_empty() || entry.domain == domain)
        {
            if let Err(reason) = check(limiter, policy_of(&entry.domain), entry) {
                orphans.push(Orphan {
                    owner,
                    entry: entry.clone(),
                    reason,
                });
            }
        }
    }
    orphans.sort_by(|a, b| {
        (&a.entry.domain, &a.entry.target).cmp(&(&b.entry.domain, &b.entry.target))
    });
    orphans
}

/// Fails with the reason why the override has no effect.
fn check(limiter: &Limiter, policy: Option<&Policy>, entry: &Override) -> Result<(), String> {
    let policy = policy.ok_or("its domain has no policy")?;
    let (kind, name) = entry.target.split_once('=').unwrap_or_default();
    if entry.is_switch() && policy.routes_by_name.contains_key(name) {
        return Ok(());
    }
    // What looks like a switch may also be an override by an attribute that is called `route`.
    if policy
        .attribute(kind)
        .is_some_and(|index| policy.identities.contains(index))
    {
        check_value(limiter, policy, &entry.name, &entry.value)
    } else if entry.is_switch() {
        Err("there is no such route".into())
    } else {
        Err(format!("no limit is kept by `{kind}`"))
    }
}

pub async fn clear_orphans(limiter: &Limiter, orphans: &[Orphan]) -> Result<(), EngineError> {
    for some in orphans.chunks(CHANGES_AT_ONCE) {
        let changes = some
            .iter()
            .map(|orphan| Change::clear(orphan.owner, &orphan.entry.name));
        limiter.stores.overrides.change(changes.collect()).await?;
        for Orphan { entry, .. } in some {
            let change = format!("the orphan {}={}", entry.name, entry.value);
            log_change(limiter, "clear", &entry.domain, &entry.target, &change);
        }
    }
    Ok(())
}
