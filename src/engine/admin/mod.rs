//! Changes made at run time. Each is logged, with secrets as fingerprints.

pub mod counters;
pub mod orphans;

use std::collections::BTreeMap;

use super::{Engine, EngineError, Request};
use crate::policy::value::attribute::{self, Assignment};
use crate::policy::{Policy, Route, route_id};
use crate::store::{Change, Key, Setting};
use crate::telemetry::Heavy;
use crate::text::{excerpt, suggest};

const SWITCH: &str = Setting::SWITCH;
/// How many of its heaviest subjects a replica shares with the others.
const SHARED_SUBJECTS: usize = 200;

fn position<'n>(
    what: &str,
    name: &str,
    known: impl Iterator<Item = &'n str> + Clone,
) -> Result<usize, EngineError> {
    let unknown = || {
        EngineError::Invalid(format!(
            "unknown {what} `{}`; {}",
            excerpt(name.as_bytes()),
            suggest(name, known.clone())
        ))
    };
    known.clone().position(|known| known == name).ok_or_else(unknown)
}

impl Engine {
    /// A switch set at run time wins over the file.
    pub(super) fn is_disabled(&self, route: &Route) -> bool {
        let settings = self.store.settings();
        let switch = (!settings.is_empty()).then(|| settings.of(route.id)).flatten();
        switch
            .and_then(|switch| switch.first().map(|switch| switch.value == "true"))
            .unwrap_or(route.disabled)
    }

    /// `None` hands the route back to the policy file.
    pub(crate) async fn switch_route(
        &self,
        domain: &str,
        route: &str,
        disabled: Option<bool>,
    ) -> Result<(), EngineError> {
        let loaded = self.domain(domain.as_bytes())?;
        let (policy, target) = (loaded.native()?, format!("route={route}"));
        let owner = route_id(&policy.domain, route);
        // The switch of a route that has gone can still be handed back.
        if disabled.is_some() || self.store.settings().of(owner).is_none() {
            position("route", route, policy.routes.iter().map(|route| &*route.name))?;
        }
        let setting = |value: bool| Setting {
            domain: domain.into(),
            target: target.clone(),
            name: SWITCH.into(),
            value: value.to_string(),
        };
        self.store
            .change_settings(vec![Change {
                owner,
                name: SWITCH.into(),
                setting: disabled.map(setting),
            }])
            .await?;
        self.log_change(
            "switch",
            domain,
            &target,
            &disabled.map_or("follow the policy".into(), |on| format!("{SWITCH}={on}")),
        );
        Ok(())
    }

    /// Sets each of `values` for the one attribute of `subject`.
    pub(crate) async fn set_overrides(
        &self,
        subject: &Request<'_>,
        values: &BTreeMap<String, String>,
    ) -> Result<(), EngineError> {
        let loaded = self.domain(subject.domain)?;
        let policy = loaded.native()?;
        let (owner, target) = self.override_owner(policy, subject)?;
        let change = |(name, value): (&String, &String)| {
            Assignment::parse(
                &policy.scope.attributes,
                name,
                value,
                self.store.largest_fractional(),
            )
            .map_err(EngineError::Invalid)?;
            let setting = Setting {
                domain: policy.domain.to_string(),
                target: target.clone(),
                name: name.clone(),
                value: value.clone(),
            };
            Ok(Change { owner: owner.0, name: name.clone(), setting: Some(setting) })
        };
        if values.is_empty() || values.values().any(|value| value.len() > 256) {
            return Err(EngineError::Invalid(
                "give at least one value to set, each of at most 256 bytes".into(),
            ));
        }
        self.store
            .change_settings(values.iter().map(change).collect::<Result<_, EngineError>>()?)
            .await?;
        self.log_change("set", &policy.domain, &target, &format!("{values:?}"));
        Ok(())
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
        let own = self.store.settings().of(owner.0).unwrap_or_default();
        let cleared: Vec<_> = own
            .iter()
            .map(|setting| setting.name.clone())
            .filter(|name| names.is_empty() || names.contains(name))
            .collect();
        for name in names.iter().filter(|name| !cleared.contains(name)) {
            Assignment::target(&policy.scope.attributes, name).map_err(EngineError::Invalid)?;
        }
        let change = |name: &String| Change { owner: owner.0, name: name.clone(), setting: None };
        self.store.change_settings(cleared.iter().map(change).collect()).await?;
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
        let (index, digest) = found.ok_or_else(|| {
            let names: Vec<_> =
                policy.identities.iter().map(|index| attributes[index].name.as_str()).collect();
            EngineError::Invalid(format!(
                "name the subject by exactly one of: {}",
                names.join(", ")
            ))
        })?;
        Ok((Key::new(attributes[index].id, digest), binding.subject_by(&[index]).into()))
    }

    pub(super) fn log_change(&self, action: &str, domain: &str, subject: &str, change: &str) {
        self.metrics.count("weir_admin_changes_total", &[("action", action)]);
        tracing::info!(target: "weir::audit", action, domain, subject, change, "administrative change");
    }

    /// The heaviest subjects of all replicas, heaviest first. This also shares this replica's.
    pub(crate) async fn heaviest(&self) -> Result<Vec<Heavy>, EngineError> {
        let heaviest_first = |all: &mut Vec<Heavy>| {
            all.sort_by_key(|heavy| std::cmp::Reverse((heavy.cost, heavy.refused)))
        };
        let mut own = self
            .heaviest
            .as_ref()
            .map(|heaviest| heaviest.all(self.clock.now()))
            .unwrap_or_default();
        heaviest_first(&mut own);
        let shared = serde_json::to_vec(&own[..own.len().min(SHARED_SUBJECTS)]).unwrap_or_default();
        let others = self.store.exchange_heaviest(&shared).await?;
        own.extend(
            others
                .iter()
                .flat_map(|list| serde_json::from_slice::<Vec<Heavy>>(list).unwrap_or_default()),
        );
        own.sort_by(|a, b| (&a.domain, &a.subject).cmp(&(&b.domain, &b.subject)));
        own.dedup_by(|other, kept| {
            let is_same = (&other.domain, &other.subject) == (&kept.domain, &kept.subject);
            if is_same {
                kept.cost = kept.cost.saturating_add(other.cost);
                (kept.allowed, kept.refused) =
                    (kept.allowed + other.allowed, kept.refused + other.refused);
            }
            is_same
        });
        heaviest_first(&mut own);
        Ok(own)
    }
}
