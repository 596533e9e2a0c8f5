//! Run-time overrides and switches that a change of policy has left without effect. They are kept,
//! so that undoing the change brings them back.

use crate::digest::Digest;
use crate::engine::{Engine, EngineError};
use crate::policy::value::attribute::Assignment;
use crate::store::{Change, Override};

pub struct Orphan {
    owner: Digest,
    pub entry: Override,
    pub reason: String,
}

impl Engine {
    /// Of one domain, or of all if that is empty. This looks at every setting.
    pub(crate) fn orphans(&self, domain: &str) -> Vec<Orphan> {
        let mut orphans = Vec::new();
        for (owner, own) in self.store.overrides().after(None) {
            for entry in own
                .iter()
                .filter(|own| domain.is_empty() || own.domain == domain)
            {
                let reason = self.check_override(entry).err();
                orphans.extend(reason.map(|reason| Orphan {
                    owner,
                    reason,
                    entry: entry.clone(),
                }));
            }
        }
        orphans.sort_by(|a, b| {
            (&a.entry.domain, &a.entry.target).cmp(&(&b.entry.domain, &b.entry.target))
        });
        orphans
    }

    fn check_override(&self, entry: &Override) -> Result<(), String> {
        let catalog = self.catalog.load();
        let policy = catalog
            .get(entry.domain.as_bytes())
            .and_then(|loaded| loaded.native().ok());
        let policy = policy.ok_or("its domain has no policy")?;
        let (kind, name) = entry.target.split_once('=').unwrap_or_default();
        if entry.is_switch() && policy.routes_by_name.contains_key(name) {
            return Ok(());
        }
        match policy
            .attribute(kind)
            .filter(|index| policy.identities.contains(*index))
        {
            None if entry.is_switch() => Err("there is no such route".into()),
            None => Err(format!("no limit is kept by `{kind}`")),
            Some(_) => Assignment::parse(
                &policy.scope.attributes,
                &entry.name,
                &entry.value,
                self.store.largest_fractional(),
            )
            .map(drop),
        }
    }

    pub(crate) async fn clear_orphans(&self, orphans: &[Orphan]) -> Result<(), EngineError> {
        // In slices, so that no one script holds Redis up.
        for some in orphans.chunks(500) {
            let change = |orphan: &Orphan| Change {
                owner: orphan.owner,
                name: orphan.entry.name.clone(),
                entry: None,
            };
            self.store
                .change_overrides(some.iter().map(change).collect())
                .await?;
            for Orphan {
                entry:
                    Override {
                        domain,
                        target,
                        name,
                        value,
                    },
                ..
            } in some
            {
                self.log_change(
                    "clear",
                    domain,
                    target,
                    &format!("the orphan {name}={value}"),
                );
            }
        }
        Ok(())
    }
}
