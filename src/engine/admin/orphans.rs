//! Run-time overrides and switches that a change of policy has left without effect. They are kept,
//! so that undoing the change brings them back.

use crate::digest::Digest;
use crate::engine::{Engine, EngineError};
use crate::policy::value::attribute::Assignment;
use crate::store::{Change, Setting};

pub struct Orphan {
    owner: Digest,
    pub setting: Setting,
    pub reason: String,
}

impl Engine {
    /// Of one domain, or of all if that is empty. This looks at every setting.
    pub(crate) fn orphans(&self, domain: &str) -> Vec<Orphan> {
        let mut orphans = Vec::new();
        for (owner, own) in self.store.settings().after(None) {
            for setting in own
                .iter()
                .filter(|own| domain.is_empty() || own.domain == domain)
            {
                let reason = self.check_setting(setting).err();
                orphans.extend(reason.map(|reason| Orphan {
                    owner,
                    reason,
                    setting: setting.clone(),
                }));
            }
        }
        orphans.sort_by(|a, b| {
            (&a.setting.domain, &a.setting.target).cmp(&(&b.setting.domain, &b.setting.target))
        });
        orphans
    }

    fn check_setting(&self, setting: &Setting) -> Result<(), String> {
        let catalog = self.catalog.load();
        let policy = catalog
            .get(setting.domain.as_bytes())
            .and_then(|loaded| loaded.native().ok());
        let policy = policy.ok_or("its domain has no policy")?;
        let (kind, name) = setting.target.split_once('=').unwrap_or_default();
        if setting.is_switch() && policy.routes_by_name.contains_key(name) {
            return Ok(());
        }
        match policy
            .attribute(kind)
            .filter(|index| policy.identities.contains(*index))
        {
            None if setting.is_switch() => Err("there is no such route".into()),
            None => Err(format!("no limit is kept by `{kind}`")),
            Some(_) => Assignment::parse(
                &policy.scope.attributes,
                &setting.name,
                &setting.value,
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
                name: orphan.setting.name.clone(),
                setting: None,
            };
            self.store
                .change_settings(some.iter().map(change).collect())
                .await?;
            for Orphan {
                setting:
                    Setting {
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
